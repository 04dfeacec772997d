# A marine line, from SEG-Y to figures
# ====================================
#
# A boat tows a streamer over a sloping seabed, with a slow lens of gas in the strata beneath. A
# small time-domain code, which shares nothing with the solver that inverts, makes the shot gathers.
# They have density, swell, a wavelet that the inversion is not told, and one reversed channel. The
# rest is what you would do with a line of your own: write a case file, and run the command.
# Lengths are in km. These sources are lines; for air guns, add ``spreading = "point"``.

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.signal
import segyio

from asi_firedrake.io.models import GridModel, read_model, write_model

parser = argparse.ArgumentParser(description="A marine line, from SEG-Y to figures")
parser.add_argument("--shots", type=int, default=14)
parser.add_argument("--spacing", type=float, default=0.025, help="of the time-domain grid")
parser.add_argument("--frequencies", type=float, nargs="+", default=[3.0, 4.0, 5.2])
parser.add_argument("--iterations", type=int, default=8, help="in each stage")
parser.add_argument("--out", type=Path, default=Path("output/marine"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

WIDTH, DEPTH, DURATION, TOW_DEPTH, WATER = 5.0, 1.3, 4.5, 0.05, 1.5
OFFSETS = 0.1 + 0.05 * np.arange(50)


def seabed(x):
    return 0.25 + 0.02 * np.clip(x, 0, WIDTH)


def start(x, z):
    return np.where(z < seabed(x), WATER, 1.7 + 0.9 * (np.minimum(z, DEPTH) - seabed(x)))


def truth(x, z):
    folded = z + 0.04 * np.sin(1.5 * np.clip(x, 0, WIDTH))
    strata = np.array([1.8, 2.1, 2.45])[np.searchsorted([0.6, 0.95], folded)]
    is_gas = ((x - 2.6) / 0.55) ** 2 + ((z - 0.7) / 0.1) ** 2 < 1
    return np.where(z < seabed(x), WATER, np.where(is_gas, 1.7, strata))


def density(x, z):
    return np.where(z < seabed(x), 1.0, 0.31 * (1000 * truth(x, z)) ** 0.25)


# Pressure and velocity on a staggered grid, of fourth order in space, for all shots at once. A
# sponge lines three sides. Above the sea surface, the pressure has its own image, reversed.


def simulate(sources, receivers, h, sponge=1.0):
    dt = 0.002 * round(h / 0.02)
    x, z = np.arange(-sponge, WIDTH + sponge, h), h * np.arange(-3, (DEPTH + sponge) / h)

    def mean(field, right=0.0, down=0.0):
        within = h * (np.arange(4) - 1.5) / 4
        at = [(x[:, None] + right + a, np.abs(z + down + b)) for a in within for b in within]
        return np.mean([field(*point) for point in at], axis=0, dtype=np.float32)

    def difference(field, axis, is_forward):
        result, f = np.zeros_like(field), np.moveaxis(field, axis, 0)
        inner = slice(1, -2) if is_forward else slice(2, -1)
        np.moveaxis(result, axis, 0)[inner] = 9 / 8 * (f[2:-1] - f[1:-2]) - (f[3:] - f[:-3]) / 24
        return result

    stiffness = dt / h / mean(lambda x, z: 1 / (density(x, z) * truth(x, z) ** 2))
    buoyancy = dt / h / mean(density, right=h / 2), dt / h / mean(density, down=h / 2)
    beyond = np.hypot(np.maximum(-x, x - WIDTH).clip(0)[:, None], (z - DEPTH).clip(0))
    decay = np.exp(-20 * dt * (beyond / sponge) ** 2).astype(np.float32)

    phase = np.pi * 4.5 * (np.arange(0, DURATION, dt) - 0.3)
    flow = phase * np.exp(-(phase**2))
    shots, tow = np.arange(len(sources)), 3 + round(TOW_DEPTH / h)
    guns, phones = (np.round((one - x[0]) / h).astype(int) for one in (sources, receivers))
    pressure, *velocity = np.zeros((3, len(sources), len(x), len(z)), np.float32)
    traces = np.empty((*receivers.shape, len(flow)), np.float32)
    for step, injected in enumerate(flow):
        traces[..., step] = pressure[shots[:, None], phones, tow]
        pressure[..., :3] = -pressure[..., 6:3:-1]
        for axis, (part, factor) in enumerate(zip(velocity, buoyancy, strict=True), 1):
            part -= factor * difference(pressure, axis, True)
            part *= decay
        pressure -= stiffness * sum(difference(velocity[k], k + 1, False) for k in (0, 1))
        pressure[shots, guns, tow] += injected
        pressure *= decay
    return traces[..., ::4], 4 * dt


sources = 0.05 * np.round(np.linspace(OFFSETS[-1] + 0.1, WIDTH - 0.1, args.shots) / 0.05)
receivers = sources[:, None] - OFFSETS
traces, interval = simulate(sources, receivers, args.spacing)

random, size = np.random.default_rng(0), traces[:, 8:].std()
for level, band in ((0.03, [1, 10]), (0.3, [0.3, 1])):
    filters = scipy.signal.butter(4, band, "band", fs=1 / interval, output="sos")
    noise = scipy.signal.sosfilt(filters, random.normal(size=(*receivers.shape, 2000)))
    traces += level * size * noise[..., -traces.shape[-1] :] / noise.std()
traces[:, 30] *= -1

spec, field = segyio.spec(), segyio.TraceField
spec.format, spec.tracecount = 5, receivers.size
spec.samples = 1000 * interval * np.arange(traces.shape[-1])
with segyio.create(args.out / "shots.sgy", spec) as file:
    file.bin.update(hdt=round(1e6 * interval), mfeet=1)
    for index, (shot, channel) in enumerate(np.ndindex(receivers.shape)):
        file.trace[index] = np.ascontiguousarray(traces[shot, channel])
        file.header[index] = {
            field.FieldRecord: shot + 1,
            field.TraceNumber: channel + 1,
            field.SourceX: round(1000 * sources[shot]),
            field.SourceDepth: round(1000 * TOW_DEPTH),
            field.GroupX: round(1000 * receivers[shot, channel]),
            field.ReceiverGroupElevation: -round(1000 * TOW_DEPTH),
        }

# The start knows the water and a trend of the speed. The seabed is taken from it.

axes = np.linspace(0, WIDTH, 501), np.linspace(-DEPTH, 0, 131)
x, z = np.meshgrid(axes[0], -axes[1], indexing="ij")
for name, medium in (("start", start), ("truth", truth)):
    model = GridModel(medium(x, z) ** 2, axes, "km")
    write_model(args.out / f"{name}.npy", model, quantity="squared_speed")

(args.out / "case.toml").write_text(f"""\
[domain]
box = [[0, {WIDTH}], [-{DEPTH}, 0]]
cells = [{round(WIDTH / args.spacing / 1.6)}, {round(DEPTH / args.spacing / 1.6)}]
length_unit = "km"

[medium]
start = "start.npy"
truth = "truth.npy"     # only for the figures
bounds = [2, 12]
known_boundary = "top"

[survey]
observations = "shots.sgy"
frequencies = {args.frequencies}
mute_offset = 0.3
source_strengths = "each"

[physics]
density = "gardner"
dirichlet = "top"
pml = true

[inversion]
iterations_per_stage = {args.iterations}
""")
command = ["invert", args.out / "case.toml", "--out", args.out, "--overwrite", "--no-appraisal"]
subprocess.run([sys.executable, "-m", "asi_firedrake", *command], check=True)

# Look at ``phase.png`` first, then at ``amplitude.png``, ``change.png`` and ``profiles.png``.

seen = (x > 1) & (x < 4) & (z > seabed(x)) & (z < 1)
x, z = x[seen], z[seen]
result = np.sqrt(read_model(args.out / "medium.npz").sample(np.c_[x, -z]))
for name, speed in (("start", start(x, z)), ("result", result)):
    print(f"Error of the {name}, in m/s: {1000 * np.sqrt(np.mean((speed - truth(x, z)) ** 2)):.0f}")
