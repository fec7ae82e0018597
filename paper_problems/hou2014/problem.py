"""`ControlConstrained`: track a state and its flux with a bounded control."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from dolfinx import fem

from paper_problems.core.bounded_solution import BoundedSolution, bounded_attributes
from paper_problems.core.choice import Choice, choose, unaccepted
from paper_problems.core.problem import Problem
from paper_problems.hou2014.description import PREFIX
from paper_problems.hou2014.keywords import Arguments
from paper_problems.hou2014.lagrange import P1, in_p1, p1_fields
from paper_problems.hou2014.mixed import ACCEPTED, MixedMethod
from paper_problems.hou2014.projected_gradient import solve_by_projected_gradient
from paper_problems.hou2014.soundness import (
    hessian_trace,
    objection_after,
    objection_before,
    too_costly,
)
from paper_problems.model.observation import point_table
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.optimise.step_choice import StepChoice, p1_bytes_per_cell
from paper_problems.solvers import memory


@dataclass(kw_only=True, eq=False, repr=False)
class ControlSolution(BoundedSolution):
    """The optimum of `ControlConstrained`.

    Attributes:
        flux: −diffusion ∇y, the paper's p. It is RT1, or with `lagrange` constant on each cell.
        adjoint_flux: Likewise the paper's q, which belongs to its `adjoint` z.
    """

    flux: fem.Function
    adjoint_flux: fem.Function


class ControlConstrained(Arguments, Problem[ControlSolution]):
    """Steer a state y with a control u of limited strength (Hou, 2014).

    Minimise ½‖y − target‖² + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject to
    −div(diffusion ∇y) + reaction y = source + u and the boundary conditions.

    `help` describes each keyword.

    Example:
        problem = ControlConstrained(
            meshes.square(16), target=1, weight=1e-3, upper=5,
            dirichlet={"xmin": 0.5}, robin={"xmax": {"coefficient": 3, "value": 0}}, neumann=0,
        )
        print(problem.solve())
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sensors is not None:
            self.sensors = point_table("sensors", self.sensors, self.domain.dim)

    def _solve(self) -> ControlSolution:
        # P1 is assembled and solved only where it is needed, and then once.
        p1 = cache(lambda: in_p1(self.domain, self))
        choice = self._choose(p1)
        if choice.name == "lagrange":
            return self._solve_by(choice, p1())
        mixed = MixedMethod(self.domain, self)
        solution = self._solve_by(choice, mixed)
        if not solution.converged:
            return solution
        by_p1 = cache(lambda: self._solve_by(choice, p1()))
        objection = objection_after(mixed, self.weight, solution, lambda: by_p1().state)
        final = choice.after_objection(self.domain, objection)
        if final.name == "mixed":
            return solution
        return replace(by_p1(), discretisation=final.name, reason=final.reason)

    def _solve_by(self, choice: Choice, discretisation: MixedMethod | P1) -> ControlSolution:
        problem = discretisation.problem
        optimum = self._optimise(problem, choice.name)
        if isinstance(discretisation, MixedMethod):
            fields = discretisation.fields(optimum)
        else:
            fields = p1_fields(discretisation, optimum)
        return ControlSolution(
            domain=self.domain,
            discretisation=choice.name,
            reason=choice.reason,
            **fields,
            **bounded_attributes(
                discretisation.controls,
                problem,
                optimum,
                self.weight,
                discretisation.squared_misfit,
            ),
        )

    def _optimise(self, problem: LinearQuadraticProblem, discretisation: str) -> Optimum:
        if self.method == "projected-gradient":
            return solve_by_projected_gradient(problem, self.weight, self.tolerance, PREFIX)
        factors_fit = not self._shortage("direct", discretisation)
        steps = StepChoice(problem, self.method, PREFIX, factors_fit)
        return Newton(problem, steps, PREFIX).solve(self.weight, self.tolerance)

    def _choose(self, p1: Callable[[], P1]) -> Choice:
        domain = self.domain
        unfit = self._unfit_for_mixed()
        choice = choose(domain, "mixed", self.discretisation, unfit, lambda: objection_before(self))
        if self.discretisation or choice.name == "lagrange":
            return choice
        # The size alone decides first, since the trace takes P1 solves.
        objection = too_costly(domain, self) or too_costly(domain, self, hessian_trace(p1()))
        return choice.after_objection(domain, objection)

    def _unfit_for_mixed(self) -> str | None:
        if self.domain.dim == 1:
            return "needs triangles or tetrahedra"
        if self.method == "multigrid":
            return "does not take the method 'multigrid'"
        return unaccepted(self, ACCEPTED) or self._needs_inner_facets()

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        if discretisation != "mixed":
            return p1_bytes_per_cell(dim, cells, method)
        if method == "direct":
            return memory.factorised(dim, cells, plane=2600, space=9000)
        cell_matrices = 13_000 if dim == 3 else 0
        return cell_matrices + memory.factorised(dim, cells, plane=500, space=600)
