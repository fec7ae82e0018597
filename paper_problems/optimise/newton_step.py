"""The step of the active-set method, as a PETSc preconditioner of type `python`."""

from collections.abc import Callable

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.optimise.dual import DualSystem
from paper_problems.optimise.inactive_system import InactiveSystem
from paper_problems.optimise.line_search import Iterate
from paper_problems.solvers.blocks import product

type StepSystem = InactiveSystem | DualSystem

#: While the active set still moves, a step need only cut the residual by this factor.
_FORCING = 1e-3


class NewtonStep:
    """Takes the residual R to δ, with δ = R on the active set and (νM + H) δ = νM R on the rest.

    Attributes:
        curvature: Hδ for the latest step.
        failure: What stopped it. An exception must not pass through PETSc.
    """

    def __init__(
        self, system: StepSystem, iterate: Callable[[], Iterate], tolerance: float
    ) -> None:
        self.system, self.iterate, self.tolerance = system, iterate, tolerance
        self.inactive = self.curvature = system.problem.controls.constant(-1)
        self.failure: Exception | None = None

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        iterate = self.iterate()
        controls, inactive = iterate.controls, iterate.inactive
        enough = 0.1 * self.tolerance * controls.norm(iterate.control)
        if controls.is_bounded and not inactive.equal(self.inactive):
            self.inactive, enough = inactive, max(enough, _FORCING * controls.norm(residual))
        given, load = (
            residual - inactive * residual,
            iterate.weight * product(controls.mass, inactive * residual),
        )
        try:
            found, self.curvature = self.system.solve(inactive, iterate.weight, given, load, enough)
        except (ConvergenceError, InputError) as error:
            self.failure, found, self.curvature = error, controls.constant(0), controls.constant(0)
        found.copy(step)
