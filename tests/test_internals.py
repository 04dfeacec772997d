"""What we rely on inside other packages, and that nothing outside `internals/` does.

A test of a work-around also shows the library's fault. Once that is mended, delete both.
"""

import ast
import ctypes
import gc
import weakref
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
import scipy.io
from checkpoint_schedules import NoneCheckpointSchedule, Revolve
from commands import ROOT
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from pyadjoint import (
    AdjFloat,
    Block,
    Control,
    OverloadedType,
    ReducedFunctional,
    Tape,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable
from scipy.linalg import cython_blas
from support import bump, field

from asi_firedrake import SolverError, SpectralControl, decompose, numpy_model, sum_of_squares
from asi_firedrake.internals import blocks, compiled, forms, netcdf, schedules
from asi_firedrake.internals.taped_array import TapedArray

PACKAGE = ROOT / "asi_firedrake"
# Python documents these as public: those of a named tuple, and the class of a group of options.
PUBLIC = {"_replace", "_asdict", "_fields", "_MutuallyExclusiveGroup"}
FRAMES = {"currentframe", "f_back", "f_code", "f_globals", "f_locals", "tb_frame", "walk_stack"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC


def reaches_inside(code):
    """Yield each expression that uses a private name of another object, or looks at a frame."""
    nodes = list(ast.walk(ast.parse(code)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    # Within a module, one object may use what another's class defines there.
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {
        node.attr
        for node in attributes
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name("self" | "cls")):
                found = False
            case ast.Attribute(attr=name):
                found = name in FRAMES or name == "__pyx_capi__"
                found |= is_private(name) and name not in own
            case ast.Call(ast.Name("getattr" | "setattr" | "hasattr"), [_, ast.Constant(name), *_]):
                found = is_private(name)
            case ast.Import(names) | ast.ImportFrom(names=names, level=0):
                paths = [f"{getattr(node, 'module', '')}.{one.name}".strip(".") for one in names]
                found = any(is_private(part) for path in paths for part in path.split("."))
                found |= any(path.partition(".")[0] == "inspect" for path in paths)
            case _:
                found = False
        if found:
            yield ast.unparse(node)


def test_no_private_name_or_frame_is_used_elsewhere():
    found = [
        (str(file.relative_to(PACKAGE)), use)
        for file in PACKAGE.rglob("*.py")
        if file.parent.name != "internals"
        for use in reaches_inside(file.read_text())
    ]
    assert found == []


@pytest.mark.parametrize(
    "code",
    [
        "self.tape._blocks",
        "getattr(tape, '_blocks')",
        "sys._getframe",
        "error.__traceback__.tb_frame",
        "from inspect import stack",
        "from scipy._lib import x",
    ],
)
def test_such_a_use_would_be_found(code):
    assert list(reaches_inside(code)) == [code]


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitIntervalMesh(6)


@pytest.fixture
def u(mesh):
    with stop_annotating():
        return field(mesh, bump)


def values(function):
    return function.dat.data_ro.copy()


def cubed(number):
    return ReducedFunctional(number**3, Control(number))


def test_the_tape_calls_a_patched_method_and_then_its_own(tape):
    functional, calls = cubed(AdjFloat(2)), []
    with blocks.patched({tape.get_blocks()[-1]: {"evaluate_adj": lambda **_: calls.append(1)}}):
        assert functional.derivative() == 0
    assert (functional.derivative(), calls) == (12, [1])


def test_a_solves_residual_is_at_the_tapes_values(tape, u):
    V = u.function_space()
    solution, v = fd.Function(V), fd.TestFunction(V)
    fd.solve((solution - u) * v * fd.dx == 0, solution, bcs=fd.DirichletBC(V, 5, 1))
    solve = tape.get_blocks()[-1]
    with stop_annotating():
        u.assign(100)
        form, (bc,) = blocks.residual_of(solve)
        residual = values(fd.assemble(form))
        bc.apply(solution)
    assert np.flatnonzero(np.abs(residual) > 1e-7).tolist() == bc.nodes.tolist()
    assert values(solution)[bc.nodes] == 0


def test_a_constant_jacobian_stays_stale_after_a_missed_replay_unless_it_expires(tape, u):
    V = u.function_space()
    solution, y, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    a, L = u * y * v * fd.dx, u**2 * v * fd.dx
    problem = fd.LinearVariationalProblem(a, L, solution, constant_jacobian=True)
    fd.LinearVariationalSolver(problem).solve()
    functional = ReducedFunctional(fd.assemble(solution**2 * fd.dx), Control(u))
    with stop_annotating():
        three = field(V.mesh(), 3.0)
        with set_working_tape(Tape()):
            functional(u)
        assert functional(three) != pytest.approx(9)
        blocks.expire_jacobians(tape)
        assert functional(three) == pytest.approx(9)


@pytest.mark.parametrize("duplicate", [blocks.checkpoint_of, blocks.copy_of])
def test_checkpoints_and_copies_keep_their_values(u, duplicate):
    before, kept = values(u), duplicate(u)
    u.assign(0)
    assert np.array_equal(values(kept), before)


def test_an_ensemble_adds_derivatives_by_node_number_unless_it_is_stopped(tape, monkeypatch):
    ensemble, sums = fd.Ensemble(MPI.COMM_SELF, 1), []
    with stop_annotating():
        u = field(fd.UnitIntervalMesh(6, comm=ensemble.comm), bump)
    functional = EnsembleReducedFunctional(fd.assemble(u**2 * fd.dx), Control(u), ensemble)
    add = ensemble.allreduce
    monkeypatch.setattr(ensemble, "allreduce", lambda *given: sums.append(1) or add(*given))
    (own,) = blocks.own_derivatives(functional)
    assert sums == []
    assert values(functional.derivative()) == pytest.approx(values(own))
    assert sums == [1]


def test_a_block_can_find_the_functional_that_asks_for_a_hessian(tape):
    functional, seen = cubed(AdjFloat(2)), []

    class Watcher(Block):
        def reset_variables(self, types=None):
            seen.append((types, blocks.functional_asking_for_hessian()))

    tape.add_block(Watcher())
    functional.derivative()
    assert {asking for _, asking in seen} == {None}
    assert functional.hessian(AdjFloat(1)) == 12
    assert [asking for types, asking in seen if types and "hessian" in types] == [functional]


def test_pyadjoint_takes_a_hessian_without_running_the_adjoint(tape):
    functional = cubed(AdjFloat(2))
    with pytest.raises(TypeError, match="NoneType"):
        functional.hessian(AdjFloat(1))


def test_a_spectral_control_runs_that_adjoint_itself(tape, u):
    control = SpectralControl(decompose(u, 2, eps=0.1))
    functional = ReducedFunctional(fd.assemble(control.medium() ** 2 * fd.dx), control)
    assert np.asarray(functional.hessian(control.coefficients([1, 0]))) == pytest.approx(
        [2, 0], abs=1e-8
    )


def stepped(step, initial, tape):
    old, new = fd.Function(initial.function_space()), fd.Function(initial.function_space())
    old.assign(initial)
    for _ in tape.timestepper(iter(range(4))):
        step(old, new)
        old.assign(new)
        J = fd.assemble(old**2 * fd.dx)
    return J


def test_a_schedule_drops_the_medium_unless_its_variable_keeps_it(tape, u, monkeypatch):
    def gradient(schedule):
        with set_working_tape(Tape()) as own:
            if schedule:
                own.enable_checkpointing(schedule)
            control = SpectralControl(decompose(u, 2, eps=0.1))
            medium, v = control.medium(), fd.TestFunction(u.function_space())

            # The adjoint of this step reads the medium, and no other input.
            def step(old, new):
                fd.solve((medium * new - old) * v * fd.dx == 0, new)

            functional = ReducedFunctional(stepped(step, u, own), control)
            functional(control.coefficients() + 1)
            return np.asarray(functional.derivative())

    right = pytest.approx(gradient(None), rel=1e-6)
    assert gradient(Revolve(4, 2)) == right
    monkeypatch.setattr(blocks.LastValueVariable, "saved_output", BlockVariable.saved_output)
    assert gradient(Revolve(4, 2)) != right


def test_a_schedule_drops_a_steps_inputs_unless_they_are_kept(tape, u):
    def gradient(schedule, keeps):
        with set_working_tape(Tape()) as own:
            if schedule:
                own.enable_checkpointing(schedule)
            assert schedules.has_schedule(own) == bool(schedule)
            medium = fd.Function(u.function_space()).assign(u)
            J = stepped(lambda old, new: new.interpolate(fd.sin(medium * old)), u, own)
            functional = ReducedFunctional(J, Control(medium))
            with schedules.LastStep(own).kept() if keeps else nullcontext():
                functional(other)
                return values(functional.derivative())

    with stop_annotating():
        other = field(u.function_space().mesh(), 0.5)
    right = pytest.approx(gradient(None, keeps=False), rel=1e-6)
    assert gradient(Revolve(4, 2), keeps=True) == right
    assert gradient(Revolve(4, 2), keeps=False) != right


def test_a_schedule_clears_factors_and_arrays_unless_they_are_kept(tape, u):
    tape.enable_checkpointing(Revolve(2, 1))
    for _ in tape.timestepper(iter(range(2))):
        array = numpy_model(lambda u: (values(u), np.eye(7)), u)
        term = sum_of_squares(array)
    functional = ReducedFunctional(3 * term, Control(u))
    with stop_annotating():
        other = field(u.function_space().mesh(), 0.5)
    for keeping, is_kept in ((nullcontext(), False), (schedules.LastStep(tape).kept(), True)):
        with keeping:
            functional(other)
            functional.derivative()
        assert (term.block_variable.adj_value == 3) == is_kept
        assert (array.block_variable.saved_output[0] == 0.5) == is_kept


def test_a_schedule_without_an_adjoint_is_known():
    forward_only, revolving = Tape(), Tape()
    forward_only.enable_checkpointing(NoneCheckpointSchedule())
    revolving.enable_checkpointing(Revolve(4, 2))
    assert list(map(schedules.forbids_adjoint, (forward_only, revolving, Tape()))) == [1, 0, 0]


def test_a_taped_array_has_the_hooks_that_pyadjoint_has():
    ours, theirs = (
        {name for name in vars(kind) if name.startswith("_ad_")}
        for kind in (TapedArray, OverloadedType)
    )
    assert ours <= theirs
    with_defaults = {"imul", "iadd", "str", "will_add_as_dependency", "will_add_as_output"}
    assert {name.removeprefix("_ad_") for name in theirs - ours} == with_defaults


def test_a_functional_takes_only_its_controls_type_so_plain_arrays_pass_as_it(tape, monkeypatch):
    control = Control(TapedArray([1, 2], MPI.COMM_SELF))
    functional = ReducedFunctional(AdjFloat(1), control)
    functional(np.array([3.0, 4.0]))
    assert np.asarray(control.tape_value()).tolist() == [3, 4]
    monkeypatch.delattr(type(TapedArray), "__instancecheck__")
    with pytest.raises(TypeError, match="same type as the control"):
        functional(np.array([3.0, 4.0]))


def test_an_expression_is_rebuilt_on_other_operands(mesh, u):
    (x,) = fd.SpatialCoordinate(mesh)
    assert forms.with_operands(fd.sin(u), [x]) == fd.sin(x)


def test_a_broken_element_gives_its_whole_one():
    whole = fd.FiniteElement("CG", fd.triangle, 2)
    assert forms.unbroken(fd.BrokenElement(whole)) == whole


def test_a_cache_lives_as_long_as_its_mesh():
    mesh = fd.UnitIntervalMesh(2)
    forms.kept_with(mesh, "test")["mesh"] = mesh
    assert forms.kept_with(mesh, "test")["mesh"] is mesh
    is_alive = weakref.ref(mesh)
    del mesh
    gc.collect()
    assert is_alive() is None


def test_pyop2_compiles_with_our_flags():
    code = 'template <int n> int twice = 2 * n; extern "C" int answer() { return twice<HALF>; }'
    assert compiled.compiled(code, ("-std=c++17", "-DHALF=21"), MPI.COMM_SELF).answer() == 42


@pytest.mark.parametrize("in_message", ["", "1"])
def test_pyop2_leads_to_the_compilers_complaint(monkeypatch, in_message):
    monkeypatch.setenv("FIREDRAKE_CI", in_message)
    with pytest.raises(SolverError, match=r"error: .*undeclared_name") as caught:
        compiled.compiled("int answer() { return undeclared_name; }", (), MPI.COMM_SELF)
    assert "\n" not in str(caught.value)


def test_scipys_blas_can_be_called_by_address_with_32_bit_integers():
    assert compiled.blas_integer_bits() == 32
    address = compiled.routine_address(cython_blas, "ddot")
    dot = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 5)(address)
    size, stride, vector = np.intc([3]), np.intc([1]), np.array([1.0, 2.0, 3.0])
    assert dot(*(one.ctypes.data for one in (size, vector, stride, vector, stride))) == 14


def test_stored_values_are_a_view_where_petsc4py_copies(u):
    V = u.function_space()
    matrix = fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx).petscmat
    view, copy = compiled.stored_values(matrix), matrix.getValuesCSR()[2]
    assert np.array_equal(view, copy)
    matrix.scale(2)
    assert np.array_equal(view, 2 * copy)


def test_netcdf_attributes_are_listed(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "grid.nc", "w") as file:
        file.title = "grid"
        file.createDimension("x", 1)
        file.createVariable("x", "d", ("x",)).units = "km"
    with scipy.io.netcdf_file(tmp_path / "grid.nc", mmap=False) as file:
        assert netcdf.attributes_of(file) == {"title": b"grid"}
        assert netcdf.attributes_of(file.variables["x"]) == {"units": b"km"}
