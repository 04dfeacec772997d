"""The estimates of the paper's main theorem, for a step in the background and two inclusions."""

import firedrake as fd
import numpy as np
import pytest
from support import MESHES, ball, field

from asi_firedrake import decompose


def medium(cells):
    def pieces(x, y):
        step = fd.conditional(x < 0.15, 1.0, 0.0)
        return 1 + step + ball((x, y), (0.45, 0.3), 0.15) + 2 * ball((x, y), (0.7, 0.7), 0.17)

    return field(fd.UnitSquareMesh(cells, cells), pieces)


def energy_away_from_interfaces(u, function):
    flat = fd.conditional(fd.grad(u) ** 2 < 1e-20, 1.0, 0.0)
    return fd.assemble(flat * fd.grad(function) ** 2 * fd.dx)


@pytest.mark.parametrize("cells", [24, 48, 96])
@pytest.mark.parametrize("eps", [1e-2, 1e-5, 1e-8])
def test_modes_are_flat_away_from_interfaces_and_their_eigenvalues_bounded(cells, eps):
    u = medium(cells)
    space = decompose(u, 3, eps=eps)
    assert energy_away_from_interfaces(u, space.background) <= 1.01 * eps
    for k in (0, 1):
        assert 5 < space.eigenvalues[k] < 18
        assert energy_away_from_interfaces(u, space[k]) <= 18 * eps
    assert space.eigenvalues[2] > 100


def test_a_discs_eigenvalue_approaches_perimeter_over_area_and_jump():
    radius, jump, gaps = 0.25, 1.5, []
    for mesh in fd.MeshHierarchy(fd.Mesh(str(MESHES / "fitted_disc.msh")), 2):
        u = field(mesh, lambda *x: 1 + jump * ball(x, (0.5, 0.5), radius * 1.0001))
        gaps.append(abs(decompose(u, 1).eigenvalues[0] * jump * radius / 2 - 1))
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < 0.03
