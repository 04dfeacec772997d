"""The state of a run between two outer iterations, and its restart file."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..core.elements import described
from ..core.gather import node_order
from ..core.linalg import multiply
from ..core.parallel import dot, total
from ..core.store import StoreReader, write_store
from ..errors import InputError
from .history import Finding, Iteration, Progress
from .settings import OWN, STRATEGIES, Guided, Published, Settings
from .stage import Stage, reviewers_of
from .state import States
from .unknown import Unknown

# 2 added the corrections; 3 the elements, materials and the published strategy's own tolerances;
# 4 the choice of the penalty, and a stage's other starts. 5 the spectral strategy; 6 the
# prior that the data chose, interfaces and shared edges; 7 the shifts and delays of instruments.
FORMAT_VERSION = 7
# Before version 5. They are now among the numbers.
_ONCE_IN_PROGRESS = ("attempts", "is_beyond_rescue")


def saved_progress(path: Path, comm: MPI.Comm) -> Progress:
    stored = _reader(path, comm).header["progress"]
    stored["history"] = [Iteration(**entry) for entry in stored["history"]]
    for name in ("findings", "rescues"):
        stored[name] = [Finding(**entry) for entry in stored.get(name, [])]
    return Progress(**{key: one for key, one in stored.items() if key not in _ONCE_IN_PROGRESS})


def saved_identity(path: Path, comm: MPI.Comm) -> dict[str, object]:
    return _reader(path, comm).header["identity"]


def stages_as_begun(path: Path, comm: MPI.Comm, stages: list[Stage]) -> list[Stage]:
    """A run that began without corrections, as all of version 1 did, goes on without them."""
    if not _reader(path, comm).header.get("reviews"):
        for reviewer in reviewers_of(stages):
            stages = reviewer.plain_stages(stages)
    return stages


def strategy_as_begun(
    path: Path, comm: MPI.Comm, strategy: Settings | None, is_chosen: bool = True
) -> Settings:
    """With None, the stored one. One that `is_chosen` only by default keeps its settings."""
    identity = _reader(path, comm).header["identity"]
    kind = STRATEGIES[identity["strategy"]]
    names = [one.name for one in dataclasses.fields(kind)]
    if strategy is None:
        # A weight of the user's own is not stored. It then differs, and the run says so.
        stored = {name: identity.get(name, OWN) for name in names}
        strategy = kind(**{name: value for name, value in stored.items() if value != OWN})
    elif not is_chosen and kind is Guided:
        strategy = Guided(**{name: getattr(strategy, name) for name in names})
    # A published run from before there was a `literal` setting was a literal one.
    if isinstance(strategy, Published) and "literal" not in identity:
        return dataclasses.replace(strategy, literal=True)
    return strategy


def _reader(path: Path, comm: MPI.Comm) -> StoreReader:
    return StoreReader(path, comm, "restart", FORMAT_VERSION)


class RestartFile:
    """Saves and restores a run, and refuses to restore it into another."""

    def __init__(
        self, path: Path, settings: Settings, stages: Sequence[Stage], starts: Sequence[Unknown]
    ) -> None:
        self.path, self._comm = path, starts[0].comm
        self._reviewers = reviewers_of(stages)
        identity = _identity(settings, stages, starts)
        self._identity = json.loads(json.dumps(identity, default=float))

    def save(self, progress: Progress, states: States, unknowns: Sequence[Unknown]) -> None:
        numbers = [unknown.states.numbers() for unknown in unknowns]
        numbers[0] |= states.numbers()
        header = {
            "kind": "restart",
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "progress": dataclasses.asdict(progress),
            "numbers": numbers,
            "reviews": [reviewer.stored() for reviewer in self._reviewers],
        }
        blocks = {
            f"{index}/{name}": (node_order(unknown.space), block)
            for index, unknown in enumerate(unknowns)
            for name, block in (unknown.states.blocks() | {"w": unknown.w[None]}).items()
        }
        write_store(self.path, self._comm, header, blocks)

    def load_progress(self) -> Progress:
        self._reader = _reader(self.path, self._comm)
        saved = self._reader.header["identity"]
        # A setting that the file does not know came with a later release, and has its default.
        differing = [key for key in saved if not _same(saved[key], self._identity.get(key))]
        if differing:
            names = dict.fromkeys(key.partition(" of stage ")[0] for key in differing)
            first = differing[0]
            raise InputError(
                f"cannot resume from {self.path}, as these differ: {', '.join(names)} "
                f"({first} was {saved[first]}, and is {self._identity.get(first)})"
            )
        for reviewer, stored in zip(
            self._reviewers, self._reader.header.get("reviews", []), strict=False
        ):
            reviewer.restore(stored)
        return saved_progress(self.path, self._comm)

    def load_states(self, states: States, unknowns: Sequence[Unknown]) -> None:
        header = self._reader.header
        moved = {key: header["progress"].get(key) for key in _ONCE_IN_PROGRESS}
        states.restore(moved | header["numbers"][0])
        for index, unknown in enumerate(unknowns):
            stored = header["numbers"][index] | {
                name.partition("/")[2]: self._reader.block(name, node_order(unknown.space))
                for name in header["rows"]
                if name.startswith(f"{index}/")
            }
            unknown.w = stored["w"][0]
            unknown.states.restore(stored)


def _identity(
    strategy: Settings, stages: Sequence[Stage], starts: Sequence[Unknown]
) -> dict[str, object]:
    identity: dict[str, object] = {
        **strategy.described(),
        "stages": len(stages),
        "parameters": len(starts),
    }
    for reviewer in reviewers_of(stages):
        identity |= reviewer.described()
    for number, start in enumerate(starts, 1):
        suffix = f" of parameter {number}" if len(starts) > 1 else ""
        points = start.operator.coordinates
        # Sums against an irregular field tell arrays apart, whatever the order of the nodes.
        size = np.sqrt(total(start.comm, (points**2).sum(axis=0)) / start.space.dim())
        probe = 2 + np.sin(
            points @ (7.3 / np.where(size > 0, size, 1) * np.arange(1, 1 + len(size)))
        )
        bounds = np.nan_to_num([start.mapping.lower, start.mapping.upper], posinf=0, neginf=0)
        identity |= {
            f"mesh{suffix}": [start.space.dim(), *size.tolist()],
            f"element{suffix}": described(start.space.ufl_element()),
            f"start{suffix}": dot(start.comm, probe, start.start),
            f"known nodes{suffix}": dot(start.comm, probe, 1.0 * start.known),
            f"bounds{suffix}": [dot(start.comm, probe, bound) for bound in bounds],
            f"values{suffix}": start.values,
            f"log{suffix}": start.mapping.log,
            f"prior{suffix}": start.prior,
            f"interface{suffix}": [dot(start.comm, probe, row) for row in start.interfaces],
            f"shared edges{suffix}": start.shares_edges,
        }
        if start.precision is not None:
            identity[f"prior{suffix}"] = dot(start.comm, probe, multiply(start.precision, probe))
    for number, stage in enumerate(stages, 1):
        facts = {**stage.identity, "noise": stage.noise_misfit}
        identity |= {f"{name} of stage {number}": value for name, value in facts.items()}
    return identity


def _same(saved: object, present: object) -> bool:
    if isinstance(saved, list) and isinstance(present, list):
        return len(saved) == len(present) and all(map(_same, saved, present))
    if isinstance(saved, float) and isinstance(present, float | int):
        return bool(np.isclose(saved, present, rtol=1e-10, atol=0))
    return saved == present
