"""HelmholtzProblem: a survey and an equation, as predictions, a taped misfit, or stages."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from firedrake import Ensemble, Function
from pyadjoint import AdjFloat, ReducedFunctional, no_annotations

from ..core.fields import Mesh, as_function, node_coordinates
from ..core.linalg import Options
from ..errors import InputError
from ..inversion.stage import Stage
from ..spectral.known import require_boundary_ids
from .acquisition.checks import require_choice, require_physics, require_placement
from .acquisition.survey import Survey
from .directives.screening import Screening
from .discretisation.wavemesh import MeshPlanner
from .equation import Helmholtz
from .experiment import Experiment, require_positive
from .forecast import forecast
from .geology import settled
from .misfit import NORMALISATIONS, SOURCE_STRENGTHS
from .screening.corrections import Corrections
from .seabed import Seabed
from .solver.frequency import SolveSettings
from .solver.pool import SolverPool
from .stages import plan_stages

_FEWEST_POINTS_PER_WAVELENGTH = {1: 15.0, 2: 7.0}


class HelmholtzProblem:
    """The measurements of `survey` as a function of the medium.

    It keeps factors and loads between calls. If you change a Constant inside a form or a source,
    make a new problem. It follows a mesh that has moved, but its earlier tapes and stages do not.
    A periodic mesh is refused.

    :param survey: sources, receivers, frequencies and, to fit them, data.
    :param start: a positive CG1 Function, the squared speed. It gives the domain, and the speeds
        that the wave meshes resolve. They are refined for any slower medium.
    :param equation: the physics and the boundary conditions.
    :param degree: of the elements for the waves.
    :param points_per_wavelength: nodes per local wavelength.
    :param wave_mesh: a mesh to refine as far as each frequency needs. By default a box gets
        meshes of its own, and any other domain starts from the medium's mesh.
    :param normalise: divide the residuals by the norm of the data of each "source" and frequency,
        or of each "frequency", or by "none".
    :param source_strengths: "known", or an unknown complex factor at each frequency, "shared" by
        the sources or one for "each". "refined" is a shared factor held near one, for data that
        are roughly calibrated. It is the one to use for a scattered field, which is zero at first.
        If it is left out they are known, but `stages` corrects them where the data call for it.
    :param ensemble: shares sources and frequencies among its members. `start` lives on its `comm`.
    :param sources_per_block: how many right-hand sides are solved for at once.
    :param solver_parameters: PETSc options, merged over the defaults.
    :param options_prefix: their prefix on the command line.
    """

    @no_annotations
    def __init__(
        self,
        survey: Survey,
        start: Function,
        equation: Helmholtz = Helmholtz(),  # noqa: B008 - it is frozen
        *,
        degree: int = 3,
        points_per_wavelength: float = 10.0,
        wave_mesh: Mesh | None = None,
        normalise: str = "source",
        source_strengths: str | None = None,
        ensemble: Ensemble | None = None,
        sources_per_block: int = 32,
        solver_parameters: Options | None = None,
        options_prefix: str = "helmholtz_",
    ) -> None:
        require_positive(start, "the start")
        require_choice("normalise", normalise, NORMALISATIONS)
        require_choice(
            "source_strengths",
            "known" if source_strengths is None else source_strengths,
            SOURCE_STRENGTHS,
        )
        require_choice("degree", degree, (1, 2, 3, 4, 5))
        if not (points_per_wavelength > 0 and sources_per_block >= 1):
            raise InputError("points_per_wavelength and sources_per_block must be positive")
        if ensemble is not None and start.comm.size != ensemble.comm.size:
            raise InputError("with an ensemble, make the medium's mesh with comm=ensemble.comm")
        if equation.reflecting_ids and not survey.sources.inside:
            raise InputError("with sources outside the mesh, no boundary may reflect")
        ids = equation.reflecting_ids + survey.sources.boundary_ids
        require_boundary_ids(wave_mesh or start.function_space().mesh(), ids)
        self.survey, self.equation = survey, equation
        dimension = start.function_space().mesh().geometric_dimension
        if dimension == 3:
            equation = dataclasses.replace(equation, spreading="line")
        equation = settled(equation, start)
        require_physics(survey, equation, dimension)
        settings = SolveSettings(solver_parameters, options_prefix, sources_per_block)
        self._strengths_are_open = source_strengths is None
        start = start.copy(deepcopy=True)

        @no_annotations
        def planned() -> Experiment:
            planner = MeshPlanner(
                start,
                equation,
                points_per_wavelength / degree,
                wave_mesh,
                bool(ids or equation.form),
            )
            if equation.pml and (wave_mesh is not None or not planner.is_box):
                raise InputError(
                    "a perfectly matched layer needs a box as the domain, and no wave_mesh"
                )
            require_placement(survey, start, planner.box, planner.is_box)
            pool = SolverPool(survey, equation, degree, planner, settings, start.comm, ensemble)
            strengths = source_strengths or "known"
            return Experiment(pool, start, points_per_wavelength, normalise, strengths)

        self._planned, self._latest = planned, planned()
        if points_per_wavelength < _FEWEST_POINTS_PER_WAVELENGTH.get(degree, 5.0):
            warnings.warn(
                f"{points_per_wavelength:g} points per wavelength are too few for degree {degree}: "
                "the wave mesh is too coarse, and the waves will travel at the wrong speed",
                stacklevel=3,
            )

    @property
    def _experiment(self) -> Experiment:
        if self._latest.pool.planner.is_outdated():
            self._latest = self._planned()
        return self._latest

    @property
    def water(self) -> Function | None:
        """An indicator of the nodes above the seabed, if there is one, for a `known_region`."""
        seabed, space = self._experiment.equation.seabed, self._experiment.start.function_space()
        if not isinstance(seabed, Seabed):
            return None
        return as_function(space, seabed.is_water(node_coordinates(space)))

    def predict(
        self,
        medium: Function,
        *,
        attenuation: Function | None = None,
        density: Function | None = None,
    ) -> np.ndarray:
        """The complex value of every measurement, in the survey's order, for unit sources.

        Here and below, `attenuation` is a map of 1 / Q on the medium's mesh. It takes the place of
        the equation's `quality`, which then holds only outside the mesh. `density` is for an
        equation in which that is "unknown".
        """
        return self._experiment.predict(self._media(medium, attenuation, density))[0]

    def fitted(
        self,
        medium: Function,
        *,
        attenuation: Function | None = None,
        density: Function | None = None,
    ) -> np.ndarray:
        """The predictions times the source strengths that fit the data best."""
        predicted = self.predict(medium, attenuation=attenuation, density=density)
        return self._experiment.misfit(self._experiment.rows(None)).strengths(predicted) * predicted

    def misfit(
        self,
        medium: Function,
        frequencies: Sequence[float] | None = None,
        *,
        attenuation: Function | None = None,
        density: Function | None = None,
        gauss_newton: bool = False,
    ) -> AdjFloat:
        """Plain least squares at all or some frequencies. Like `assemble`, it may be taped.

        :param gauss_newton: let the tape's Hessian be the Gauss-Newton one. It is never negative,
            and costs two solves for each source in place of four.
        """
        experiment, rows = self._experiment, self._experiment.rows(frequencies)
        media, misfit = self._media(medium, attenuation, density), experiment.misfit(rows)
        return experiment.taped(media, rows, misfit, gauss_newton=gauss_newton)

    def functional(
        self,
        medium: Function,
        frequencies: Sequence[float] | None = None,
        *,
        attenuation: Function | None = None,
        density: Function | None = None,
    ) -> ReducedFunctional:
        """The misfit as a function of the medium, any density and attenuation, on a new tape."""
        experiment, rows = self._experiment, self._experiment.rows(frequencies)
        return experiment.functional(
            self._media(medium, attenuation, density), rows, experiment.misfit(rows)
        )

    @no_annotations
    def stages(
        self,
        *,
        noise: float | None = None,
        groups: Sequence[Sequence[float]] | None = None,
        coarsen: bool = True,
        corrections: Corrections = Corrections(),  # noqa: B008 - it is frozen
        check: bool = True,
    ) -> list[Stage]:
        """Frequency stepping, for `invert`. It recovers an "unknown" density from a second start,
        and 1 / Q from one more.

        :param noise: the noise's norm relative to the clean data's, if known.
        :param groups: the frequencies to fit at each stage. By default each stage adds higher
            ones, and keeps all that came before; and if the start predicts the far offsets of the
            lowest out of phase, a first stage leaves those out.
        :param coarsen: in a box, search on coarser medium meshes while the waves are long.
        :param corrections: the faults that the run may correct, where the data call for it.
        :param check: let `invert` refuse conjugated data, wrong units and noise in percent.
        """
        return self._stages(self._experiment, noise, groups, coarsen, corrections, check)

    @no_annotations
    def published_stages(
        self,
        *,
        noise: float | None = None,
        coarsen: bool = True,
        corrections: Corrections = Corrections(),  # noqa: B008 - it is frozen
        check: bool = True,
    ) -> list[Stage]:
        """The paper's stages: one frequency at a time, with a misfit that is not normalised.

        They are those of a case file with the published strategy. The arguments are as in
        `stages`; a case with `literal = true` has `coarsen=False`.
        """
        experiment = dataclasses.replace(self._experiment, normalise="none")
        groups = self.survey.frequencies[:, None].tolist()
        return self._stages(experiment, noise, groups, coarsen, corrections, check)

    def _stages(
        self,
        experiment: Experiment,
        noise: float | None,
        groups: Sequence[Sequence[float]] | None,
        coarsen: bool,
        corrections: Corrections,
        check: bool,
    ) -> list[Stage]:
        if not isinstance(corrections, Corrections):
            raise InputError(f"corrections must be Corrections(...), not {corrections!r}")
        usual = dict.fromkeys(("sources", "calibration"), self._strengths_are_open)
        usual |= dict.fromkeys(("positions", "delays"), corrections.receivers)
        unset = {name: on for name, on in usual.items() if getattr(corrections, name) is None}
        corrections = dataclasses.replace(corrections, **unset)
        screening = Screening(experiment, corrections, noise, check)
        return plan_stages(experiment, screening, noise, groups, coarsen)

    @no_annotations
    def dry_run(self, stages: Sequence[Stage] | None = None) -> str:
        """Check the data as `invert` would, and describe the run: its sizes, memory and time.

        :param stages: from `stages()`, by default with no arguments.
        """
        return forecast(self._experiment, self.stages() if stages is None else stages)

    def _media(
        self, medium: Function, attenuation: Function | None, density: Function | None
    ) -> list[Function]:
        if (density is None) == (self._experiment.equation.least_fields == 2):
            raise InputError('density= goes with Helmholtz(density="unknown"), and that with it')
        return [medium, *(one for one in (density, attenuation) if one is not None)]
