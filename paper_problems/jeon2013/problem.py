"""`FluxControl`: steer the flux of a semilinear elliptic equation towards a target's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from forms.crouzeix_raviart import bubble, crouzeix_raviart
from meshes import Domain
from meshes.domain import Selection
from meshes.parallel import multiplicity
from paper_problems import coefficients, memory
from paper_problems.data import Datum, evaluated, region_cells, shaped
from paper_problems.errors import InputError, one_of, positive
from paper_problems.jeon2013 import METHODS
from paper_problems.jeon2013.iterations import System
from paper_problems.problem import Problem, Solution
from paper_problems.solvers.assembly import Unknowns, integrate

_DEGREE = 8


@dataclass(kw_only=True, eq=False)
class FluxSolution(Solution):
    """`state` is u with its bubble, as discontinuous P2, and `control` is p.

    Attributes:
        potential: w = u + δp, whose flux balances `source`, the paper's g, in every cell.
        diffusion: a, as a piecewise constant matrix.
    """

    control: fem.Function
    potential: fem.Function
    source: fem.Function
    diffusion: fem.Function

    @property
    def dofs(self) -> int:
        """The edges."""
        return self.control.function_space.dofmap.index_map.size_global

    def flux(self, region: Selection | Datum = None) -> float:
        """∫ a∇u·ν over the boundary of a region, taken from inside it. Collective."""
        return boundary_flux(self.domain, self.diffusion * ufl.grad(self.state), region)

    def details(self) -> dict[str, Any]:
        names = self.domain.region_names  # a region with a name has a number too
        by_labels = {names[name]: name for name in sorted(names, key=str.isdigit, reverse=True)}
        regions = list(by_labels.values())[:20]
        return {"flux": self.flux(), "region_flux": {name: self.flux(name) for name in regions}}


def boundary_flux(domain: Domain, flux: Expr, region: Selection | Datum) -> float:
    cells, dofmap = region_cells(region, domain), crouzeix_raviart(domain.mesh).dofmap
    edges = dofmap.list[cells]
    cell, edge = np.nonzero(multiplicity(dofmap.index_map, edges)[edges] == 1)
    pairs = np.column_stack([cells[cell], edge]).astype(np.int32).ravel()
    return integrate(forms.outflow(flux, ufl.ds(domain.mesh, subdomain_data=[(1, pairs)])(1)))


class FluxControl(Problem[FluxSolution]):
    """Minimise ½∫ a∇(u − target)·∇(u − target) + (weight/2)‖p‖² subject to
    −div(a∇u) + nonlinearity(u) = p, with u = 0 on the boundary.

    Args:
        mesh: Triangles.
        target: Continuous; it need not vanish on the boundary.
        diffusion: a, symmetric positive definite. It is taken at each cell's midpoint.
        nonlinearity: A function that maps a UFL expression u to F(u).
        method: The paper's `sweep`, or `newton`. By default the second runs if the first fails.
        petsc_options: Options with the prefix `flux_control_`.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        target: Datum,
        *,
        weight: float,
        diffusion: Datum = 1,
        nonlinearity: Callable[[Expr], Expr] | None = None,
        method: str | None = None,
        tolerance: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(mesh, {"target": target, "diffusion": diffusion}, tolerance, petsc_options)
        if self.domain.dim != 2:
            raise InputError("mesh: the cell boundary element method needs triangles")
        self.weight, self.nonlinearity = positive("weight", weight), nonlinearity
        self.method = method and one_of("method", method, METHODS)

    def _solve(self) -> FluxSolution:
        domain, mesh = self.domain, self.domain.mesh
        dx, delta = ufl.dx(mesh, degree=_DEGREE), fem.Constant(mesh, self.weight)
        # The rule of degree 1 is the midpoint.
        a = coefficients.diffusion_matrix(self._data["diffusion"], domain, 1, symmetric=True)
        a = evaluated(a, domain, fem.functionspace(mesh, ("DG", 0, (2, 2))), "diffusion")
        target = shaped("target", self._data["target"], domain, ("DG", 3))
        coefficients.finite("target", target, dx)
        space, constants = crouzeix_raviart(mesh), fem.functionspace(mesh, ("DG", 0))
        g, v = fem.Function(constants, name="source"), fem.Function(space)
        p = fem.Function(space, name="control")
        unit_bubble = bubble(mesh, a)
        w = v + g * unit_bubble
        u, target_flux = w - delta * p, a * ufl.grad(target) + fem.Constant(mesh, (0.0, 0.0))
        broken = fem.functionspace(mesh, basix.ufl.element("RT", "triangle", 1, discontinuous=True))
        bubble_flux = g * evaluated(a * ufl.grad(unit_bubble), domain, broken, "flux")
        # The part of f_d on edges. It vanishes in the paper, but not where a jumps.
        jumps = forms.flux_jumps(space, evaluated(target_flux, domain, broken, "flux"), dx)

        def residuals(F: Expr, dF: Expr) -> list[ufl.Form]:
            return [
                forms.source(constants, g, -ufl.div(target_flux), dF, p, delta, dx),
                forms.cell_boundary(space, v, bubble_flux, a, dx) - jumps,
                forms.reaction_diffusion(space, p, g + F, a, delta, dx) - jumps,
            ]

        edges = Unknowns.interior(domain, space)
        unknowns = [Unknowns(domain, constants), edges, edges]
        system = System(unknowns, [g, v, p], residuals(*self._nonlinearity_at(u)), residuals(0, 0))
        for method in [self.method] if self.method else METHODS:
            iterations, failure = system.solve(method, self.tolerance)
            if failure is None:
                break

        quadratics = fem.functionspace(mesh, ("DG", 2))
        return FluxSolution(
            domain=domain,
            state=evaluated(u, domain, quadratics, "state"),
            potential=evaluated(w, domain, quadratics, "potential"),
            control=p,
            source=g,
            diffusion=a,
            objective=integrate(forms.cost(ufl.grad(u - target), p, a, delta, dx)),
            method=method,
            iterations=iterations,
            failure=failure,
        )

    def _nonlinearity_at(self, u: Expr) -> tuple[Expr, Expr]:
        """F(u) and F′(u)."""
        if self.nonlinearity is None:
            return 0, 0
        variable = ufl.variable(u)
        try:
            value = ufl.as_ufl(self.nonlinearity(variable))
        except Exception as error:
            raise InputError(f"nonlinearity: must map a UFL expression to one: {error}") from error
        return value, ufl.diff(value, variable)

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        return memory.factorised(dim, cells, 400, 0)
