"""The optimum of `FluxControl`, and its flux through the boundary of a region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from forms.crouzeix_raviart import crouzeix_raviart
from meshes import Domain
from meshes.parallel import multiplicity
from paper_problems.core.solution import Solution
from paper_problems.model.places import cell_measure, facet_measure, region_cells
from paper_problems.model.types import Place
from paper_problems.solvers.assembly import integrate

#: The summary gives the flux of at most so many regions, since each costs an assembly.
_MOST_REGIONS = 20


@dataclass(kw_only=True, eq=False, repr=False)
class FluxSolution(Solution):
    """The optimum of `FluxControl`.

    Its `state` is the paper's u, and its `control` the paper's p. With `cell-boundary`, u has its
    bubble and is broken P2.

    Attributes:
        potential: w = u + δp.
        source: The paper's g, by cell. With `cell-boundary`, the flux of w balances it exactly.
        diffusion: a, as a piecewise constant matrix.
    """

    control: fem.Function
    potential: fem.Function
    source: fem.Function
    diffusion: fem.Function
    #: The cell means of F(u) − p, taken during the solve, since F may hold a Constant that changes.
    _divergence: fem.Function

    @property
    def dofs(self) -> int:
        """The size of the control's space: the edges, or with `lagrange` the vertices."""
        return self.control.function_space.dofmap.index_map.size_global

    def flux(self, region: Place | None = None) -> float:
        """Integrate the flux a∇u·n over the boundary of a region. Collective.

        `cell-boundary` takes it from inside. `lagrange` integrates div(a∇u) = F(u) − p over the
        region instead, which is one order better than its own a∇u. A part inside the region that
        has a condition counts as its boundary too.

        Args:
            region: Names, or a comparison such as "x < 0.5". By default the whole domain.

        Returns:
            The integral, with n pointing out of the region.

        Raises:
            InputError: If the mesh has no such region.
        """
        if self.discretisation == "cell-boundary":
            return boundary_flux(self.domain, self.diffusion * ufl.grad(self.state), region)
        cells = region_cells("region", region, self.domain)
        return integrate(self._divergence * cell_measure(self.domain, cells)(degree=0))

    def details(self) -> dict[str, Any]:
        names = _one_name_per_region(self.domain)[:_MOST_REGIONS]
        region_flux = {name: self.flux(name) for name in names}
        return super().details() | {"flux": self.flux(), "region_flux": region_flux}


def _one_name_per_region(domain: Domain) -> list[str]:
    """A region that has a name is also listed under its number. The name is preferred."""
    labels = domain.region_names
    numbers_first = sorted(labels, key=str.isdigit, reverse=True)
    name_by_labels = {labels[name]: name for name in numbers_first}
    return list(name_by_labels.values())


def boundary_flux(domain: Domain, flux: Expr, region: Place | None) -> float:
    """The outflow of a field on triangles from a region, taken from inside it."""
    cells = region_cells("region", region, domain)
    # The dofs of Crouzeix-Raviart number the edges. An edge lies on the region's boundary if only
    # one of the region's cells has it.
    dofmap = crouzeix_raviart(domain.mesh).dofmap
    edges = dofmap.list[cells]
    is_on_boundary = multiplicity(dofmap.index_map, edges)[edges] == 1
    rows, local_edges = np.nonzero(is_on_boundary)
    facets = np.column_stack([cells[rows], local_edges])
    return integrate(forms.outflow(flux, facet_measure(domain, facets)))
