"""Draw figures, in a child process: without OpenGL, VTK ends its process instead of raising."""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from paper_problems.report.figures import Field, Figure, Plot
from paper_problems.report.files import replacing

log = logging.getLogger(__name__)

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<"


def draw(figures: Mapping[str, Figure], folder: Path) -> list[str]:
    """Write NAME.png for each figure, and return the names of the files that could be drawn."""
    files = {folder / f"{name}.png": figure for name, figure in figures.items()}
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps(files),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    drawn = [path.name for path in files if path.name in child.stdout.decode().split()]
    if len(drawn) < len(files):
        cause = (child.stderr.decode(errors="replace").strip().splitlines() or ["no message"])[-1]
        log.warning(
            "a picture could not be drawn (%s). The numbers are saved. Without a display, VTK "
            "needs OSMesa or EGL: apt install libosmesa6",
            cause[:200],
        )
    return drawn


def _draw_plot(plot: Plot, path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(7, 4.8), layout="constrained")
    axes = canvas.subplots()
    index = -1
    for curve in plot.curves:
        index += not curve.printed
        style: dict[str, Any] = {
            "color": _COLOURS[index % len(_COLOURS)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        if curve.printed:
            axes.plot(curve.x, curve.y, label=curve.label, ls="", ms=9, mfc="none", **style)
        else:
            axes.plot(curve.x, curve.y, label=curve.label, ms=4, **style)
        if curve.slope is not None:
            x = np.array([curve.x[len(curve.x) // 2], curve.x[-1]], float)
            y = 0.8 * curve.y[-1] * (x / x[-1]) ** curve.slope
            axes.plot(x, y, ls="--", lw=1, color=style["color"], label=f"slope {curve.slope:.3g}")
    axes.set(
        title=plot.title,
        xlabel=plot.x_label,
        ylabel=plot.y_label,
        xscale=plot.x_scale,
        yscale="log",
    )
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    canvas.savefig(path, dpi=130, format="png")


def _draw_fields(fields: list[Field], path: Path) -> None:
    import pyvista
    from matplotlib.image import imsave

    plotter = pyvista.Plotter(
        shape=(1, len(fields)), off_screen=True, window_size=(620 * len(fields), 660), border=False
    )
    for column, field in enumerate(fields):
        plotter.subplot(0, column)
        count, _, dim = field.corners.shape
        points = np.zeros((count * (dim + 1), 3))
        points[:, :dim] = field.corners.reshape(-1, dim)
        if field.raised and field.values is not None:
            points[:, 2] = (
                field.values.ravel()
                * 0.5
                * np.ptp(points)
                / (np.ptp(field.limits or field.values) or 1)
            )
        cells = {pyvista.CellType.TRIANGLE: np.arange(len(points)).reshape(count, -1)}
        grid = pyvista.UnstructuredGrid(cells, points)
        if field.values is None:
            plotter.add_mesh(grid, style="wireframe", color="#003A5D", line_width=1, lighting=False)
        else:
            # Scalar bars with equal titles would share one range.
            bar = {"title": " " * (column + 1), "n_labels": 3, "fmt": "%.4g", "label_font_size": 18}
            bar |= {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.07}
            plotter.add_mesh(
                grid,
                scalars=field.values.ravel(),
                cmap="viridis",
                clim=field.limits,
                show_edges=field.edges,
                edge_opacity=0.3,
                lighting=field.raised,
                ambient=0.3,
                scalar_bar_args=bar,
            )
        plotter.add_text(field.title, position="upper_edge", font_size=10)
        if field.raised:
            plotter.view_vector((-1, -1.6, 1.2), viewup=(0, 0, 1))
        else:
            plotter.view_xy()
        plotter.camera.zoom(1.0 if field.raised else 1.2)
    imsave(path, plotter.screenshot(return_img=True), format="png")
    plotter.close()


def _main() -> None:
    files: dict[Path, Figure] = pickle.load(sys.stdin.buffer)
    # Plots first: they need no OpenGL.
    for path, figure in sorted(files.items(), key=lambda item: not isinstance(item[1], Plot)):
        with replacing(path) as draft:
            if isinstance(figure, Plot):
                _draw_plot(figure, draft)
            else:
                _draw_fields(figure, draft)
        print(path.name, flush=True)


if __name__ == "__main__":
    _main()
