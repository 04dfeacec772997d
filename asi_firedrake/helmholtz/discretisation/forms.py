"""An equation on one wave mesh: its matrix, and the derivative of that matrix in the medium."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from finat.ufl import BrokenElement
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    assemble,
    derivative,
)
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from ...core import ledger
from ...core.elimination.cells import CellMatrices
from ...core.fields import Expression, Mesh, Space, as_function, nodal_values, values_of
from ...core.linalg import secure_exit
from ...core.motion import moves
from ...core.parallel import anywhere
from ...errors import InputError
from ..density import Density
from ..equation import Helmholtz, Layer, Material
from ..seabed import Seabed
from .assembly import Assembly, ByKernel
from .cells import Cells
from .inertia import Inertia, is_packed
from .lifting import lift
from .materials import NodalFields
from .transfer import Transfer


class Tone(NamedTuple):
    """One 2-D wave of a frequency: i times `across` is its squared cross-line wavenumber.

    A measurement is the sum of such waves, each times its `weight`.
    """

    omega: float
    across: float = 0.0
    weight: complex = 1.0


@dataclass
class _Field:
    """One field of the medium, as the forms see it.

    `symbol` stands for it in cell integrals, until each function of it is replaced by the
    coefficient in `carried`.
    """

    symbol: Function
    on_boundary: Function
    carried: dict[Expression, Function] = field(default_factory=dict)

    def coefficient_for(self, expression: Expression) -> Function:
        if expression not in self.carried:
            self.carried[expression] = Function(self.symbol.function_space())
        return self.carried[expression]

    def on_medium(self, expression: Expression, space: Space, values: np.ndarray) -> np.ndarray:
        if expression is self.symbol:
            return values
        # The built-in equations need only these two, for which an interpolation is slow.
        if expression == 1 / self.symbol:
            return 1 / values
        return nodal_values(
            space, ufl.replace(expression, {self.symbol: as_function(space, values)})
        )

    def slope(self, expression: Expression, space: Space, values: np.ndarray) -> np.ndarray | float:
        """The derivative of a function of the field, at the medium's nodes."""
        if expression is self.symbol:
            return 1.0
        if expression == 1 / self.symbol:
            return -1 / values**2
        slope = ufl.derivative(expression, self.symbol, ufl.as_ufl(1.0))
        return self.on_medium(expand_derivatives(slope), space, values)


