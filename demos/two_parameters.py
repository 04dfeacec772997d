# Diffusion and absorption at once
# ================================
#
# In -div(D grad y) + a y = 0 both coefficients are unknown, and their inclusions lie in different
# places. Each gets a search space of its own. The data are four fields, with 1% noise.

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

from asi_firedrake import Parameter, invert

parser = argparse.ArgumentParser(description="Diffusion and absorption at once")
parser.add_argument("--cells", type=int, default=48, help="the mesh's resolution")
parser.add_argument("--out", type=Path, default=Path("output/two_parameters"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
fd.PETSc.Options()["options_left"] = 0  # or PETSc would report our flags as unused


def field(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.as_ufl(expression))


def true_coefficients(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    diffusion = fd.conditional((x - 0.35) ** 2 + (y - 0.62) ** 2 < 0.18**2, 2.5, 1.0)
    absorption = fd.conditional((x - 0.65) ** 2 + (y - 0.35) ** 2 < 0.18**2, 25.0, 5.0)
    return diffusion, absorption


def error(medium, exact):
    dx = fd.dx(degree=6)
    return np.sqrt(fd.assemble((medium - exact) ** 2 * dx) / fd.assemble(exact**2 * dx))


def densities(diffusion, absorption):
    mesh = diffusion.function_space().mesh()
    W, (x, z) = fd.VectorFunctionSpace(mesh, "CG", 1, dim=4), fd.SpatialCoordinate(mesh)
    y, v = fd.Function(W), fd.TestFunction(W)
    F = (diffusion * fd.inner(fd.grad(y), fd.grad(v)) + absorption * fd.inner(y, v)) * fd.dx
    fd.solve(F == 0, y, fd.DirichletBC(W, fd.as_vector([x, z, 1 - x, 1 - z]), "on_boundary"))
    return y


mesh = fd.UnitSquareMesh(args.cells, args.cells)
fine = fd.UnitSquareMesh(2 * args.cells + 1, 2 * args.cells + 1, diagonal="right")
truths = [field(fine, coefficient) for coefficient in true_coefficients(fine)]
observed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=4)).interpolate(densities(*truths))
values = observed.dat.data
values += 0.01 * np.sqrt(np.mean(values**2)) * np.random.default_rng(0).normal(size=values.shape)

# A list of controls takes a list of starts. ``Parameter`` adds what is known about one.

starts = [field(mesh, 1.0), field(mesh, 5.0)]
continue_annotation()
J = fd.assemble((densities(*starts) - observed) ** 2 * fd.dx)
Jhat = ReducedFunctional(J, [Control(start) for start in starts])
pause_annotation()

first = Parameter(starts[0], prior="blocky")
result = invert(Jhat, [first, Parameter(starts[1], bounds=(1, 100), prior="blocky")])

figure = Figure(figsize=(8, 6.8), layout="compressed")
rows = figure.subplots(2, 2)
for k, name in enumerate(("diffusion", "absorption")):
    exact, truth = true_coefficients(mesh)[k], truths[k]
    print(f"Error of the start, {name}: {error(starts[k], exact):.2%}")
    print(f"Error of the result, {name}: {error(result.medium[k], exact):.2%}")
    colours = {"vmin": truth.dat.data_ro.min(), "vmax": truth.dat.data_ro.max()}
    panels = {f"true {name}": truth, f"recovered {name}": result.medium[k]}
    for axes, (title, medium) in zip(rows[k], panels.items(), strict=True):
        figure.colorbar(tripcolor(medium, axes=axes, num_sample_points=1, **colours), extend="both")
        axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
figure.savefig(args.out / "two_parameters.png", dpi=100, bbox_inches="tight")
print(f"The figure is {args.out / 'two_parameters.png'}")
