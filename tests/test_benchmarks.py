import json
import shutil
import sys

import cases
import quality
import ring
from commands import run


def test_a_recorded_run_counts_only_for_the_code_that_made_it(tmp_path, monkeypatch):
    for folder in ("asi_firedrake", "benchmarks"):
        shutil.copytree(cases.ROOT / folder, tmp_path / folder)
    assert cases.code_digest(tmp_path) == cases.CODE
    with open(tmp_path / "asi_firedrake" / "inversion" / "priors" / "blocky.py", "a") as file:
        file.write("\n")
    runs = [{"code": cases.code_digest(tmp_path)}, {"code": cases.CODE}, {}]
    monkeypatch.setattr(quality, "LOG", tmp_path / "log")
    quality.LOG.write_text("\n".join(map(json.dumps, runs)))
    assert quality.recorded() == [runs[1]]


def test_the_estimate_of_memory_holds_to_a_factor_of_one_and_a_half(tmp_path):
    done = run([sys.executable, ring.__file__, "measure", "2", "40", "128"], tmp_path)
    measured = json.loads(done.stdout)
    assert 1 / 1.5 < measured["estimate"] / measured["gigabytes"] < 1.5
