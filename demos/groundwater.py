# A smooth aquifer from 50 wells, and a flux with its error bar
# =============================================================
#
# Water enters a square evenly along its top, and leaves through its bottom. The head is read in 50
# wells, with 0.5% noise. We recover the logarithm of the permeability under the "smooth" prior, and
# push samples of the posterior through the model, to predict how much water leaves through the left
# half of the bottom. The script runs on one rank.

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

from asi_firedrake import Parameter, appraise, invert, sum_of_squares

parser = argparse.ArgumentParser(description="A smooth aquifer from 50 wells")
parser.add_argument("--cells", type=int, default=48, help="the mesh's resolution")
parser.add_argument("--samples", type=int, default=200, help="fields drawn from the posterior")
parser.add_argument("--out", type=Path, default=Path("output/groundwater"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused

BOTTOM, TOP = 3, 4


def true_field(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    formula = 0.7 * fd.sin(4 * x + 1) * fd.cos(5 * y) + 0.5 * fd.cos(6 * x - 2 * y)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(formula)


def balance(m, head, test):
    return fd.exp(m) * fd.inner(fd.grad(head), fd.grad(test)) * fd.dx - test * fd.ds(TOP)


def head_in(m):
    V = m.function_space()
    head = fd.Function(V)
    fd.solve(balance(m, head, fd.TestFunction(V)) == 0, head, fd.DirichletBC(V, 0, BOTTOM))
    return head


def flux(m):
    """From the balance of the nodes there, which is more accurate than the head's slope."""
    V = m.function_space()
    x, y = V.mesh().coordinates.dat.data_ro.T
    outlet = fd.Function(V, val=(y < 1e-9) * (0.5 + 0.5 * np.sign(np.round(0.5 - x, 9))))
    return -fd.assemble(balance(m, head_in(m), outlet))


# The data come from a finer mesh.

rng = np.random.default_rng(0)
mesh, fine = (fd.UnitSquareMesh(cells, cells) for cells in (args.cells, 120))
wells = fd.VertexOnlyMesh(mesh, rng.uniform(0.05, 0.95, size=(50, 2)))
places, P = wells.coordinates.dat.data_ro.copy(), fd.FunctionSpace(wells, "DG", 0)
clean = np.array(fd.PointEvaluator(fine, places).evaluate(head_in(true_field(fine))))
readings = fd.Function(P, val=clean + 0.005 * np.sqrt(np.mean(clean**2)) * rng.normal(size=50))

# The run is told neither the noise, nor the field's size or length.

start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
continue_annotation()
J = sum_of_squares(fd.Function(P).interpolate(head_in(start)), readings)
Jhat = ReducedFunctional(J, Control(start))
pause_annotation()

result = invert(Jhat, Parameter(start, known_boundary=None, prior="smooth"))
appraisal = appraise(Jhat, result)
samples = appraisal.samples(args.samples)
fluxes, true_flux, truth = list(map(flux, samples)), flux(true_field(fine)), true_field(mesh)

for name, m in (("the start", start), ("the result", result.medium)):
    print(f"Error of {name}: {fd.errornorm(truth, m) / fd.norm(truth):.1%}")
print(f"True flux: {true_flux:.3f}")
print(f"Predicted flux: {np.mean(fluxes):.3f}")
print(f"Its standard deviation: {np.std(fluxes):.3f}")

figure = Figure(figsize=(14, 3), layout="compressed")
*maps, histogram = figure.subplots(1, 5)
panels = {"truth": truth, "result": result.medium, "a sample": samples[0]}
largest = max(np.abs(field.dat.data_ro).max() for field in panels.values())
for axes, (title, field) in zip(maps, panels.items(), strict=False):
    colours = tripcolor(field, axes=axes, vmin=-largest, vmax=largest, cmap="RdBu_r")
    axes.set_title(title)
figure.colorbar(colours, ax=maps[:3], label="log-permeability")
figure.colorbar(tripcolor(appraisal.std, axes=maps[3], vmin=0, cmap="magma"), ax=maps[3])
maps[3].plot(*places.T, "c.", markersize=4)
maps[3].set_title("standard deviation, and wells")
for axes in maps:
    axes.set(aspect=1, xlim=(0, 1), ylim=(0, 1))
histogram.hist(fluxes, bins=20, color="0.7")
histogram.axvline(true_flux, color="tab:red", label="truth")
histogram.set(xlabel="flux", title="the samples' fluxes")
histogram.legend()
figure.savefig(args.out / "groundwater.png", dpi=100, bbox_inches="tight")
print(f"The figure is {args.out / 'groundwater.png'}")
