"""`SourceRecovery`: find a light source inside a body from the light at its surface."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import gong2008 as forms
from meshes import Domain
from meshes.domain import Selection
from paper_problems import coefficients
from paper_problems.bounds import BoundedSolution, nodal_bounds, progress_of
from paper_problems.data import Datum, fill_cells, region_cells, shaped
from paper_problems.errors import InputError, one_of, positive
from paper_problems.problem import Problem
from paper_problems.solvers.active_set import solve_by_newton
from paper_problems.solvers.assembly import Unknowns, integrate, on_any_rank
from paper_problems.solvers.bounded import BoundedProblem
from paper_problems.solvers.linear import LU, LinearSolver

_PREFIX = "source_recovery_"
_DEGREE = 6


class SourceRecovery(Problem[BoundedSolution]):
    """Minimise ½‖y − measured‖² on the boundary + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject
    to −div(diffusion ∇y) + absorption y = source + u and (diffusion ∇y)·n = flux.

    Args:
        measured, flux: The paper's g₁ and g₂. `flux` is zero if left out.
        outgoing, incoming: Instead of those two, the measured outgoing flux g and the incoming
            light g⁻ (zero if left out), under the Robin condition y + 2 (diffusion ∇y)·n = g⁻.
        boundary: The names of the boundary parts that are measured; all by default. On the
            others, `flux` or the Robin condition holds.
        diffusion: A positive scalar or a positive definite matrix, which may be nonsymmetric.
        region: Where u may be non-zero: region names, or a datum that is positive at the
            midpoints of those cells. Everywhere by default.
        lower, upper: Absent by default. The paper has `lower=0`.
        control_space: `P0`, or `P1`, which is continuous within the region.
        method: `fieldsplit` or `direct`, for the Newton steps.
        tolerance: For the optimality condition, relative to u.
        petsc_options: Options with the prefix `source_recovery_`.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        measured: Datum = None,
        *,
        weight: float,
        flux: Datum = None,
        outgoing: Datum = None,
        incoming: Datum = None,
        boundary: Selection | None = None,
        source: Datum = 0,
        diffusion: Datum = 1,
        absorption: Datum = 0,
        region: Selection | Datum = None,
        lower: Datum = None,
        upper: Datum = None,
        control_space: str = "P0",
        method: str | None = None,
        tolerance: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        is_cauchy = measured is not None and outgoing is None and incoming is None
        if not (is_cauchy or (outgoing is not None and measured is None and flux is None)):
            raise InputError("give either measured (with flux), or outgoing (with incoming)")
        data = {"measured": measured, "flux": flux, "outgoing": outgoing, "incoming": incoming}
        data |= {"source": source, "diffusion": diffusion, "absorption": absorption}
        data |= {"region": region, "lower": lower, "upper": upper}
        super().__init__(mesh, data, tolerance, petsc_options)
        self.weight, self.boundary = positive("weight", weight), boundary
        self.control_space = one_of("control_space", control_space, ("P0", "P1"))
        self.method = method and one_of("method", method, ("fieldsplit", "direct"))

    def _solve(self) -> BoundedSolution:
        domain, mesh, data = self.domain, self.domain.mesh, self._data
        cells = region_cells(data["region"], domain)
        states = Unknowns(domain, fem.functionspace(mesh, ("Lagrange", 1)))
        controls = self._controls(cells)
        dx_region = ufl.Measure("dx", mesh, subdomain_data=[(1, cells)])(1)
        ds_measured, ds_dark = self._boundary_measures()
        operator, load, measured = self._state_equation(states.space, ds_measured, ds_dark)

        matrix = states.matrix(operator)
        problem = BoundedProblem(
            matrix,
            states.vector(load),
            states.matrix(forms.pairing(states.space, controls.space, dx_region), controls),
            states.matrix(forms.pairing(states.space, states.space, ds_measured)),
            states.vector(forms.load(states.space, measured, ds_measured)),
            controls.matrix(forms.pairing(controls.space, controls.space, dx_region)),
            self.weight,
            *nodal_bounds(data["lower"], data["upper"], domain, controls),
            LinearSolver(matrix, _PREFIX + "state_", LU),
            np.arange(len(controls.owned))[:, None] if self.control_space == "P0" else None,
        )
        optimum = solve_by_newton(problem, self.method, self.tolerance, _PREFIX)
        state, adjoint = problem.state_and_adjoint(optimum.control)

        y, u = states.function(state, "state"), controls.function(optimum.control, "control")
        weight = fem.Constant(mesh, self.weight)
        return BoundedSolution(
            domain=domain,
            state=y,
            control=u
            if data["region"] is None or self.control_space == "P0"
            else _cut_off(u, cells),
            adjoint=states.function(adjoint, "adjoint"),
            objective=integrate(forms.cost(y, u, measured, weight, ds_measured, dx_region)),
            optimality=problem.optimality(optimum.control, adjoint),
            **progress_of(optimum),
        )

    def _state_equation(
        self, space: fem.FunctionSpace, ds_measured: ufl.Measure, ds_dark: ufl.Measure
    ) -> tuple[ufl.Form, ufl.Form, Expr]:
        """Its two sides, and g₁."""
        domain, data, dx = self.domain, self._data, ufl.dx(self.domain.mesh, degree=_DEGREE)
        diffusion = coefficients.diffusion_matrix(
            data["diffusion"], domain, _DEGREE, symmetric=False
        )
        absorption = coefficients.non_negative("absorption", data["absorption"], domain, _DEGREE)
        operator = forms.diffusion_absorption(space, diffusion, absorption, dx)
        load = forms.load(space, coefficients.field("source", data["source"], domain, _DEGREE), dx)
        loss = absorption * dx

        if data["outgoing"] is None:
            measured = self._on_boundary("measured", ds_measured)
            for ds in (ds_measured, ds_dark):
                load += forms.load(space, self._on_boundary("flux", ds), ds)
        else:
            outgoing = self._on_boundary("outgoing", ds_measured)
            measured = self._on_boundary("incoming", ds_measured) + 2 * outgoing
            load += forms.load(space, -outgoing, ds_measured)
            load += forms.load(space, self._on_boundary("incoming", ds_dark) / 2, ds_dark)
            operator += 0.5 * forms.pairing(space, space, ds_dark)
            loss += 1 * ds_dark
        if integrate(loss) == 0:
            raise InputError(
                "absorption: is zero everywhere, so the flux does not determine the state; "
                "make it positive somewhere"
            )
        return operator, load, measured

    def _on_boundary(self, key: str, ds: ufl.Measure) -> Expr:
        datum = 0 if self._data[key] is None else self._data[key]
        return coefficients.finite(key, shaped(key, datum, self.domain, ("DG", 2)), ds)

    def _boundary_measures(self) -> tuple[ufl.Measure, ufl.Measure]:
        """Over the measured part, and over the rest."""
        domain = self.domain
        measured, facets = domain.facets_in(self.boundary), domain.facets_in(None)
        if domain.comm.allreduce(len(measured)) == 0:
            raise InputError(f"boundary: '{self.boundary}' has no facet")
        key = np.array([domain.dim + 1, 1], np.int64)
        dark = facets[~np.isin(facets @ key, measured @ key)]
        parts = [(1, measured.ravel()), (2, dark.ravel())]
        ds = ufl.Measure("ds", domain.mesh, subdomain_data=parts)
        return ds(1, degree=_DEGREE), ds(2, degree=_DEGREE)

    def _controls(self, cells: NDArray) -> Unknowns:
        element = ("DG", 0) if self.control_space == "P0" else ("Lagrange", 1)
        space = fem.functionspace(self.domain.mesh, element)
        return Unknowns(
            self.domain, space, np.flatnonzero(~on_any_rank(space, space.dofmap.list[cells]))
        )


def _cut_off(control: fem.Function, cells: NDArray) -> fem.Function:
    """χ_U u, which jumps to zero at the region's edge."""
    space = control.function_space
    result = fem.Function(fem.functionspace(space.mesh, ("DG", 1)), name=control.name)
    fill_cells(result, cells, control.x.array[space.dofmap.list[cells]])
    result.x.scatter_forward()
    return result
