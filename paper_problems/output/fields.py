"""Gather what is drawn of a distributed field on rank 0. All functions are collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.domain import side_labels
from meshes.facets import INTERIOR
from meshes.geometry import bounding_box, diameters, facet_points
from paper_problems.model import data
from paper_problems.model.formulas import Formula
from paper_problems.model.types import Datum
from paper_problems.output.figures import Cells, Coloured, Dots, Map
from paper_problems.output.raster import Raster

#: The edges of more triangles would merge into one colour.
_MOST_TRIANGLES_WITH_EDGES = 40_000
#: Cuts and samples move by this share of the body or cell, so that they lie on no facet.
_NUDGE = 1e-6


class View:
    """Makes panels of one mesh. A body is cut open at y = `cut`, by default in the middle.

    A plane is gathered as pixels. Intervals and bodies are gathered as their visible cells.
    """

    def __init__(self, domain: Domain, cut: float | None = None) -> None:
        self.domain = domain
        self._raster = Raster(domain) if domain.dim == 2 else None
        self._cut = _cut_level(domain, cut) if domain.dim == 3 else None
        self._cells = _visible_cells(domain, self._cut)

    def panel(
        self,
        title: str,
        datum: Datum | None = None,
        outline: fem.Function | None = None,
        edges: bool = False,
        **style: Any,
    ) -> Cells | Map:
        """A picture of a scalar, or without one of the mesh.

        Args:
            outline: A function of whole numbers. Lines are drawn where it changes.
            edges: Whether to draw the edges of a plane mesh over the values.
            style: Further attributes of the panel.
        """
        if self._raster is None:
            return self._cells_panel(title, datum, outline, style)
        domain = self.domain
        is_too_fine = domain.num_cells > _MOST_TRIANGLES_WITH_EDGES
        if datum is None and is_too_fine:
            title = f"{title}: longest edges"
            datum = data.cellwise(domain, diameters(domain))
            style["is_logarithmic"] = True
        has_edges = (edges or datum is None) and not is_too_fine
        return Map(
            title=title,
            extent=self._raster.extent,
            values=None if datum is None else _image(self._raster, datum),
            outline=None if outline is None else _image(self._raster, outline),
            edges=_gathered(domain, domain.points[domain.cell_nodes]) if has_edges else None,
            **style,
        )

    def restricted[P: Coloured](self, panel: P, cells: NDArray) -> P:
        """The panel, blank outside these cells."""
        if self._raster is None:
            is_inside = _gathered(self.domain, np.isin(self._cells, cells)[:, None])
        else:
            by_pixel = np.isin(self._raster.cells, cells)[self._raster.which]
            is_inside = np.asarray(self._raster.image(by_pixel) == 1)
        if panel.values is None:
            return panel
        return replace(panel, values=np.where(is_inside, panel.values, np.nan))

    def _cells_panel(
        self, title: str, datum: Datum | None, outline: fem.Function | None, style: dict[str, Any]
    ) -> Cells:
        domain = self.domain
        return Cells(
            title=title,
            values=None if datum is None else self._corner_values(datum),
            outline=None if outline is None else self._corner_values(outline),
            corners=_gathered(domain, domain.points[domain.cell_nodes[self._cells]]),
            is_outer=_gathered(domain, side_labels(domain)[self._cells] > INTERIOR),
            cut=self._cut,
            **style,
        )

    def _corner_values(self, datum: Datum) -> NDArray:
        return _gathered(self.domain, _at_corners(self.domain, datum, self._cells))


def _cut_level(domain: Domain, wanted: float | None) -> float:
    low, high = bounding_box(domain)[:, 1]
    level = (low + high) / 2 if wanted is None else wanted
    return level + _NUDGE * (high - low)


def _visible_cells(domain: Domain, cut: float | None) -> NDArray:
    """All owned cells, or those that the cut crosses and those on the boundary behind it."""
    cells = domain.cells_in(None)
    if cut is None:
        return cells
    is_behind = (domain.points[:, 1] > cut)[domain.cell_nodes]
    is_exposed = ~is_behind.all(axis=1)
    is_exposed[domain.boundary[:, 0]] = True
    return cells[is_behind.any(axis=1) & is_exposed]


def gather(title: str, domain: Domain, datum: Datum | None = None, **style: Any) -> Cells | Map:
    """One panel of a `View`."""
    return View(domain).panel(title, datum, **style)


def cuts(title: str, domain: Domain, datum: Datum, point: Sequence[float]) -> list[Map]:
    """The three planes through a point of a body, with the outlines of its regions."""
    return [_cut_panel(title, domain, datum, point, normal) for normal in (2, 1, 0)]


def _cut_panel(
    title: str, domain: Domain, datum: Datum, point: Sequence[float], normal: int
) -> Map:
    raster = Raster(domain, normal, point[normal])
    return Map(
        title=f"{title}, at {'xyz'[normal]} = {point[normal]:.3g}",
        values=_image(raster, datum),
        outline=raster.image(domain.regions[raster.cells][raster.which]),
        extent=raster.extent,
        axes="".join("xyz"[axis] for axis in raster.axes),
        mark=[point[axis] for axis in raster.axes],
    )


def on_facets(title: str, domain: Domain, function: fem.Function, facets: NDArray) -> Cells | Dots:
    """A function on a part of the boundary."""
    in_cells = _at_corners(domain, function, facets[:, 0])
    own_values = np.take_along_axis(in_cells, domain.facet_corners(facets), axis=1)
    corners = _gathered(domain, facet_points(domain, facets))
    values = _gathered(domain, own_values)
    if domain.dim == 3:
        return Cells(title=title, corners=corners, values=values)
    return Dots(title=title, positions=corners.reshape(-1, domain.dim), values=values.ravel())


def _gathered(domain: Domain, array: NDArray) -> NDArray:
    """The rows of all ranks on rank 0, and no rows on the others."""
    return np.concatenate(domain.comm.gather(array) or [array[:0]])


def _at_corners(domain: Domain, datum: Datum, cells: NDArray) -> NDArray:
    """The values just inside each cell's corners, so that a jump along an edge stays sharp."""
    corners = basix.geometry(domain.mesh.basix_cell())
    if _is_lagrange(datum):
        return _dofs(datum, cells) @ _basis(datum, corners).T
    just_inside = corners + _NUDGE * (corners.mean(axis=0) - corners)
    sample = data.sampler("datum", datum, domain, just_inside)
    return sample(cells)


def _image(raster: Raster, datum: Datum) -> NDArray | None:
    """Formulas and Lagrange functions are exact at the pixels. Others are linear in each cell."""
    domain = raster.domain
    datum = data.parsed("datum", datum, domain)
    if isinstance(datum, Formula) or data.is_for_numpy(datum, domain):
        return raster.image(data.sample_scalar("datum", datum, raster.points[None], domain.dim)[0])
    if _is_lagrange(datum):
        coefficients = _dofs(datum, raster.cells)
        basis = _basis(datum, raster.weights[:, 1:])
    else:
        coefficients = _at_corners(domain, datum, raster.cells)
        basis = raster.weights
    return raster.image(np.einsum("pd,pd->p", coefficients[raster.which], basis))


def _is_lagrange(datum: Datum) -> bool:
    return isinstance(datum, fem.Function) and datum.ufl_element().family_name == "P"


def _dofs(function: fem.Function, cells: NDArray) -> NDArray:
    return function.x.array[function.function_space.dofmap.list[cells]]


def _basis(function: fem.Function, points: NDArray) -> NDArray:
    """The basis functions at points of the reference cell, with the axes (point, dof)."""
    element = function.function_space.element.basix_element
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
