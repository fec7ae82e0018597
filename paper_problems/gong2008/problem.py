"""`SourceRecovery`: find a light source inside a body from the light at its surface."""

import logging
import warnings
from functools import partial
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes import Domain, transfer
from meshes.parallel import extrema
from paper_problems.core.bounded_solution import outcome_of
from paper_problems.core.problem import Problem
from paper_problems.discrete.misfits import point_table
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.gong2008.discretisation import PREFIX, Discretisation
from paper_problems.gong2008.fitting import ROUGH, Fitting
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.quality import poor_fit
from paper_problems.gong2008.simulation import Simulation, simulate
from paper_problems.gong2008.solution import Outlier, SourceSolution
from paper_problems.gong2008.sources import separate
from paper_problems.model.data import evaluated
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.dual import DualProblem, DualSystem
from paper_problems.optimise.inactive_system import InactiveSystem, p1_bytes_per_cell
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import product

log = logging.getLogger(__name__)

#: The warning names so many outliers.
_NAMED = 5


class SourceRecovery(Arguments, Problem[SourceSolution]):
    """Find a source u from measurements on the boundary (Gong et al., 2008).

    Minimise ½‖y − measured‖² on the boundary + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject to
    −div(diffusion ∇y) + absorption y = source + u and (diffusion ∇y)·n = flux. For light, give
    `detectors` or `outgoing` instead, perhaps in several `bands`. A detector's reading that no
    source explains is set aside, and a fit that stays poor gives an `AccuracyWarning`.

    Args: ...

    Data: ...

    Example:
        problem = SourceRecovery(
            meshes.square(16), outgoing="0.1 + x / 20", absorption=0.05, weight=1e-4, lower=0
        )
        print(problem.solve().sources)
    """

    _COARSEST = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.detectors is None:
            return
        rows, dim = self.detectors, self.domain.dim
        # A file finds its only column of readings itself. Named columns may have gaps.
        with naming("detectors"):
            has_one_column = hasattr(rows, "rows") and not self.bands
            values = cast(Any, rows).rows(None) if has_one_column else rows
        self.detectors = table = point_table("detectors", values, dim, list(self.bands or [""]))
        deviations: Any = self.deviations
        if deviations is not None:
            if hasattr(rows, "rows"):  # then they are names of the file's columns
                deviations = point_table("deviations", rows, dim, deviations)[:, dim:]
            try:
                self.deviations = np.reshape(np.array(deviations, float), table[:, dim:].shape)
            except ValueError:
                raise InputError("deviations: needs one number for each reading") from None

    def _solve(self) -> SourceSolution:
        fit = Fitting(Discretisation(self.domain, self), self, self._started_newton).best()
        parts, newton, choice = fit.parts, fit.newton, fit.choice
        problem = parts.problem
        weight = choice.weight
        noise = parts.weighting.noise if parts.weighting else self.noise
        for remark in choice.remarks:
            log.warning("%s", remark)
        optimum = newton.solve(weight, self.tolerance)

        states, misfit = (
            parts.functions(optimum.state, "state"),
            parts.trial(weight, optimum.control).misfit,
        )
        adjoints = (
            b.share * p
            for b, p in zip(parts.bands, parts.solver.parts(optimum.adjoint), strict=True)
        )
        outcome = outcome_of(parts.control, problem, optimum, weight, parts.squared_misfit)
        self._warn_of_negative_light(states, outcome["control"])
        deviation = None
        if parts.readings and not optimum.failure:
            deviation = partial(_deviation, parts, newton, noise or misfit)
        solution = SourceSolution(
            domain=self.domain,
            state=parts.unknowns.function(sum(parts.solver.parts(optimum.state)), "state"),
            adjoint=parts.unknowns.function(sum(adjoints), "adjoint"),
            band_states=dict(zip(self.bands or (), states, strict=False)),
            power=optimum.control.dot(parts.volumes),
            centre=_centre(outcome["control"], parts.control.measure),
            sources=separate(parts.control, optimum.control, deviation),
            misfit=misfit,
            weight=weight,
            weight_rule=choice.rule,
            trials=choice.trials,
            **self._at_detectors(parts, optimum.state),
            **outcome,
        )
        self._warn_of_outliers(solution.set_aside)
        if not optimum.failure and (words := poor_fit(parts, self, optimum.state, misfit)):
            warnings.warn(words, AccuracyWarning, stacklevel=3)
        return solution

    def _at_detectors(self, parts: Discretisation, state: PETSc.Vec) -> dict[str, Any]:
        if parts.weighting is None:
            return {}
        readings = parts.table
        fitted = parts.fitted(state)
        set_aside = [
            Outlier(
                detector=int(row) + 1,
                band=parts.bands[column].name or None,
                position=parts.positions[row].tolist(),
                reading=float(readings[row, column]),
                fitted=float(fitted[row, column]),
            )
            for row, column in np.argwhere(~parts.weighting.is_kept & ~np.isnan(readings))
        ]
        columns = slice(None) if self.bands else 0
        return {
            "positions": parts.positions,
            "readings": readings[:, columns],
            "fitted": fitted[:, columns],
            "set_aside": set_aside,
        }

    def _warn_of_outliers(self, outliers: list[Outlier]) -> None:
        names = [str(outlier) for outlier in outliers[:_NAMED]]
        if len(outliers) > _NAMED:
            names.append(f"and {len(outliers) - _NAMED} more")
        if names and self.domain.comm.rank == 0:
            log.warning("readings set aside, since no source explains them: %s", "; ".join(names))

    def _warn_of_negative_light(self, states: list[fem.Function], control: fem.Function) -> None:
        comm = self.domain.comm
        least, most = min(
            (extrema(comm, state.x.array) for state in states),
            key=lambda ends: ends[0] / (abs(ends[1]) or 1),
        )
        has_no_sink = extrema(comm, control.x.array)[0] >= 0 and all(
            map(self._is_default, ("source", "flux"))
        )
        if has_no_sink and least < -1e-6 * most and comm.rank == 0:
            log.warning(
                "the light is negative in places, down to %.3g. The mesh may be too coarse: its "
                "edges should be shorter than sqrt(diffusion / absorption)",
                least,
            )

    def _started_newton(self, parts: Discretisation, weight: float | None) -> Newton:
        if isinstance(parts.problem, DualProblem):
            return Newton(DualSystem(parts.problem), PREFIX)
        # With several bands, the whole optimality system is too large to factorise at each step.
        problem = parts.problem
        is_plain = not (self.bands or problem.is_iterative) and problem.sketch is None
        may_factorise = is_plain and not self._shortage("direct", None)
        system = InactiveSystem(problem, self.method, PREFIX, may_factorise)
        newton = Newton(system, PREFIX)
        if weight is None:
            return newton

        def rough_control(coarse: SourceRecovery) -> fem.Function:
            coarse_parts = Discretisation(coarse.domain, coarse).weighted(parts.weighting)
            rough = coarse._started_newton(coarse_parts, weight)
            control, _ = rough.approach(weight, ROUGH)
            if rough.system.method in ("direct", "multigrid"):  # CG that is slow there is slow here
                system.give_up_cg()
            return coarse_parts.control.unknowns.function(control, "guess")

        if (guess := self._on_coarser(rough_control)) is not None:
            unknowns = parts.control.unknowns
            fine = evaluated(transfer(guess, self.domain), self.domain, unknowns.space, "guess")
            newton.start_at(unknowns.restrict(fine.x.array), weight)
        return newton

    @staticmethod
    def _simulated(
        domain: Domain, case: dict[str, Any], options: dict[str, Any]
    ) -> tuple[list[str], NDArray]:
        """The header and rows for the command `simulate`. A case's `noise` is not added."""
        keywords = {
            key: case[key] for key in case.keys() & Simulation.declared().keys() - {"noise"}
        } | options
        for key in sorted({"source", "detectors"} - keywords.keys()):
            raise InputError(
                f"{key}: is missing" + "; give it there, or with --source" * (key == "source")
            )
        return [*"xyz"[: domain.dim], *keywords.get("bands", ["value"])], simulate(
            domain, **keywords
        )

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, method: str | None, _: str | None) -> float:
        return 500 + p1_bytes_per_cell(dim, cells, method)


def _deviation(parts: Discretisation, newton: Newton, noise: float, functional: PETSc.Vec) -> float:
    """The standard deviation of the functional c·u under the readings' noise.

    Its gradient in the readings is S (νM + H)⁻¹c, while the same bounds are active.
    """
    problem, iterate = parts.problem, newton.iterate
    controls = problem.controls
    enough = (
        1e-4
        * controls.norm(iterate.inactive * functional / controls.lumped)
        / (iterate.weight + problem.typical_curvature)
    )
    change, _ = newton.system.solve(
        iterate.inactive, iterate.weight, controls.constant(0), functional, enough
    )
    gradient = parts.read(problem.solver(product(problem.coupling, change)))
    return noise * float(np.linalg.norm(gradient * parts.scaled_spread()))


def _centre(control: fem.Function, dx: ufl.Measure) -> list[float] | None:
    x, mass = ufl.SpatialCoordinate(control.function_space.mesh), integrate(abs(control) * dx)
    return [integrate(abs(control) * coordinate * dx) / mass for coordinate in x] if mass else None