class Discretisation:
    """The forms on one mesh. Frequencies that use the mesh share them, and their coefficients.

    A medium is an array with `fields` rows of nodal values: the squared speed, an unknown density
    if the equation has one, and perhaps the attenuation. `nodal` makes the forms' fields of them.
    """

    def __init__(
        self, mesh: Mesh, equation: Helmholtz, degree: int, layer: Layer | None, fields: int
    ) -> None:
        self.equation, self.comm = equation, mesh.comm
        secure_exit(self.comm)
        self.space = FunctionSpace(mesh, "CG", degree)
        self.omega = Constant(1.0)
        self._cell_space = FunctionSpace(mesh, "DG", max(2 * degree - 2, 1))
        self._across = Constant(0.0) if equation.spreading == "point" else None
        self._density = equation.density if isinstance(equation.density, Density) else None
        self._has_attenuation = fields > equation.least_fields
        names = ["u", *["attenuation"] * self._has_attenuation]
        names += ["buoyancy", "compliance"] if self._density else []
        self.fields = [
            _Field(Function(self._cell_space), Function(FunctionSpace(mesh, "CG", 1)))
            for _ in names
        ]
        self.boundary_medium = self.fields[0].on_boundary

        y, v = TrialFunction(self.space), TestFunction(self.space)
        symbols = {name: one.symbol for name, one in zip(names, self.fields, strict=True)}
        forms = list(equation.forms(Material(**symbols), y, v, self.omega, layer, self._across))
        for one in self.fields:
            forms = [
                lift(form, one.symbol, one.coefficient_for, one.on_boundary) if form else None
                for form in forms
            ]
        if not forms[0] or any(form and len(form.arguments()) != 2 for form in forms):
            raise InputError("each part of the Helmholtz form must be bilinear in y and v")
        broken = FunctionSpace(mesh, BrokenElement(self.space.ufl_element()))
        self.cells = Cells(self.space, broken)
        real_stays_real = not (self._has_attenuation or equation.form)
        self.assembly: Assembly
        if is_packed(equation, mesh.ufl_cell().is_simplex):
            (compliance,) = self.fields[0].carried.values()
            all_complex = not real_stays_real or self._across is not None
            self.assembly = Inertia(self.cells, forms, compliance, all_complex)
        else:
            self.assembly = ByKernel(self.cells, forms, real_stays_real)

        marked = Function(self.space)
        if equation.dirichlet_ids:
            DirichletBC(self.space, 1.0, equation.dirichlet_ids).apply(marked)
        self.fixed = marked.dat.data_ro_with_halos > 0
        self._prepare_contraction()
        self.medium: tuple[Space, np.ndarray] | None = None
        self.nodal: NodalFields
        self.transfer: Transfer

    def set_medium(self, medium_space: Space, values: np.ndarray, is_uniform: bool = False) -> None:
        """A medium that `is_uniform` has the boundary's density everywhere."""
        place = medium_space, moves(medium_space.mesh())
        if self.medium is None or (self.medium[0], self.transfer.moves) != place:
            with ledger.phase("wave meshes"):
                if self.medium is not None:
                    self.transfer.destroy()
                vertex_space = self.boundary_medium.function_space()
                seabed = self.equation.seabed if isinstance(self.equation.seabed, Seabed) else None
                self.transfer = Transfer(medium_space, self._cell_space, vertex_space, seabed)
        elif is_uniform == self.nodal.is_uniform and not anywhere(
            self.comm, not np.array_equal(values, self.medium[1])
        ):
            return
        with ledger.phase("transfer"):
            self.nodal = NodalFields(medium_space, values, self._density, is_uniform)
            self.medium = medium_space, values
            for one, row in zip(self.fields, self.nodal.values, strict=True):
                one.on_boundary.dat.data_wo[:] = self.transfer.to_vertices(row)
                for expression, coefficient in one.carried.items():
                    nodal = one.on_medium(expression, medium_space, row)
                    coefficient.dat.data_wo[:] = self.transfer.to_cells(nodal)

    def tune(self, tone: Tone) -> None:
        self.omega.assign(tone.omega)
        if self._across is not None:
            self._across.assign(tone.across)

    def assemble(self, tone: Tone) -> CellMatrices:
        """The matrix, without the Dirichlet condition, until the next one or the next products."""
        self.tune(tone)
        return self.assembly.matrices()

    def medium_derivative(self, tone: Tone) -> np.ndarray:
        """The derivative in the medium of Re sum_s adjoint_s . (A wave_s), from their products."""
        assert self.medium is not None
        self.tune(tone)
        space, values = self.medium[0], self.nodal.values
        result = np.zeros_like(values)
        with ledger.phase("assembly"):
            self.assembly.take_products()
            duals = [
                (index, expression, values_of(assembler.assemble(tensor=tensor)))
                for index, expression, assembler, tensor in self._contractions
            ]
        with ledger.phase("transfer"):
            for index, expression, dual in duals:
                if expression is None:
                    result[index] += self.transfer.from_vertices(dual)
                else:
                    slope = self.fields[index].slope(expression, space, values[index])
                    result[index] += slope * self.transfer.from_cells(dual)
        return self.nodal.dual(result)

    def boundary_derivative(self, functional: ufl.Form) -> np.ndarray:
        """The derivative in the squared speed of a functional of `boundary_medium`."""
        dual = assemble(derivative(functional, self.boundary_medium))
        return self.transfer.from_vertices(values_of(dual))

    def _prepare_contraction(self) -> None:
        """For each coefficient, the derivative of the form's contraction with the products."""
        self._contractions = []
        for index, one in enumerate(self.fields):
            for expression, coefficient in [*one.carried.items(), (None, one.on_boundary)]:
                if terms := self.assembly.contraction(coefficient):
                    assembler = get_assembler(derivative(sum(terms), coefficient))
                    self._contractions.append((index, expression, assembler, assembler.allocate()))
