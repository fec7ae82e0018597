"""Render a body or a piece of its surface with VTK, in the drawing process."""

from functools import cache
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from paper_problems.output.figures import Cells

#: The direction from a body to the camera. It faces the cut, which is normal to y.
_VIEWPOINT = np.array([0.5, -1.6, 0.6])
#: Outlines are moved towards the camera by this much, or the cut's face would hide them.
_OUTLINE_SHIFT = (0, -2e-3, 0)


def rendered(panel: Cells, scale: Any, edge_colour: str) -> NDArray:
    """A picture of a body as pixels, with a colour `scale` if it has values."""
    # VTK works in single precision, so positions and values are scaled to the unit interval.
    low = panel.corners.min(axis=(0, 1))
    size = np.ptp(panel.corners, axis=(0, 1)).max()
    corners = (panel.corners - low) / size
    arrays = {}
    if panel.values is not None:
        arrays["value"] = (panel.values - scale.norm.vmin) / (scale.norm.vmax - scale.norm.vmin)
    if panel.outline is not None:
        arrays["outline"] = np.abs(panel.outline)

    plotter = _plotter()
    plotter.clear_actors()
    if panel.cut is None:
        pieces = [_grid(corners, arrays, ...)]
        viewpoint = _viewpoint_facing(corners.reshape(-1, 3))
    else:
        assert panel.is_outer is not None
        cut = (panel.cut - low[1]) / size
        pieces = [_surface_behind(cut, corners, arrays, panel.is_outer)]
        viewpoint = _VIEWPOINT
        if (face := _cut_face(cut, corners, arrays)) is not None:
            pieces.append(face)
            if panel.outline is not None:
                _add_outline(plotter, face)

    style = _style(panel, scale, edge_colour)
    for piece in pieces:
        if piece.n_cells:
            plotter.add_mesh(piece, ambient=0.55, diffuse=0.55, show_scalar_bar=False, **style)
    plotter.view_vector(viewpoint, viewup=(0, 0, 1))
    plotter.camera.zoom(1.05)
    plotter.render()
    return plotter.screenshot(return_img=True)


def _style(panel: Cells, scale: Any, edge_colour: str) -> dict[str, Any]:
    if panel.values is None:
        return {"color": "#DCEAF4", "show_edges": True, "edge_color": edge_colour}
    return {"scalars": "value", "cmap": scale.cmap, "nan_color": "#EEEEEE", "clim": (0, 1)}


def _viewpoint_facing(points: NDArray) -> NDArray:
    """Look at a piece of surface along the normal of its best plane, and a little from the side."""
    _, _, principal_axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    normal = principal_axes[2]
    if normal @ _VIEWPOINT < 0:
        normal = -normal
    return 0.3 * _VIEWPOINT + normal


def _surface_behind(
    cut: float, corners: NDArray, arrays: dict[str, NDArray], is_outer: NDArray
) -> Any:
    """The tetrahedra's facets on the boundary, as far as they lie beyond y = `cut`."""
    cells, opposite_corners = np.nonzero(is_outer)
    facet_corners = (opposite_corners[:, None] + [1, 2, 3]) % 4
    surface = _grid(corners, arrays, (cells[:, None], facet_corners))
    return surface.clip("y", origin=(0, cut, 0), invert=False)


def _cut_face(cut: float, corners: NDArray, arrays: dict[str, NDArray]) -> Any:
    """The section of the tetrahedra with the plane y = `cut`, or None if it misses them."""
    crossed = _grid(corners, arrays, corners[..., 1].min(axis=1) < cut)
    if crossed.n_cells == 0:
        return None
    if "outline" in arrays:
        crossed["outline"] = _continuous(crossed["outline"], crossed.points)
    return crossed.slice("y", origin=(0, cut, 0))


def _continuous(marks: NDArray, points: NDArray) -> NDArray:
    """Give points that coincide their largest mark. A contour has gaps where its function jumps."""
    _, vertex_of = np.unique(points, axis=0, return_inverse=True)
    largest = np.zeros(len(points))
    np.maximum.at(largest, vertex_of, marks)
    return largest[vertex_of]


def _grid(corners: NDArray, arrays: dict[str, NDArray], chosen: Any) -> Any:
    """Separate simplices, from an index into the axes (cell, corner)."""
    count, width, _ = corners[chosen].shape
    shape = pyvista.CellType.TETRA if width == 4 else pyvista.CellType.TRIANGLE
    cells = {shape: np.arange(count * width).reshape(count, width)}
    grid = pyvista.UnstructuredGrid(cells, corners[chosen].reshape(-1, 3))
    if count:
        for name, values in arrays.items():
            grid.point_data[name] = values[chosen].ravel()
    return grid


def _add_outline(plotter: Any, face: Any) -> None:
    lines = face.contour([0.5], scalars="outline")
    if lines.n_points:
        plotter.add_mesh(lines.translate(_OUTLINE_SHIFT), color="black", line_width=2)


@cache
def _plotter() -> Any:
    """All panels share one window, since opening it takes longer than drawing in it."""
    plotter = pyvista.Plotter(off_screen=True, window_size=(540, 480))
    plotter.add_axes(viewport=(0, 0, 0.22, 0.22))
    return plotter
