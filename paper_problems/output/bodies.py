"""Render a body or a piece of its surface with VTK, in the drawing process."""

from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from paper_problems.output.figures import Cells


def rendered(panel: Cells, scale: Any, edges: str) -> NDArray:
    """A picture of a body as pixels, with a colour `scale` if it has values."""
    low, size = panel.corners.min(axis=(0, 1)), np.ptp(panel.corners, axis=(0, 1)).max()
    corners, arrays = (panel.corners - low) / size, {}  # VTK has few digits
    if panel.values is not None:
        arrays["value"] = (panel.values - scale.norm.vmin) / (scale.norm.vmax - scale.norm.vmin)
    if panel.outline is not None:
        arrays["outline"] = np.abs(panel.outline)
    plotter, towards = _plotter(), np.array([0.5, -1.6, 0.6])
    if panel.cut is None:  # look at the piece of surface from across its narrowest extent
        points, pieces = corners.reshape(-1, 3), [_grid(corners, arrays, ...)]
        narrowest = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][2]
        towards = 0.3 * towards + narrowest * np.sign(narrowest @ towards or 1)
    else:
        assert panel.is_outer is not None
        origin, (cells, opposite) = (0, (panel.cut - low[1]) / size, 0), np.nonzero(panel.is_outer)
        facets = cells[:, None], (opposite[:, None] + [1, 2, 3]) % 4
        face = _grid(corners, arrays, corners[..., 1].min(axis=1) < origin[1])
        surface = _grid(corners, arrays, facets).clip("y", origin=origin, invert=False)
        pieces = [surface, face.slice("y", origin=origin)] if face.n_cells else [surface]
        if panel.outline is not None and face.n_cells:
            _add_outline(plotter, pieces[1])
    style: dict[str, Any] = {"color": "#DCEAF4", "show_edges": True, "edge_color": edges}
    if panel.values is not None:
        style = {"scalars": "value", "cmap": scale.cmap, "nan_color": "#EEEEEE", "clim": (0, 1)}
    for piece in pieces:
        if piece.n_cells:
            plotter.add_mesh(piece, ambient=0.55, diffuse=0.55, show_scalar_bar=False, **style)
    plotter.view_vector(towards, viewup=(0, 0, 1))
    plotter.camera.zoom(1.05)
    plotter.render()
    return plotter.screenshot(return_img=True)


def _grid(corners: NDArray, arrays: dict[str, NDArray], chosen: Any) -> Any:
    """Separate simplices, from an index into the axes (cell, corner)."""
    count, width, _ = corners[chosen].shape
    shape = pyvista.CellType.TETRA if width == 4 else pyvista.CellType.TRIANGLE
    cells = {shape: np.arange(count * width).reshape(count, width)}
    grid = pyvista.UnstructuredGrid(cells, corners[chosen].reshape(-1, 3))
    for name, values in arrays.items() if count else ():
        grid.point_data[name] = values[chosen].ravel()
    return grid


def _add_outline(plotter: Any, face: Any) -> None:
    if face.n_points and (lines := face.contour([0.5], scalars="outline")).n_points:
        plotter.add_mesh(lines.translate((0, -2e-3, 0)), color="black", line_width=2)


_window: list[Any] = []


def _plotter() -> Any:
    """One for all panels, since opening it takes longest."""
    if not _window:
        _window.append(pyvista.Plotter(off_screen=True, window_size=(540, 480)))
        _window[0].add_axes(viewport=(0, 0, 0.22, 0.22))
    _window[0].clear_actors()
    return _window[0]
