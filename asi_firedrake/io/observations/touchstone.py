"""The scattering parameters between the antennas of an array, as network analysers write them."""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..files import PathLike, Paths, check_measurement_count, file_error, listed_files, reading
from ..options import finite_numbers
from ..text import read_text
from .records import Records
from .table import stated_polarisation

POSITIONS_HINT = "a row of coordinates for each port, as in [[0.1, 0], [0, 0.1]]"


def read_network(path: PathLike, encoding: str | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the frequencies in Hz, the parameters as [frequency, to, from], and the comments."""
    try:
        # Unlike skrf.Network, this never unpickles a file.
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise file_error(
            path, "reading Touchstone needs scikit-rf: pip install scikit-rf"
        ) from None
    stream = io.StringIO(text := read_text(path, encoding=encoding, lenient=True))
    stream.name = Path(path).name
    with reading(path, "Touchstone file, or cut short"), np.errstate(all="ignore"):
        file = Touchstone(stream)
    if not len(file.f):
        raise file_error(path, "holds no frequencies")
    ports, width = file.rank, file.s_flat.shape[1]
    if file.parameter != "s" or set(file.port_modes) != {"S"} or ports < 2:
        raise file_error(path, "save it as single-ended S parameters of two or more ports")
    is_half = re.search(r"\[matrix format\]\s*[lu]", text, re.IGNORECASE)
    is_whole = width == (ports * (ports + 1) // 2 if is_half else ports**2)
    # Where the frequency falls, version 1 starts a block of noise, with five columns.
    is_noise = file.noise is None or file.noise.shape[1] == 5
    if not is_whole or not is_noise or file.frequency_nb not in (None, len(file.f)):
        raise file_error(path, f"is truncated, or holds no {ports} ports at rising frequencies")
    if is_half and ports == 2:
        # scikit-rf mirrors the half that it has not filled.
        file.s = file.s_flat[:, [[0, 1], [1, 2]]]
    return file.f, file.s, "\n".join(re.findall("!.*", text))


def network_records(
    paths: Sequence[PathLike], positions: object, incident: Paths | None, encoding: str | None
) -> Iterator[Records]:
    """Yield the transmissions of each file, in its convention exp(+i omega t)."""
    networks = [read_network(path, encoding) for path in paths]
    empties = [read_network(path, encoding) for path in listed_files(incident)] if incident else []
    sweeps = [[(f.round(3).tolist(), s.shape) for f, s, _ in some] for some in (networks, empties)]
    if empties and sweeps[0] != sweeps[1]:
        raise file_error(paths[0], "incident must match each file in its ports and frequencies")
    counts = [parameters.shape[1] for _, parameters, _ in networks]
    if positions is None:
        raise file_error(
            paths[0], f"does not place its antennas; set positions to {POSITIONS_HINT}"
        )
    points = finite_numbers(paths[0], "positions", positions)
    if set(counts) == {len(points)}:
        points = np.concatenate([points] * len(paths))
    if points.ndim != 2 or len(points) != sum(counts) or points.shape[1] > 3:
        raise file_error(paths[0], f"positions must be {POSITIONS_HINT}: {sum(counts)} in all")
    for path, own, network in zip(
        paths, np.split(points, np.cumsum(counts)), networks, strict=False
    ):
        frequency, parameters, comments = network
        check_measurement_count(path, parameters.size)
        is_used = (frequency != 0)[:, None, None] & ~np.eye(len(own), dtype=bool)
        step, sending, receiving = np.nonzero(is_used)
        value = parameters[step, receiving, sending]
        # An analyser writes zero, or -200 dB and less, for a path that it did not measure.
        weight = 1.0 - (np.abs(value) <= 1.001e-10)
        yield Records(
            frequency[step],
            own[sending],
            own[receiving],
            value,
            weight,
            empties.pop(0)[1][step, receiving, sending] if empties else None,
            polarisation=stated_polarisation(comments),
            notes=("the transmissions, conjugated; reflections are left out",),
        )
