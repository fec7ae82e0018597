"""Render a body or a piece of its surface with VTK, in the drawing process."""

from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from paper_problems.report.figures import Cells


def rendered(panel: Cells, scale: Any, edges: str) -> NDArray:
    """A picture of a body as pixels, with a colour `scale` if it has values."""
    count, corners, _ = panel.corners.shape
    shape = pyvista.CellType.TETRA if corners == 4 else pyvista.CellType.TRIANGLE
    points = panel.corners.reshape(-1, 3) - panel.corners.min(axis=(0, 1))  # VTK has few digits
    grid = pyvista.UnstructuredGrid(
        {shape: np.arange(len(points)).reshape(count, -1)}, points / points.max()
    )
    plotter, towards = _plotter(), np.array([0.5, -1.6, 0.6])
    if panel.values is None:
        plotter.add_mesh(grid, color="#DCEAF4", show_edges=True, edge_color=edges, ambient=0.3)
    else:
        grid["value"] = (panel.values.ravel() - scale.norm.vmin) / (
            scale.norm.vmax - scale.norm.vmin
        )
        if panel.outline is not None:
            grid["outline"] = np.abs(panel.outline.ravel())
        if panel.cut is not None:
            level = (panel.cut - panel.corners[..., 1].min()) / points.max()
            grid, face = grid.clip("y", (0, level, 0), invert=False), grid.slice("y", (0, level, 0))
            if (
                panel.outline is not None
                and face.n_points
                and (lines := face.contour([0.5], "outline")).n_points
            ):
                plotter.add_mesh(lines.translate((0, -2e-3, 0)), color="black", line_width=2)
        else:  # look at the piece of surface from across its narrowest extent
            narrowest = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][2]
            towards = 0.3 * towards + narrowest * np.sign(narrowest @ towards or 1)
        plotter.add_mesh(
            grid,
            scalars="value",
            cmap=scale.cmap,
            nan_color="#EEEEEE",
            clim=(0, 1),
            ambient=0.35,
            diffuse=0.7,
            show_scalar_bar=False,
        )
    plotter.view_vector(towards, viewup=(0, 0, 1))
    plotter.camera.zoom(1.05)
    plotter.render()
    return plotter.screenshot(return_img=True)


_window: list[Any] = []


def _plotter() -> Any:
    """One for all panels, since opening it takes longest."""
    if not _window:
        _window.append(pyvista.Plotter(off_screen=True, window_size=(540, 480)))
        _window[0].add_axes(viewport=(0, 0, 0.22, 0.22))
    _window[0].clear_actors()
    return _window[0]
