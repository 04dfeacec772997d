"""Touchstone files, written here by the format's specification."""

import sys

import numpy as np
import pytest

from asi_firedrake.case.reader import read_case
from asi_firedrake.errors import InputError
from asi_firedrake.io.describe import describe
from asi_firedrake.io.observations import read_observations

RING = [[1, 0], [0, 1], [-1, 0], [0, -1], [2, 2]]
PAIR = "# GHz S RI R 50\n1 9 9 1 2 3 4 9 9\n2 9 9 5 6 7 8 9 9\n"
VERSION_2 = """[Version] 2.0
# GHz S RI R 50
[Number of Ports] 2
[Two-Port Data Order] {}
[Number of Frequencies] 1
[Matrix Format] {}
[Network Data]
1 9 9 {} 9 9
[End]
"""


def network(parameters, form):
    """Two ports go by columns on one line; more go by rows, with four pairs to a line."""
    lines = ["! polarisation: TM", f"# MHz S {form} R 50"]
    for megahertz, matrix in enumerate(parameters, 1):
        parts = []
        for row in [matrix.T.ravel()] if len(matrix) == 2 else matrix:
            size = 20 * np.log10(abs(row)) if form == "DB" else abs(row)
            pairs = (row.real, row.imag) if form == "RI" else (size, np.angle(row, deg=True))
            parts += np.split(np.column_stack(pairs).ravel(), range(8, 2 * len(row), 8))
        lines.append(f"{megahertz} " + "\n".join(" ".join(map(str, part)) for part in parts))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize("ports", [2, 3, 5])
def test_each_transmission_goes_from_its_source_to_its_receiver(saved, form, ports):
    parameters = np.random.default_rng(0).normal(size=(2, ports, 2 * ports)).view(complex)
    path = saved(network(parameters, form), f"a.S{ports}P")
    survey = read_observations(path, positions=RING[:ports], frequencies=[2e6])
    to, start = ([RING.index(p) for p in end.tolist()] for end in (survey.receiver, survey.source))
    assert (len(survey), survey.polarisation) == (ports * (ports - 1), "TM")
    np.testing.assert_allclose(survey.value, parameters[1, to, start].conj())
    assert f"ports:          {ports}" in describe(path)
    assert "checksum" in describe(path, positions=RING[:ports])


@pytest.mark.parametrize(
    ("layout", "values"),
    [
        (("21_12", "Full", "1 2 3 4"), [1 - 2j, 3 - 4j]),
        (("12_21", "Full", "1 2 3 4"), [3 - 4j, 1 - 2j]),
        (("21_12", "Upper", "1 2"), [1 - 2j, 1 - 2j]),
    ],
)
def test_version_2(saved, layout, values):
    path = saved(VERSION_2.format(*layout), "a.txt")
    assert read_observations(path, positions=RING[:2]).value.tolist() == values


def test_a_file_for_each_pair_of_antennas(saved):
    paths = [saved(PAIR, "a.s2p"), saved(PAIR.replace("3 4", "0 0"), "b.s2p")]
    survey = read_observations(paths, positions=RING[:4], frequencies=[1e9])
    assert (survey.source.tolist(), survey.weight.tolist()) == (RING[:4], [1, 1, 1, 0])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (PAIR, {"positions": None}, "set positions"),
        (PAIR, {"positions": RING}, "2 in all"),
        (PAIR, {"convention": "exp(-iwt)"}, "remove convention"),
        (PAIR[:-5], {}, "cut short"),
        (PAIR[:21], {}, "truncated"),
        (PAIR[:16], {}, "no frequenc"),
        (PAIR.replace("\n1 ", "\n3 "), {}, "rising frequencies"),
        (PAIR.replace(" S ", " Z "), {}, "S parameters"),
        (VERSION_2.format("21_12", "Upper", "1 2").replace("s] 1", "s] 2"), {}, "truncated"),
    ],
)
def test_refusals(saved, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read_observations(saved(text, "a.s2p"), **{"positions": RING[:2]} | options)


def test_without_the_extra_the_error_says_what_to_install(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match="pip install scikit-rf"):
        describe(saved(PAIR, "a.s2p"))


def test_a_case_with_an_empty_scan_and_a_complex_permittivity(saved):
    saved("! polarisation: TM\n" + PAIR, "target.s2p")
    saved(PAIR.replace("1 2 3 4", "7 8 5 6"), "empty.s2p")
    saved("x,y,eps\n-.1,-.1,4-1j\n.1,-.1,4-1j\n-.1,.1,4-2j\n.1,.1,4-2j\n", "eps.csv")
    text = """
    [domain]
    box = [[-0.1, 0.1], [-0.1, 0.1]]
    cells = [2, 2]
    [survey]
    observations = {file = "target.s2p", incident = "empty.s2p", positions = [[1, 0], [-1, 0]]}
    [medium]
    start = {file = "eps.csv", quantity = "permittivity"}
    """
    case = read_case(saved(text, "case.toml"))
    assert case.observations.incident[:2].tolist() == [7 - 8j, 5 - 6j]
    assert case.settings.survey.illumination == "exterior" and case.true_attenuation is None
    simulated = read_case(saved(text, "case.toml"), for_simulation=True)
    for loss in (case.attenuation, simulated.true_attenuation):
        assert loss.sample([[0, -0.1], [0, 0.1]]).tolist() == [0.25, 0.5]
    assert read_case(saved(text + "[attenuation]\nrecover = false")).attenuation is None
    saved(PAIR.replace("\n2 ", "\n3 "), "empty.s2p")
    with pytest.raises(InputError, match="incident must match"):
        read_case(saved(text, "case.toml"))
