"""`FluxControl`: steer the flux of a semilinear elliptic equation towards a target's."""

from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from paper_problems import memory
from paper_problems.errors import InputError, naming
from paper_problems.jeon2013.discretisations import CellBoundaryMethod, Data, LagrangeMethod
from paper_problems.jeon2013.keywords import Arguments
from paper_problems.jeon2013.solution import FluxSolution
from paper_problems.model import coefficients
from paper_problems.model.choice import Choice, choose
from paper_problems.model.data import evaluated, shaped
from paper_problems.model.equation import Equation
from paper_problems.model.formulas import Formula, parse
from paper_problems.problem import Problem
from paper_problems.solvers.assembly import integrate

_DEGREE = {1: 8, 2: 8, 3: 4}


class FluxControl(Arguments, Problem[FluxSolution]):
    """Steer the flux of a state u with a control p (Jeon and Lee, 2013).

    Minimise ½∫ a∇(u − target)·∇(u − target) + (weight/2)‖p‖² subject to
    −div(a∇u) + nonlinearity(u) = p and the boundary conditions, where a is `diffusion`.

    Args: ...
    """

    def _solve(self) -> FluxSolution:
        data = self._data()
        choice, a = self._choose(data), data.equation.diffusion
        parts = (LagrangeMethod if choice.name == "lagrange" else CellBoundaryMethod)(data)
        for method in [self.method] if self.method else ["sweep", "newton"]:
            iterations, failure = parts.system.solve(method, self.tolerance)
            if failure is None:
                break
        fields, error = parts.fields(), ufl.grad(parts.state - data.target)
        return FluxSolution(
            domain=self.domain,
            control=parts.control,
            diffusion=a,
            objective=integrate(forms.cost(error, parts.control, a, data.weight, data.dx)),
            discretisation=choice.name,
            reason=choice.reason,
            method=method,
            iterations=iterations,
            failure=failure,
            _divergence=data.nonlinearity(fields["state"])[0] - parts.control,
            **fields,
        )

    def _data(self) -> Data:
        domain, dim = self.domain, self.domain.dim
        equation = Equation.of(domain, self.given(), 1)  # the rule of degree 1 is the midpoint
        matrices = fem.functionspace(domain.mesh, ("DG", 0, (dim, dim)))
        equation = replace(
            equation, diffusion=evaluated(equation.diffusion, domain, matrices, "diffusion")
        )
        dx = ufl.dx(domain.mesh, degree=_DEGREE[dim])
        target = shaped("target", self.target, domain, ("DG", 3 if dim < 3 else 2))
        weight = fem.Constant(domain.mesh, self.weight)
        return Data(
            equation, coefficients.finite("target", target, dx), weight, self._nonlinearity_at, dx
        )

    def _choose(self, data: Data) -> Choice:
        unfit = None
        if self.domain.dim != 2:
            unfit = "needs triangles"
        elif data.equation.fluxes or data.equation.has_boundary_values:
            unfit = f"does not take {'neumann' if data.equation.fluxes else 'dirichlet'}"
        return choose(self.domain, "cell-boundary", self.discretisation, unfit, lambda: None)

    def _nonlinearity_at(self, u: Expr) -> tuple[Expr, Expr]:
        """F(u) and F′(u)."""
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
        return memory.factorised(dim, cells, 400, 40)
