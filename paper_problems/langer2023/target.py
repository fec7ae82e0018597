"""The observation of a target that may jump inside cells, with quadrature rules of its own."""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import langer2023 as forms
from forms.common import square
from meshes import Domain
from meshes.geometry import chunks, volumes
from paper_problems.model import data
from paper_problems.model.bounds import Bounds
from paper_problems.model.cell_functions import cellwise, fill_cells
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import assemble_array

#: A cell with more than this share of the domain gets the dense rule, so that a coarse mesh does
#: not step over a small feature. The number of such cells, and so the cost, is bounded.
_LARGE_SHARE = 1 / 8000
_DEGREE = 4
#: For a NumPy function that is given by region, and so stored at the points of one default rule.
_STORED_DEGREE = 6
_DENSE_DEGREE = {1: 59, 2: 30, 3: 15}
#: So many points are sampled at once, which bounds their memory.
_POINTS_AT_ONCE = 2**19


class _Rule(NamedTuple):
    """A quadrature rule on the reference cell, and the cells that take it."""

    points: NDArray
    weights: NDArray
    cells: NDArray


def _interior_rule(domain: Domain, degree: int, cells: NDArray) -> _Rule:
    """Basix's default rules for tetrahedra have points on the facets, where a target may jump."""
    kinds = basix.QuadratureType
    kind = kinds.xiao_gimbutas if domain.dim > 1 else kinds.gauss_jacobi
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), degree, kind)
    return _Rule(points, weights, cells)


class JumpingTarget:
    """ū on one mesh, cut off at `bounds` if there are any."""

    def __init__(self, datum: Datum, domain: Domain, bounds: Bounds | None = None) -> None:
        self.domain = domain
        sizes = volumes(domain)
        is_large = sizes > _LARGE_SHARE * domain.comm.allreduce(sizes.sum())
        cells = domain.cells_in(None)
        self._rules = [
            _interior_rule(domain, _DEGREE, cells[~is_large]),
            _interior_rule(domain, _DENSE_DEGREE[domain.dim], cells[is_large]),
        ]
        self._remainder: NDArray | float = 0.0
        if bounds is not None or data.is_for_numpy(datum, domain):
            self.expression, remainder = self._project(datum, bounds or Bounds())
            self._remainder = remainder * sizes
        else:
            self.expression = data.shaped("target", datum, domain, _STORED_DEGREE)

    def bilinear(self, space: fem.FunctionSpace) -> ufl.Form:
        return forms.mass(space)

    def linear(self, space: fem.FunctionSpace) -> ufl.Form:
        return sum(forms.load(space, self.expression, dx) for dx in self._measures())

    def squared_misfit(self, state: Expr) -> ufl.Form:
        remainder = cellwise(self.domain, self._remainder / volumes(self.domain)) * ufl.dx
        return sum((square(state - self.expression, dx) for dx in self._measures()), remainder)

    def squared_distances(self, state: fem.Function) -> NDArray:
        """‖u − ū‖² on each owned cell."""
        constants = fem.functionspace(self.domain.mesh, ("DG", 0))
        form = sum(
            forms.squared_indicator(constants, state, self.expression, dx)
            for dx in self._measures()
        )
        cells = self.domain.cell_dofs(constants)[:, 0]
        return np.abs(assemble_array(form)[cells] + self._remainder)

    def _measures(self) -> list[ufl.Measure]:
        mesh = self.domain.mesh
        stored = ufl.algorithms.extract_coefficients(self.expression)
        if any(function.ufl_element().is_quadrature for function in stored):
            return [ufl.dx(mesh, degree=_STORED_DEGREE)]
        numbered = list(enumerate(self._rules))
        dx = ufl.Measure("dx", mesh, subdomain_data=[(n, rule.cells) for n, rule in numbered])
        return [
            dx(n, scheme="custom", metadata={"quadrature_points": x, "quadrature_weights": w})
            for n, (x, w, _) in numbered
        ]

    def _project(self, datum: Datum, bounds: Bounds) -> tuple[fem.Function, NDArray]:
        """The cellwise P1 projection Πū, and the mean of (ū − Πū)² on each cell.

        The state is P1, so these give the load and the indicator without storing any samples.
        """
        domain = self.domain
        projection = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
        remainder = np.zeros(domain.num_owned_cells)
        for points, weights, cells in self._rules:
            weights = weights / weights.sum()
            basis = projection.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
            fit = np.linalg.solve((basis.T * weights) @ basis, basis.T * weights)
            target = data.sampler("target", datum, domain, points)
            limits = [
                (bound.tighter, data.sampler(bound.key, bound.datum, domain, points))
                for bound in bounds.given
            ]
            for part in chunks(len(cells), _POINTS_AT_ONCE // len(points)):
                values = target(cells[part])
                for tighter, limit in limits:
                    values = tighter(values, limit(cells[part]))
                coefficients = values @ fit.T
                fill_cells(projection, cells[part], coefficients)
                remainder[cells[part]] = (values - coefficients @ basis.T) ** 2 @ weights
        projection.x.scatter_forward()
        return projection, remainder
