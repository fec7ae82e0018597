"""`FluxControl`: steer the flux of a semilinear elliptic equation towards a target's."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from forms.common import square
from meshes import Domain
from paper_problems.core.choice import Choice, choose
from paper_problems.core.problem import Problem
from paper_problems.discrete.overshoot import by_cell
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.jeon2013.discretisations import (
    CellBoundaryMethod,
    Data,
    LagrangeMethod,
    where_finite,
)
from paper_problems.jeon2013.keywords import Arguments
from paper_problems.jeon2013.solution import FluxSolution
from paper_problems.jeon2013.soundness import objection_after, objection_before, too_costly
from paper_problems.model import coefficients
from paper_problems.model.boundary import some_point
from paper_problems.model.data import cell_means, evaluated, shaped
from paper_problems.model.equation import Equation
from paper_problems.model.formulas import Formula, parse
from paper_problems.solvers import elliptic, memory
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.linear import Outcome

#: On tetrahedra, Basix's rules below degree 6 have points on the facets, where a target may kink.
_DEGREE = {1: 8, 2: 8, 3: 6}
_NO_START = (
    "the nonlinearity or its derivative has no finite value at any first state: neither between "
    "the boundary values, nor at zero, nor at the optimum without it"
)


class FluxControl(Arguments, Problem[FluxSolution]):
    """Steer the flux of a state u with a control p (Jeon and Lee, 2013).

    Minimise ½∫ a∇(u − target)·∇(u − target) + (weight/2)‖p‖² subject to
    −div(a∇u) + nonlinearity(u) = p and the boundary conditions, where a is `diffusion`.

    Args: ...

    Data: ...

    Example:
        problem = FluxControl(meshes.square(16), target="x^2", weight=1e-3, nonlinearity="u^3")
        print(problem.solve().flux("y < 0.5"))
    """

    def _solve(self) -> FluxSolution:
        data = self._data()
        solution = self._solve_soundly(data)
        if solution.converged and self.nonlinearity is not None:
            _warn_of_undefined_states(data, solution.state)
        return solution

    def _solve_soundly(self, data: Data) -> FluxSolution:
        domain = self.domain
        choice = self._choose(data)
        solution = self._solve_by(choice, data)
        if choice.name == "lagrange":
            return solution
        if solution.converged:
            choice = choice.despite(domain, objection_after(domain, solution.state, data.target))
        elif not self.discretisation:  # its state may dip below zero, where sqrt(u) has no value
            choice = choice.despite(domain, "does not converge here")
        return solution if choice.name == "cell-boundary" else self._solve_by(choice, data)

    def _solve_by(self, choice: Choice, data: Data) -> FluxSolution:
        parts = (LagrangeMethod if choice.name == "lagrange" else CellBoundaryMethod)(data)
        method, (iterations, failure) = self._iterate(parts, data)
        equation, fields = data.equation, parts.fields()

        def cost(state: Expr, control: Expr) -> float:
            error = ufl.grad(state - data.target)
            return integrate(forms.cost(error, control, equation.diffusion, data.weight, data.dx))

        divergence = where_finite(data.nonlinearity(fields["state"])[0]) - parts.control
        # For u = 0, the equation asks for the control F(0).
        zero, is_admissible = (
            fem.Function(fields["state"].function_space),
            not equation.has_boundary_values and not equation.linear(parts.control.function_space),
        )
        return FluxSolution(
            domain=self.domain,
            control=parts.control,
            diffusion=equation.diffusion,
            objective=cost(parts.state, parts.control),
            discretisation=choice.name,
            reason=choice.reason,
            method=method,
            iterations=iterations,
            failure=failure,
            _divergence=cell_means(self.domain, (divergence, data.dx(degree=4))),
            _idle_objective=cost(zero, data.nonlinearity(zero)[0]) if is_admissible else None,
            **fields,
        )

    def _iterate(
        self, parts: LagrangeMethod | CellBoundaryMethod, data: Data
    ) -> tuple[str, Outcome]:
        """Try each method from each start, until one converges. Returns the last that ran."""
        system = parts.system
        methods = [self.method] if self.method else ["sweep", "newton"]
        result: tuple[str, Outcome] = methods[0], (0, _NO_START)
        for start in self._starts(parts, data):
            if self.nonlinearity is not None and not system.is_defined_at(start):
                continue
            for method in methods:
                iterations, failure = system.solve(method, self.tolerance, data.load_size, start)
                result = method, (iterations, failure)
                if failure is None:
                    return result
        return result

    def _starts(
        self, parts: LagrangeMethod | CellBoundaryMethod, data: Data
    ) -> Iterator[PETSc.Vec]:
        """First guesses. A nonlinearity such as log(u) has a value at some of them only."""
        if self.nonlinearity is None:
            yield parts.system.zeros()
            return
        if isinstance(parts, LagrangeMethod) and data.equation.has_boundary_values:
            yield parts.extended_boundary_values()
        yield parts.system.zeros()
        linear = type(parts)(replace(data, nonlinearity=lambda _: (0, 0))).system
        linear.solve("sweep", self.tolerance, data.load_size, linear.zeros())
        yield linear.iterate()

    def _data(self) -> Data:
        domain, dim = self.domain, self.domain.dim
        equation = Equation.symmetric(domain, self.given(), 1)  # degree 1 is the midpoint rule
        if piece := equation.loose_piece():
            raise InputError(self._needs_dirichlet(piece))
        matrices = fem.functionspace(domain.mesh, ("DG", 0, (dim, dim)))
        equation = replace(
            equation, diffusion=evaluated(equation.diffusion, domain, matrices, "diffusion")
        )
        dx = ufl.dx(domain.mesh, degree=_DEGREE[dim])
        target = shaped("target", self.target, domain, ("DG", 3 if dim < 3 else 2))
        coefficients.finite("target", target, dx)
        _warn_of_jumps(domain, target, dx)
        weight = fem.Constant(domain.mesh, self.weight)
        data = Data(equation, target, weight, self._nonlinearity_at, dx)
        coefficients.finite("the target's gradient", data.target_flux, dx)
        return data

    def _needs_dirichlet(self, piece: str) -> str:
        if self.nonlinearity is None:
            cause = f"the equation has no unique solution on {piece}: it has no Dirichlet part"
        else:
            # Only ∫ F′(u) p = 0 fixes the level. That enters the residual times the weight, and
            # can be lost in the rounding of the other terms.
            cause = (
                f"FluxControl needs a Dirichlet part on {piece}: its methods cannot find the "
                "state's level from the nonlinearity alone"
            )
        return f"{cause}. Give the state on some part of its boundary with the keyword dirichlet"

    def _choose(self, data: Data) -> Choice:
        domain, equation = self.domain, data.equation
        unfit = self._needs_inner_facets()
        if domain.dim != 2:
            unfit = "needs triangles"
        elif equation.fluxes or equation.has_boundary_values:
            unfit = f"does not take {'neumann' if equation.fluxes else 'dirichlet'}"

        def objection() -> str | None:
            cost = None if self.discretisation else too_costly(domain)
            return cost or objection_before(self, data)

        return choose(domain, "cell-boundary", self.discretisation, unfit, objection)

    def _nonlinearity_at(self, u: Expr) -> tuple[Expr, Expr]:
        """The nonlinearity F(u) and its derivative F′(u)."""
        function, variable = self.nonlinearity, ufl.variable(u)
        with naming("nonlinearity"):
            value = parse(function, ["u"]) if isinstance(function, str) else function
            if isinstance(value, Formula):
                value = value.to_ufl({"u": variable})
        if value is None or isinstance(value, float | int):
            return value or 0, 0
        try:
            value = ufl.as_ufl(value if isinstance(value, Expr) else value(variable))
        except Exception as error:
            raise InputError(f"nonlinearity: must map a UFL expression to one: {error}") from error
        return value, ufl.diff(value, variable)

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        if discretisation == "cell-boundary":
            return memory.factorised(dim, cells, 250, 0)
        return 800 + 2 * elliptic.bytes_per_cell(dim, cells)


def _warn_of_jumps(domain: Domain, target: Expr, dx: ufl.Measure) -> None:
    """The gradient inside the cells misses a jump, and that of the P1 interpolant does not."""
    linear = evaluated(target, domain, fem.functionspace(domain.mesh, ("Lagrange", 1)), "target")
    inside, across = (integrate(square(ufl.grad(f), dx)) for f in (target, linear))
    noise = 1e-16 * integrate(square(linear / ufl.CellDiameter(domain.mesh), dx(degree=2)))
    if abs(inside - across) > min(inside, across) / 2 + noise and domain.comm.rank == 0:
        warnings.warn(
            "target: jumps, or varies too fast for this mesh. Its flux is not defined at a jump",
            AccuracyWarning,
            stacklevel=2,
        )


def _warn_of_undefined_states(data: Data, state: fem.Function) -> None:
    """The equations see F at quadrature points only, so a vertex can lie outside its domain."""
    domain = data.equation.domain
    corners = fem.functionspace(domain.mesh, ("DG", 1))
    value = data.nonlinearity(state)[0] + fem.Constant(domain.mesh, 0.0)  # F may be a number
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
