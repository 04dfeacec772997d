"""Time-domain shot gathers in SEG-Y or Seismic Unix, transformed to chosen frequencies."""

import numpy as np
from segyio import BinField, TraceField

from ..files import check_measurement_count, file_error, warn
from ..formats.segy import Traces
from ..formats.segy_fields import field_text, setting
from .preparation import Preparation
from .records import Records

_UNKNOWN, _SEISMIC, _DEAD, _PRESSURE = 0, 1, 2, 11
_TEST_SHOT = 2
_MOTION_OR_FORCE_UNITS = (5, 6, 7, 8)
_PRESSURE_IS_NEGATIVE = 1
_STACKED = 4


def pressure_traces(traces: Traces) -> Traces:
    """Return the traces of pressure, and those dead ones that have a place in a shot."""
    codes = traces.column(TraceField.TraceIdentificationCode)
    source, receiver = _stations(traces)
    pairs = np.unique(np.column_stack([source, receiver]), axis=0, return_inverse=True)[1].ravel()
    # Beside a hydrophone, plain "seismic data" come from a geophone.
    is_plain = np.isin(codes, (_UNKNOWN, _SEISMIC)) & ~np.isin(pairs, pairs[codes == _PRESSURE])
    live = is_plain | (codes == _PRESSURE)
    what = "trace identification code"
    traces.refuse(
        29, what, ~live & ~live.any(), "no trace holds pressure, whose codes are 1 and 11"
    )
    for byte, what in ((203, "unit of the samples"), (211, "unit after transduction")):
        kept = live & ~np.isin(traces.column(byte), _MOTION_OR_FORCE_UNITS)
        traces.refuse(byte, what, live & ~kept.any(), "no trace holds pressure")
        live = kept
    if (production := live & (traces.column(TraceField.DataUse) != _TEST_SHOT)).any():
        live = production
    shots = np.unique(source, axis=0, return_inverse=True)[1].ravel()
    kept = live | ((codes == _DEAD) & np.isin(shots, shots[live]) & receiver[:, :2].any(axis=1))
    if not kept.all():
        warn(
            traces.path,
            f"{(~kept).sum()} of its {len(traces)} traces are left out, as bytes 29-30, 35-36 or "
            "203-204 mark them as auxiliary, tests or not pressure",
        )
    return traces.select(kept)


def is_live(traces: Traces) -> np.ndarray:
    """Tell which traces were recorded."""
    return traces.column(TraceField.TraceIdentificationCode) != _DEAD


def has_offsets(traces: Traces) -> bool:
    """Stacked sections and models leave one position out, or put both at the same place."""
    source, receiver = _stations(traces)
    return bool(receiver.any() and (source[:, :2] != receiver[:, :2]).any())


def sample_interval(traces: Traces) -> float:
    """Return the time between samples in seconds, on which all headers must agree."""
    stated, own = traces.select(is_live(traces)).stated_intervals()
    own = np.unique(own[own != 0])
    if len(own) > 1:
        raise file_error(
            traces.path,
            f"{field_text('sample interval', 117)} varies from {own[0]:g} to {own[-1]:g} us; "
            f"resample the traces, or set {setting(117, 'the true one')}",
        )
    # The fields of two bytes are rounded, and cannot hold a long interval at all.
    if len(own) and 0 < stated < 2**16 and abs(own[0] - stated) >= 1:
        raise file_error(
            traces.path,
            f"{field_text('sample interval', 3217)} is {stated:g} us, but the traces' own (bytes "
            f"117-118) is {own[0]:g}; set the true one, as in {setting(3217, f'{own[0]:g}')}",
        )
    interval = own[0] if len(own) and (own[0] % 1 or not stated) else stated
    if not 0 < interval < np.inf:
        raise file_error(
            traces.path,
            f"its headers give no sample interval; set it in us, as in {setting(3217, 4000)}",
        )
    return 1e-6 * float(interval)


