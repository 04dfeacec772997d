"""Tapers, mutes, damping and weights, and the geometry of lines that are not straight."""

import numpy as np
import pytest

from asi_firedrake import InputError
from asi_firedrake.io.observations import read_observations

TIMES, HERTZ = 0.004 * np.arange(1250), [3.0, 5.0]
OFFSETS = np.array([200, 1000, 3000])


def pulse(at):
    phase = np.pi * 5 * (TIMES - np.reshape(at, (-1, 1)))
    return (1 - 2 * phase**2) * np.exp(-(phase**2))


def spectrum(at, damping=0.0):
    omega = 2 * np.pi * np.array(HERTZ)[:, None] + 1j * damping
    scaled = omega / (10 * np.pi)
    return (2 / 5 / np.sqrt(np.pi) * scaled**2 * np.exp(-(scaled**2) + 1j * omega * at)).ravel()


@pytest.fixture
def read(saved_segy):
    def values(traces, headers=None, **options):
        headers = {"GroupX": np.resize(OFFSETS, len(traces)), **(headers or {})}
        path = saved_segy(traces, interval=4000, system=1, **headers)
        return read_observations(path, frequencies=HERTZ, length_unit="km", **options)

    return values


def test_damping_gives_the_spectrum_at_a_complex_frequency(read):
    at = np.array([0.5, 1.0, 2.0])
    late = read(pulse(at), {"DelayRecordingTime": 200}, damping=1.5)
    assert late.value == pytest.approx(spectrum(at + 0.2, 1.5), rel=1e-5)


@pytest.mark.parametrize("taper", [None, 0.1])
def test_a_mute_and_a_window_follow_the_offset(read, taper):
    at = 1 + OFFSETS / 1500
    early, wanted, late = (pulse(at + shift) for shift in (-0.8, 0, 0.8))
    muted = read(early + wanted, mute=[[0, 0.65], [3, 2.65]], taper=taper)
    window = [[0, 0.65, 1.35], [3, 2.65, 3.35]]
    for found in (muted, read(early + wanted + late, window=window, taper=taper)):
        assert found.value == pytest.approx(spectrum(at), rel=1e-4)
    assert np.abs(read(pulse(at), window=[4, 5]).value).max() < 1e-9
    assert np.abs(read(pulse(at), mute=4).value).max() < 1e-9


def test_the_automatic_taper_keeps_swell_out_and_leaves_waves_at_the_ends_alone(read):
    random = np.random.default_rng(0)
    at = np.linspace(0.3, 4.75, 60)
    swell = np.sin(2 * np.pi * (random.uniform(0.3, 0.8, (60, 1)) * TIMES + random.random((60, 1))))
    assert read(pulse(at), taper="auto").value == pytest.approx(read(pulse(at)).value, rel=1e-6)
    for size, share in ((0.03, 1), (0.3, 0.7), (3, 0.3)):
        plain, tapered = (
            np.linalg.norm(read(pulse(at) + size * swell, taper=taper).value - spectrum(at))
            for taper in (None, "auto")
        )
        assert tapered < share * plain


def test_a_greatest_offset_and_weights_by_offset(read):
    found = read(pulse([1, 1, 1]), max_offset=1, offset_power=0.5)
    assert found.receiver[:, 0] == pytest.approx([0.2, 1, 0.2, 1])
    assert found.weight == pytest.approx(found.receiver[:, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"taper": -1},
        {"taper": "long"},
        {"damping": np.nan},
        {"window": [2, 1]},
        {"window": 3},
        {"mute": [[1, 0], [0, 1]]},
        {"mute": [[0, 1], [2]]},
        {"max_offset": 0.1},
    ],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(pulse([1, 1, 1]), **options)


def line(saved_segy, sources, receivers, **headers):
    """From positions on the map as complex numbers, in metres."""
    names = ("SourceX", "SourceY", "GroupX", "GroupY")
    parts = (
        np.round(100 * part.ravel())
        for one in (sources, receivers)
        for part in (one.real, one.imag)
    )
    numbers = 1 + np.indices(sources.shape)[1].ravel()
    headers |= dict(zip(names, parts, strict=True), SourceGroupScalar=-100, TraceNumber=numbers)
    path = saved_segy(np.ones((sources.size, 8)), **headers)
    return read_observations(path, frequencies=[5], dimension=2)


@pytest.mark.parametrize("shots", [1, 12])
@pytest.mark.parametrize("heading", [0, 0.7, 2.5])
def test_a_feathered_streamer_keeps_its_offsets_and_its_channels(saved_segy, shots, heading):
    along, offsets = np.meshgrid(330.0 * np.arange(shots), 100.0 * np.arange(1, 21), indexing="ij")
    sources = 5000 + along * np.exp(1j * heading)
    receivers = sources - offsets * np.exp(1j * (heading + np.radians(10)))
    found = line(saved_segy, sources, receivers, ReceiverGroupElevation=-10)
    assert np.abs(found.receiver - found.source)[:, 0] == pytest.approx(offsets.ravel(), abs=0.1)
    assert np.abs(found.source - found.source[0])[:, 0] == pytest.approx(along.ravel(), abs=0.1)
    assert shots == 1 or np.array_equal(found.channel, offsets.ravel() / 100)


def test_a_crooked_land_line_keeps_its_offsets_and_its_stations(saved_segy):
    x = 100.0 * np.arange(40)
    stations = x + 200j * np.sin(x / 600)
    rolled = np.arange(0, 20, 3)[:, None] + np.arange(1, 21)
    sources, receivers = stations[rolled[:, :1] - 1 + 0 * rolled], stations[rolled]
    found = line(saved_segy, sources, receivers, ReceiverGroupElevation=10)
    offsets = np.abs(receivers - sources).ravel()
    assert (found.receiver - found.source)[:, 0] == pytest.approx(offsets, abs=0.1)
    assert np.array_equal(found.channel, rolled.ravel())
