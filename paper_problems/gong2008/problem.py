"""`SourceRecovery`: find a light source inside a body from the light at its surface."""

import logging
import warnings
from functools import partial
from typing import Any, cast

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes import transfer
from paper_problems.core.bounded_solution import bounded_attributes
from paper_problems.core.problem import Problem
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.gong2008 import quality
from paper_problems.gong2008.discretisation import Body
from paper_problems.gong2008.equation import PREFIX
from paper_problems.gong2008.fitting import ROUGH, Fit, Fitting
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.sensitivity import Sensitivity
from paper_problems.gong2008.simulation import simulated_table
from paper_problems.gong2008.solution import Outlier, SourceSolution
from paper_problems.gong2008.sources import centre_of_mass, deviation_under_noise, separate
from paper_problems.gong2008.weighted import WeightedProblem
from paper_problems.gong2008.weighting import Weighting
from paper_problems.model.cell_functions import evaluated
from paper_problems.model.observation import point_table
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.dual_step import DualProblem, DualStep
from paper_problems.optimise.problem import Optimum
from paper_problems.optimise.step_choice import StepChoice, p1_bytes_per_cell

log = logging.getLogger(__name__)


class SourceRecovery(Arguments, Problem[SourceSolution]):
    """Find a source u from measurements on the boundary (Gong et al., 2008).

    Minimise ½‖y − measured‖² on the boundary + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject to
    −div(diffusion ∇y) + absorption y = source + u and (diffusion ∇y)·n = flux. For light, give
    `detectors` or `outgoing` instead, perhaps in several `bands`. A detector's reading that no
    source explains is set aside, and a fit that stays poor gives an `AccuracyWarning`.

    `help` describes each keyword.

    Example:
        problem = SourceRecovery(
            meshes.square(16), outgoing="0.1 + x / 20", absorption=0.05, weight=1e-4, lower=0
        )
        print(problem.solve().sources)
    """

    _COARSEST = 2000
    #: For the command `simulate`.
    _simulated = staticmethod(simulated_table)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.detectors is None:
            return
        rows = self.detectors
        dim = self.domain.dim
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
        fit = Fitting(Body(self.domain, self), self, self._started_newton).best()
        for remark in fit.choice.remarks:
            log.warning("%s", remark)
        optimum = fit.newton.solve(fit.choice.weight, self.tolerance)
        solution = self._solution(fit, optimum)
        lights = fit.weighted.body.lights(optimum.state)
        quality.warn_of_negative_light(self, lights, solution.control)
        if self.domain.comm.rank == 0:
            quality.warn_of_outliers(solution.set_aside)
        if optimum.failure:
            return solution
        if words := quality.poor_fit(fit.weighted, self, optimum.state, solution.misfit):
            warnings.warn(words, AccuracyWarning, stacklevel=4)
        return solution

    def _solution(self, fit: Fit, optimum: Optimum) -> SourceSolution:
        weighted = fit.weighted
        body = weighted.body
        weight = fit.choice.weight
        misfit = weighted.trial(weight, optimum.control).misfit
        bounded = bounded_attributes(
            body.source, weighted.problem, optimum, weight, weighted.squared_misfit
        )
        deviation = None
        if weighted.weighting and not optimum.failure:
            noise = weighted.weighting.noise or misfit
            deviation = partial(deviation_under_noise, weighted, fit.newton, noise)
        adjoints = zip(body.bands, body.by_band(optimum.adjoint), strict=True)
        adjoint = sum(band.share * part for band, part in adjoints)
        return SourceSolution(
            domain=self.domain,
            state=body.unknowns.function(sum(body.by_band(optimum.state)), "state"),
            adjoint=body.unknowns.function(adjoint, "adjoint"),
            band_states=dict(zip(self.bands or (), body.lights(optimum.state), strict=False)),
            power=optimum.control.dot(body.volumes),
            centre=centre_of_mass(bounded["control"], body.source.measure),
            sources=separate(body.source, optimum.control, deviation),
            misfit=misfit,
            weight=weight,
            weight_rule=fit.choice.rule,
            trials=fit.choice.trials,
            **self._at_detectors(weighted, optimum.state),
            **bounded,
        )

    def _at_detectors(self, weighted: WeightedProblem, state: PETSc.Vec) -> dict[str, Any]:
        if weighted.weighting is None:
            return {}
        body = weighted.body
        fitted = weighted.fitted(state)
        set_aside = [
            Outlier(
                detector=int(row) + 1,
                band=body.bands[column].name or None,
                position=body.positions[row].tolist(),
                reading=float(body.table[row, column]),
                fitted=float(fitted[row, column]),
            )
            for row, column in np.argwhere(~weighted.weighting.is_kept & ~np.isnan(body.table))
        ]
        columns = slice(None) if self.bands else 0
        return {
            "positions": body.positions,
            "readings": body.table[:, columns],
            "fitted": fitted[:, columns],
            "set_aside": set_aside,
        }

    def _started_newton(self, weighted: WeightedProblem, weight: float | None) -> Newton:
        """With a `weight`, it starts from a rough solution on the coarser meshes."""
        problem = weighted.problem
        if isinstance(problem, DualProblem):
            return Newton(problem, DualStep(problem), PREFIX)
        # The estimate of the factors' memory is for one band, and for no sketch beside them.
        factors_fit = not (self.bands or self._shortage("direct", None)) and problem.sketch is None
        steps = StepChoice(problem, self.method, PREFIX, factors_fit)
        newton = Newton(problem, steps, PREFIX)
        if weight is None:
            return newton
        rough = self._on_coarser(lambda coarse: coarse._rough_source(weighted.weighting, weight))
        if rough is None:
            return newton
        guess, method = rough
        if method in ("direct", "multigrid"):  # CG that is slow there is slow here
            steps.give_up_cg()
        unknowns = weighted.body.source.unknowns
        fine = evaluated(transfer(guess, self.domain), self.domain, unknowns.space, "guess")
        newton.start_at(unknowns.restrict(fine.x.array), weight)
        return newton

    def _rough_source(self, weighting: Weighting | None, weight: float) -> tuple[fem.Function, str]:
        """A first guess for a finer mesh, and the method of its last step."""
        body = Body(self.domain, self)
        weighted = WeightedProblem(body, Sensitivity(body, self), self, weighting)
        newton = self._started_newton(weighted, weight)
        source, _ = newton.solve_unchecked(weight, ROUGH)
        return body.source.unknowns.function(source, "guess"), newton.steps.method

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, method: str | None, _: str | None) -> float:
        return 500 + p1_bytes_per_cell(dim, cells, method)
