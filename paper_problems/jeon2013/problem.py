"""`FluxControl`: steer the flux of a semilinear elliptic equation towards a target's."""

import warnings
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from paper_problems.core.choice import Choice, choose, unaccepted
from paper_problems.core.problem import Problem
from paper_problems.discrete.overshoot import by_cell
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import AccuracyWarning
from paper_problems.jeon2013.description import FluxProblem, describe
from paper_problems.jeon2013.discretisations import (
    CELL_BOUNDARY_ACCEPTS,
    CellBoundaryMethod,
    PotentialAndControl,
    where_finite,
)
from paper_problems.jeon2013.keywords import Arguments
from paper_problems.jeon2013.solution import FluxSolution
from paper_problems.jeon2013.soundness import objection_after, objection_before, too_costly
from paper_problems.model.boundary import some_point
from paper_problems.model.cell_functions import cell_means, evaluated
from paper_problems.solvers import elliptic, memory
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.linear import Outcome

type _Discretisation = CellBoundaryMethod | PotentialAndControl

_NO_START = (
    "the nonlinearity or its derivative has no finite value at any first state: neither between "
    "the boundary values, nor at zero, nor at the optimum without it"
)


class FluxControl(Arguments, Problem[FluxSolution]):
    """Steer the flux of a state u with a control p (Jeon and Lee, 2013).

    Minimise ½∫ a∇(u − target)·∇(u − target) + (weight/2)‖p‖² subject to
    −div(a∇u) + nonlinearity(u) = p and the boundary conditions, where a is `diffusion`.

    `help` describes each keyword.

    Example:
        problem = FluxControl(meshes.square(16), target="x^2", weight=1e-3, nonlinearity="u^3")
        print(problem.solve().flux("y < 0.5"))
    """

    def _solve(self) -> FluxSolution:
        data = describe(self.domain, self)
        solution = self._solve_soundly(data)
        if solution.converged and self.nonlinearity is not None:
            _warn_of_undefined_states(data, solution.state)
        return solution

    def _solve_soundly(self, data: FluxProblem) -> FluxSolution:
        domain = self.domain
        choice = self._choose(data)
        solution = self._solve_by(choice, data)
        if choice.name == "lagrange":
            return solution
        if solution.converged:
            choice = choice.after_objection(
                domain, objection_after(domain, solution.state, data.target)
            )
        elif not self.discretisation:  # its state may dip below zero, where sqrt(u) has no value
            choice = choice.after_objection(domain, "does not converge here")
        return solution if choice.name == "cell-boundary" else self._solve_by(choice, data)

    def _choose(self, data: FluxProblem) -> Choice:
        def objection() -> str | None:
            cost = None if self.discretisation else too_costly(self.domain)
            return cost or objection_before(self, data)

        unfit = self._unfit_for_cell_boundary(data)
        return choose(self.domain, "cell-boundary", self.discretisation, unfit, objection)

    def _unfit_for_cell_boundary(self, data: FluxProblem) -> str | None:
        if self.domain.dim != 2:
            return "needs triangles"
        # It takes the keywords of the boundary conditions only if they leave u = 0 all round.
        if data.equation.fluxes:
            return "does not take neumann"
        if data.equation.has_boundary_values:
            return "does not take dirichlet"
        return unaccepted(self, CELL_BOUNDARY_ACCEPTS) or self._needs_inner_facets()

    def _solve_by(self, choice: Choice, data: FluxProblem) -> FluxSolution:
        is_p1 = choice.name == "lagrange"
        discretisation: _Discretisation = (
            PotentialAndControl(data) if is_p1 else CellBoundaryMethod(data)
        )
        solver, outcome = self._iterate(discretisation, data)
        fields = discretisation.fields()
        state = fields["state"]
        divergence = where_finite(data.nonlinearity(state).value) - discretisation.control
        uncontrolled_objective = None
        if not data.equation.has_boundary_values and not data.equation.linear(state.function_space):
            zero = fem.Function(state.function_space)  # this state needs the control F(0)
            uncontrolled_objective = integrate(data.cost(zero, data.nonlinearity(zero).value))
        return FluxSolution(
            domain=self.domain,
            control=discretisation.control,
            diffusion=data.equation.diffusion,
            objective=integrate(data.cost(discretisation.state, discretisation.control)),
            discretisation=choice.name,
            reason=choice.reason,
            method=solver,
            iterations=outcome.iterations,
            failure=outcome.failure,
            _divergence=cell_means(self.domain, (divergence, data.dx(degree=4))),
            _uncontrolled_objective=uncontrolled_objective,
            **fields,
        )

    def _iterate(self, discretisation: _Discretisation, data: FluxProblem) -> tuple[str, Outcome]:
        """Try each solver from each start, until one converges. Returns the last that ran."""
        system = discretisation.system
        solvers = [self.method] if self.method else ["sweep", "newton"]
        last = solvers[0], Outcome(0, _NO_START)
        for start in self._starts(discretisation, data):
            if self.nonlinearity is not None and not system.is_defined_at(start):
                continue
            for solver in solvers:
                outcome = system.solve(solver, self.tolerance, start)
                last = solver, outcome
                if outcome.failure is None:
                    return last
        return last

    def _starts(self, discretisation: _Discretisation, data: FluxProblem) -> Iterator[PETSc.Vec]:
        """First guesses. A nonlinearity such as log(u) has a value at some of them only."""
        if self.nonlinearity is None:
            yield discretisation.system.zeros()
            return
        if isinstance(discretisation, PotentialAndControl) and data.equation.has_boundary_values:
            yield discretisation.extended_boundary_values()
        yield discretisation.system.zeros()
        linear = discretisation.system.without_nonlinearity()
        linear.solve("sweep", self.tolerance, linear.zeros())
        yield linear.iterate()

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        if discretisation == "cell-boundary":
            return memory.factorised(dim, cells, plane=250, space=0)  # it needs triangles
        return 800 + 2 * elliptic.bytes_per_cell(dim, cells)


def _warn_of_undefined_states(data: FluxProblem, state: fem.Function) -> None:
    """The equations see F at quadrature points only, so a vertex can lie outside its domain."""
    domain = data.equation.domain
    corners = fem.functionspace(domain.mesh, ("DG", 1))
    value = data.nonlinearity(state).value + fem.Constant(domain.mesh, 0.0)  # F may be a number
    values = by_cell(domain, evaluated(value, domain, corners, "nonlinearity"))
    # A Dirichlet value may lie on the domain's edge, as 0 does for log(u).
    unknowns = StateEquation(data.equation).unknowns
    is_free = unknowns.numbers[domain.cell_dofs(unknowns.space)] >= 0
    is_undefined = is_free & ~np.isfinite(values)
    if not domain.comm.allreduce(int(is_undefined.sum())):
        return
    points = domain.mesh.geometry.x[domain.cell_nodes[is_undefined], : domain.dim]
    place = some_point(domain, points)
    if domain.comm.rank == 0:
        warnings.warn(
            f"nonlinearity: has no value for the computed state at the vertex {place}. The "
            "optimum lies at the edge of its domain, or too near it for this mesh",
            AccuracyWarning,
            stacklevel=2,
        )
