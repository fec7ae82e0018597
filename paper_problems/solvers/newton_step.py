"""The step of the active-set method, as a PETSc preconditioner of type `python`."""

from collections.abc import Callable

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.inactive_system import InactiveSystem
from paper_problems.solvers.line_search import Iterate

#: While the active set still moves, a step need only cut the residual by this factor.
_FORCING = 1e-3


class NewtonStep:
    """Takes the residual R to δ, with δ = R on the active set and (νM + H) δ = νM R on the rest.

    Attributes:
        curvature: Hδ for the latest step.
        failure: What stopped it. An exception must not pass through PETSc.
    """

    def __init__(
        self, system: InactiveSystem, iterate: Callable[[], Iterate], tolerance: float
    ) -> None:
        self.system, self.iterate, self.tolerance = system, iterate, tolerance
        self.inactive = self.curvature = system.problem.controls.constant(-1)
        self.failure: Exception | None = None

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        problem, iterate = self.system.problem, self.iterate()
        controls, values = problem.controls, iterate.projected.array_r
        inactive = like(residual, (values > controls.lower) & (values < controls.upper))
        enough = 0.1 * self.tolerance * controls.norm(iterate.control)
        if controls.is_bounded and not inactive.equal(self.inactive):
            self.inactive, enough = inactive, max(enough, _FORCING * controls.norm(residual))
        on_active = residual - inactive * residual
        try:
            curvature = problem.curvature(on_active)
            load = iterate.weight * product(controls.mass, inactive * residual) - curvature
            on_inactive, more = self.system.solve(inactive, iterate.weight, load, enough)
        except (ConvergenceError, InputError) as error:
            self.failure, self.curvature = error, controls.constant(0)
            step.zeroEntries()
        else:
            step.waxpy(1, on_active, on_inactive)
            self.curvature = curvature + more