def gather_records(
    traces: Traces, placed: tuple, frequencies: np.ndarray | None, how: Preparation, scale: float
) -> Records:
    """Return the integral of ``trace(t) exp(+i omega t)`` for each frequency and trace."""
    path, interval = traces.path, sample_interval(traces)
    _refuse_altered(traces.select(is_live(traces)))
    nyquist = 0.5 / interval
    if frequencies is None:
        raise file_error(
            path, f"holds time traces; set frequencies to a list in Hz, below {nyquist:g}"
        )
    if frequencies.max() >= nyquist:
        raise file_error(
            path,
            f"frequencies must be below the Nyquist frequency, {nyquist:g} Hz, and "
            f"{frequencies.max():g} is not",
        )
    repeats, (source, receiver, channel) = len(frequencies), placed
    offsets = scale * np.linalg.norm(receiver - source, axis=1)
    check_measurement_count(path, repeats * len(traces))
    return Records(
        frequency=np.repeat(frequencies, len(traces)),
        source=np.tile(source, (repeats, 1)),
        receiver=np.tile(receiver, (repeats, 1)),
        value=_spectra(traces, frequencies, interval, offsets, how).T.ravel(),
        weight=np.tile(is_live(traces).astype(float), repeats),
        channel=None if channel is None else np.tile(channel, repeats),
        length_unit=traces.length_unit,
        places=np.tile(traces.rows + 1, repeats),
        place_kind="trace",
    )


def _stations(traces: Traces) -> tuple[np.ndarray, np.ndarray]:
    source = (TraceField.SourceX, TraceField.SourceY, TraceField.SourceDepth)
    receiver = (TraceField.GroupX, TraceField.GroupY, TraceField.ReceiverGroupElevation)
    columns = np.column_stack([traces.column(byte) for byte in source + receiver])
    return columns[:, :3], columns[:, 3:]


def _refuse_altered(traces: Traces) -> None:
    """Refuse samples that are no longer the wave at their receiver, times one factor."""
    refuse, column, binary = traces.refuse, traces.column, traces.binary
    is_stack = binary(BinField.SortingCode) == _STACKED and not has_offsets(traces)
    refuse(3229, "sorting code", is_stack, "the traces are stacked, and no shot records")
    gained = binary(BinField.AmplitudeRecovery) in (2, 3, 4)
    refuse(3253, "amplitude recovery method", gained, "a gain that varies in time was applied")
    lagging = 1 < binary(BinField.VibratoryPolarity) <= 8
    refuse(3259, "vibratory polarity", lagging, "the phase lags that of the source")
    refuse(103, "total static applied", column(103) != 0, "the traces were shifted in time")
    refuse(113, "end of the mute", column(113) > column(111), "samples were set to zero")
    lag = column(TraceField.LagTimeA) + column(TraceField.LagTimeB)
    contrary = (lag != 0) & ~np.isclose(-lag, column(TraceField.DelayRecordingTime))
    for byte, what in ((105, "lag time A"), (107, "lag time B")):
        meaning = "the lags contradict the time of the first sample (bytes 109-110)"
        refuse(byte, what, contrary & (column(byte) != 0), meaning)
    gains = {121: "instrument gain", 123: "initial instrument gain"}
    converted = column(TraceField.TransductionConstantMantissa).all()
    unit = {211: "unit after transduction"} if converted else {203: "unit of the samples"}
    for byte, what in (gains | unit).items():
        values = column(byte)
        refuse(byte, what, values != values[0], f"other traces have {values[0]:g}")
        if byte in gains and values[0]:
            warn(traces.path, f"{field_text(what, byte)}, {values[0]:g} dB, stays in the values")


def _spectra(
    traces: Traces, hertz: np.ndarray, step: float, offsets: np.ndarray, how: Preparation
) -> np.ndarray:
    omega, counts, first, blocks = 2 * np.pi * hertz, traces.counts, 0, []
    sign = -1 if traces.binary(BinField.ImpulseSignalPolarity) == _PRESSURE_IS_NEGATIVE else 1
    times = step * np.arange(counts.max())
    kernel = sign * step * np.exp(1j * np.outer(times, omega))
    delay = 1e-3 * traces.column(TraceField.DelayRecordingTime)
    # Samples that are not finite are reported later, with their trace.
    with np.errstate(invalid="ignore", over="ignore"):
        for block in traces.blocks():
            rows = slice(first, first := first + len(block))
            own = np.where(times < step * counts[rows, None], times + delay[rows, None], np.nan)
            factors = how.factors(traces.path, (block, own, offsets[rows]), 1 / hertz[0])
            blocks.append((block * factors) @ kernel)
        return np.vstack(blocks) * np.exp(1j * np.outer(delay, omega))
