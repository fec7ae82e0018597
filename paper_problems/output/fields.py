"""Gather what is drawn of a distributed field on rank 0. All functions are collective."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.distribution import side_labels
from meshes.domain import INTERIOR
from meshes.geometry import bounding_box, diameters, facet_points
from paper_problems.model import data
from paper_problems.model.formulas import Formula
from paper_problems.model.types import Datum
from paper_problems.output.figures import Cells, Dots, Map
from paper_problems.output.raster import Raster

#: The edges of more triangles would merge into one colour.
_MOST_EDGED = 40_000


class View:
    """Makes panels of one mesh. A body is cut open at y = `cut`, by default in the middle."""

    def __init__(self, domain: Domain, cut: float | None = None) -> None:
        self.domain, self.cells, self.cut = domain, domain.cells_in(None), None
        if domain.dim == 2:
            self.raster = Raster(domain)
        if domain.dim == 3:
            low, high = bounding_box(domain)[:, 1]
            self.cut = ((low + high) / 2 if cut is None else cut) + 1e-6 * (
                high - low
            )  # off any facet
            is_behind = (domain.points[:, 1] > self.cut)[domain.cell_nodes]
            is_exposed = ~is_behind.all(axis=1)
            is_exposed[domain.boundary[:, 0]] = True
            self.cells = self.cells[is_behind.any(axis=1) & is_exposed]

    def panel(
        self,
        title: str,
        datum: Datum | None = None,
        outline: fem.Function | None = None,
        edges: bool = False,
        **style: Any,
    ) -> Cells | Map:
        """A picture of a scalar, or of the mesh. Lines part the whole numbers of `outline`."""
        domain = self.domain
        if domain.dim != 2:
            values, lines = (
                None if d is None else _gathered(domain, _at_corners(domain, d, self.cells))
                for d in (datum, outline)
            )
            corners = _gathered(domain, domain.points[domain.cell_nodes[self.cells]])
            is_outer = _gathered(domain, side_labels(domain)[self.cells] > INTERIOR)
            style |= {"outline": lines, "cut": self.cut, "is_outer": is_outer}
            return Cells(title=title, corners=corners, values=values, **style)
        if datum is None and domain.num_cells > _MOST_EDGED:
            title, datum = f"{title}: longest edges", data.cellwise(domain, diameters(domain))
            style["is_logarithmic"] = True
        found = Map(title=title, extent=self.raster.extent, **style)
        found.values, found.outline = (
            None if d is None else _image(self.raster, d) for d in (datum, outline)
        )
        if (edges or datum is None) and domain.num_cells <= _MOST_EDGED:
            found.edges = _gathered(domain, domain.points[domain.cell_nodes])
        return found

    def restrict(self, panel: Cells | Map, cells: NDArray) -> None:
        """Blank a panel's values outside these cells."""
        if isinstance(panel, Map):
            is_inside = self.raster.image(np.isin(self.raster.cells, cells)[self.raster.which])
        else:
            is_inside = _gathered(self.domain, np.isin(self.cells, cells)[:, None])
        if panel.values is not None:
            panel.values = np.where(is_inside == 1, panel.values, np.nan)


def gather(title: str, domain: Domain, datum: Datum | None = None, **style: Any) -> Cells | Map:
    """One panel of a `View`."""
    return View(domain).panel(title, datum, **style)


def cuts(title: str, domain: Domain, datum: Datum, point: Sequence[float]) -> list[Map]:
    """The three planes through a point of a body, with the outlines of its regions."""
    found = []
    for normal in (2, 1, 0):
        raster = Raster(domain, normal, point[normal])
        found.append(
            Map(
                title=f"{title}, at {'xyz'[normal]} = {point[normal]:.3g}",
                values=_image(raster, datum),
                outline=raster.image(domain.regions[raster.cells][raster.which]),
                extent=raster.extent,
                axes="".join("xyz"[axis] for axis in raster.axes),
                mark=[point[axis] for axis in raster.axes],
            )
        )
    return found


def on_facets(title: str, domain: Domain, function: fem.Function, facets: NDArray) -> Cells | Dots:
    """A function on a part of the boundary."""
    values = np.take_along_axis(
        _at_corners(domain, function, facets[:, 0]), domain.facet_corners(facets), 1
    )
    corners, values = _gathered(domain, facet_points(domain, facets)), _gathered(domain, values)
    if domain.dim == 3:
        return Cells(title=title, corners=corners, values=values)
    return Dots(title=title, positions=corners.reshape(-1, domain.dim), values=values.ravel())


def _gathered(domain: Domain, array: NDArray) -> NDArray:
    return np.concatenate(domain.comm.gather(array) or [array[:0]])


def _at_corners(domain: Domain, datum: Datum, cells: NDArray) -> NDArray:
    """The values just inside each cell's corners, so that a jump along an edge stays sharp."""
    corners = basix.geometry(domain.mesh.basix_cell())
    if _is_lagrange(datum):
        return _dofs(datum, cells) @ _basis(datum, corners).T
    return data.sampler("datum", datum, domain, corners + 1e-6 * (corners.mean(axis=0) - corners))(
        cells
    )


def _image(raster: Raster, datum: Datum) -> NDArray | None:
    domain, datum = raster.domain, data.parsed("datum", datum, raster.domain)
    if isinstance(datum, Formula) or data.is_for_numpy(datum, domain):
        return raster.image(data.sample_scalar("datum", datum, raster.points[None], domain.dim)[0])
    if _is_lagrange(datum):
        values, weights = _dofs(datum, raster.cells), _basis(datum, raster.weights[:, 1:])
    else:
        values, weights = _at_corners(domain, datum, raster.cells), raster.weights
    return raster.image(np.einsum("pd,pd->p", values[raster.which], weights))


def _is_lagrange(datum: Datum) -> bool:
    return isinstance(datum, fem.Function) and datum.ufl_element().family_name == "P"


def _dofs(function: fem.Function, cells: NDArray) -> NDArray:
    return function.x.array[function.function_space.dofmap.list[cells]]


def _basis(function: fem.Function, points: NDArray) -> NDArray:
    return function.function_space.element.basix_element.tabulate(0, np.ascontiguousarray(points))[
        0, :, :, 0
    ]
