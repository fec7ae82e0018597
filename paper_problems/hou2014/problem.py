"""`ControlConstrained`: track a state and its flux with a bounded control."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import hou2014 as forms
from meshes import Domain
from paper_problems import coefficients, memory
from paper_problems.bounds import BoundedSolution, newton_method, nodal_bounds, progress_of
from paper_problems.data import Datum
from paper_problems.errors import InputError, one_of, positive
from paper_problems.hou2014 import METHODS, SCHEMES
from paper_problems.hou2014.projected_gradient import solve_by_projected_gradient
from paper_problems.problem import Problem
from paper_problems.solvers.active_set import Newton
from paper_problems.solvers.assembly import Unknowns, integrate
from paper_problems.solvers.blocks import join, merged, product, scaled, split
from paper_problems.solvers.bounded import BoundedProblem, Clipping
from paper_problems.solvers.linear import LinearSolver, factorisation

_PREFIX = "control_constrained_"
_DEGREE = {2: 10, 3: 6}


@dataclass(kw_only=True, eq=False)
class MixedSolution(BoundedSolution):
    """The paper's y, p, z and q are `state`, `flux`, `adjoint` and `adjoint_flux`."""

    flux: fem.Function
    adjoint_flux: fem.Function


class ControlConstrained(Problem[MixedSolution]):
    """Minimise ½‖p − flux_target‖² + ½‖y − target‖² + (weight/2)‖u‖² over lower ≤ u ≤ upper,
    subject to div p + reaction y = source + u, p = −diffusion ∇y, and y = 0 on the boundary.

    Args:
        mesh: Triangles or tetrahedra.
        flux_target: A vector. Without it the flux is not tracked.
        diffusion: A positive scalar, or a symmetric positive definite matrix.
        lower, upper: Absent by default. They hold at each cell's vertices.
        scheme: `variational` is the inequality (2.33), which minimises the cost. `clipped` cuts
            −z/ν off at the vertices, and gives the paper's table.
        method: `fieldsplit` or `direct` for Newton steps, or the paper's `projected-gradient`.
        tolerance: For the optimality condition, relative to u.
        petsc_options: Options with the prefix `control_constrained_`.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        target: Datum,
        *,
        weight: float,
        flux_target: Datum = None,
        source: Datum = 0,
        diffusion: Datum = 1,
        reaction: Datum = 0,
        lower: Datum = None,
        upper: Datum = None,
        scheme: str = "variational",
        method: str | None = None,
        tolerance: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        data = {"target": target, "flux_target": flux_target, "source": source}
        data |= {"diffusion": diffusion, "reaction": reaction, "lower": lower, "upper": upper}
        super().__init__(mesh, data, tolerance, petsc_options)
        if self.domain.dim == 1:
            raise InputError("mesh: Raviart-Thomas elements need triangles or tetrahedra")
        self.weight = positive("weight", weight)
        self.scheme = one_of("scheme", scheme, SCHEMES)
        self.method = method and one_of("method", method, METHODS)

    def _solve(self) -> MixedSolution:
        domain, degree = self.domain, _DEGREE[self.domain.dim]
        fluxes, scalars = (Unknowns(domain, space) for space in forms.spaces(domain.mesh))
        target = coefficients.field("target", self._data["target"], domain, degree)
        flux_target = self._data["flux_target"]
        if flux_target is not None:
            shape = (domain.dim,)
            flux_target = coefficients.field("flux_target", flux_target, domain, degree, shape)

        problem = self._assemble(fluxes, scalars, target, flux_target)
        if self.method == "projected-gradient":
            optimum = solve_by_projected_gradient(problem, self.weight, self.tolerance, _PREFIX)
        else:
            method = newton_method(self, self.method)
            optimum = Newton(problem, method, _PREFIX).solve(self.weight, self.tolerance)
        state, adjoint = problem.state_and_adjoint(optimum.control)

        def functions(vector: PETSc.Vec, flux_name: str, name: str) -> tuple[fem.Function, ...]:
            flux, scalar = fluxes.zeros(), scalars.zeros()
            split(vector, flux, scalar)
            return fluxes.function(flux, flux_name), scalars.function(scalar, name)

        p, y = functions(state, "flux", "state")
        q, z = functions(-adjoint, "adjoint_flux", "adjoint")  # the signs of (2.31) and (2.32)
        u, dx = scalars.function(optimum.control, "control"), ufl.dx(domain.mesh, degree=degree)
        cost = forms.half_square(y - target, dx)
        if flux_target is not None:
            cost += forms.half_square(p - flux_target, dx)
        return MixedSolution(
            domain=domain,
            state=y,
            flux=p,
            control=u,
            adjoint=z,
            adjoint_flux=q,
            objective=integrate(cost) + self.weight * integrate(forms.half_square(u, dx)),
            optimality=problem.optimality(optimum.control, adjoint, self.weight),
            **progress_of(optimum),
        )

    def _assemble(
        self, fluxes: Unknowns, scalars: Unknowns, target: Expr, flux_target: Expr | None
    ) -> BoundedProblem:
        """(2.29) and (2.30), the second negated so that the matrix is symmetric."""
        domain, data, degree = self.domain, self._data, _DEGREE[self.domain.dim]
        diffusion = coefficients.diffusion_matrix(data["diffusion"], domain, degree, symmetric=True)
        reaction = coefficients.non_negative("reaction", data["reaction"], domain, degree)
        source = coefficients.field("source", data["source"], domain, degree)
        lower, upper = nodal_bounds(data["lower"], data["upper"], domain, scalars)
        V, W, dx = fluxes.space, scalars.space, ufl.dx(domain.mesh, degree=degree)

        resistance, flux_mass = fluxes.matrices([forms.resistance(V, diffusion, dx), forms.mass(V)])
        sink, mass = scalars.matrices([-forms.reaction(W, reaction, dx), forms.mass(W)])
        divergence = scalars.matrix(-forms.divergence(W, V), fluxes)
        gradient = divergence.copy().transpose()
        operator = merged([[resistance, gradient], [divergence, sink]])
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if flux_target is None:
            flux_mass.zeroEntries()
            flux_load = fluxes.zeros()
        else:
            flux_load = fluxes.vector(forms.load(V, flux_target, dx))
        factors = factorisation(domain.dim, symmetric=True)
        coupling = merged([[scaled(0, gradient)], [scaled(-1, mass)]])
        return BoundedProblem(
            operator=operator,
            load=join(fluxes.zeros(), -scalars.vector(forms.load(W, source, dx))),
            coupling=coupling,
            observation=merged([[flux_mass, None], [None, mass]]),
            observed=join(flux_load, scalars.vector(forms.load(W, target, dx))),
            mass=mass,
            lower=lower,
            upper=upper,
            solver=LinearSolver(operator, _PREFIX + "state_", factors),
            cells=domain.cell_dofs(W),
            clipping=_clipping(coupling, mass, domain.dim) if self.scheme == "clipped" else None,
        )

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        constants = (2600, 9000) if settings.get("method") == "direct" else (900, 2500)
        return memory.factorised(dim, cells, *constants)


def _clipping(coupling: PETSc.Mat, mass: PETSc.Mat, dim: int) -> Clipping:
    """On a simplex, lump(M)⁻¹M = (I + 11ᵀ)/(n + 2) has the inverse (n + 2) I − 11ᵀ."""
    inverse, lumped = mass.copy(), mass.getRowSum()
    inverse.diagonalScale(L=-(dim + 2) / lumped)
    inverse.shift(dim + 3)
    inverse.diagonalScale(L=1 / lumped)
    return Clipping(inverse.matMult(coupling.copy().transpose()), partial(product, inverse))
