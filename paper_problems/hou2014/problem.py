"""`ControlConstrained`: track a state and its flux with a bounded control."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from dolfinx import fem

from paper_problems.core.bounded_solution import BoundedSolution, outcome_of
from paper_problems.core.choice import Choice, choose
from paper_problems.core.problem import Problem
from paper_problems.discrete.misfits import point_table
from paper_problems.hou2014.discretisations import PREFIX, LagrangeMethod, MixedMethod
from paper_problems.hou2014.keywords import Arguments
from paper_problems.hou2014.projected_gradient import solve_by_projected_gradient
from paper_problems.hou2014.soundness import (
    objection_after,
    objection_before,
    too_costly,
    total_curvature,
)
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.inactive_system import InactiveSystem, p1_bytes_per_cell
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

    Args: ...

    Data: ...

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
        domain = self.domain
        lagrange = cache(lambda: LagrangeMethod(domain, self))
        choice = self._choose(lagrange)
        if choice.name == "lagrange":
            return self._solve_by(choice, lagrange())
        mixed = MixedMethod(domain, self)
        solution = self._solve_by(choice, mixed)
        if not solution.converged:
            return solution
        by_p1 = cache(lambda: self._solve_by(choice, lagrange()))
        fields = solution.state, solution.adjoint, solution.control
        final = choice.despite(domain, objection_after(mixed, *fields, lambda: by_p1().state))
        if final.name == "mixed":
            return solution
        return replace(by_p1(), discretisation=final.name, reason=final.reason)

    def _solve_by(self, choice: Choice, parts: MixedMethod | LagrangeMethod) -> ControlSolution:
        problem = parts.problem
        if self.method == "projected-gradient":
            optimum = solve_by_projected_gradient(problem, self.weight, self.tolerance, PREFIX)
        else:
            may_factorise = not (problem.is_iterative or self._shortage("direct", choice.name))
            system = InactiveSystem(problem, self.method, PREFIX, may_factorise)
            optimum = Newton(system, PREFIX).solve(self.weight, self.tolerance)
        return ControlSolution(
            domain=self.domain,
            discretisation=choice.name,
            reason=choice.reason,
            **parts.fields(optimum),
            **outcome_of(parts.control, problem, optimum, self.weight, parts.squared_misfit),
        )

    def _choose(self, lagrange: Callable[[], LagrangeMethod]) -> Choice:
        domain = self.domain
        foreign = [
            key for key in ("sensors", "control_boundary", "control_space") if key in self.given()
        ]
        unfit = f"does not take {foreign[0]}" if foreign else self._needs_inner_facets()
        if self.method == "multigrid":
            unfit = "does not take the method 'multigrid'"
        if domain.dim == 1:
            unfit = "needs triangles or tetrahedra"
        choice = choose(domain, "mixed", self.discretisation, unfit, lambda: objection_before(self))
        if self.discretisation or choice.name == "lagrange":
            return choice
        # The size alone decides first. The curvature takes P1 solves.
        objection = too_costly(domain, self) or too_costly(
            domain, self, total_curvature(lagrange())
        )
        return choice.despite(domain, objection)

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        if discretisation == "mixed" and method == "direct":
            return memory.factorised(dim, cells, 2600, 9000)
        if discretisation == "mixed":
            return 13_000 * (dim == 3) + memory.factorised(dim, cells, 500, 600)
        return p1_bytes_per_cell(dim, cells, method)
