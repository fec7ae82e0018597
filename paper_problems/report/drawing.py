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
from numpy.typing import NDArray

from paper_problems.report.figures import Field, Figure, Plot
from paper_problems.report.files import replacing

log = logging.getLogger(__name__)

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<"
_EDGES = "#003A5D"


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
        index += not curve.marks_only
        style: dict[str, Any] = {"color": _COLOURS[index % len(_COLOURS)]}
        style["marker"] = _MARKERS[index % len(_MARKERS)]
        if curve.marks_only:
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
        yscale=plot.y_scale,
    )
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            _label_log_axis(axis)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    canvas.savefig(path, dpi=130, format="png")


def _label_log_axis(axis: Any) -> None:
    """Over a short range, Matplotlib labels too few ticks, or so many that they overlap."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high < 300 * low:
        steps = ticker.LogLocator(subs=(1, 2, 5)) if high > 10 * low else ticker.MaxNLocator(6)
        axis.set_major_locator(steps)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def _draw_profiles(fields: list[Field], path: Path) -> None:
    """Fields in 1D."""
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(4.6 * len(fields), 3.8), layout="constrained")
    for axes, field in zip(canvas.subplots(1, len(fields), squeeze=False)[0], fields, strict=True):
        x = field.corners[..., 0]
        if field.values is None:
            axes.semilogy(x.mean(axis=1), np.ptp(x, axis=1), ".", color=_COLOURS[0])
        else:  # NaN lifts the pen after each cell
            x, y = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (x, field.values))
            axes.plot(x.ravel(), y.ravel(), color=_COLOURS[0])
        label = "cell size" if field.values is None else "value"
        axes.set(title=field.title, xlabel="x", ylabel=label)
        axes.grid(alpha=0.3)
    canvas.savefig(path, dpi=130, format="png")


def _surface(field: Field) -> Any:
    import pyvista

    count, _, dim = field.corners.shape
    points = np.zeros((count * (dim + 1), 3))
    points[:, :dim] = field.corners.reshape(-1, dim)
    if field.raised and field.values is not None:
        height = np.ptp(field.limits or field.values) or 1
        points[:, 2] = field.values.ravel() * 0.5 * np.ptp(points) / height
    shape = pyvista.CellType.TETRA if dim == 3 else pyvista.CellType.TRIANGLE
    grid = pyvista.UnstructuredGrid({shape: np.arange(len(points)).reshape(count, -1)}, points)
    if field.values is not None:
        grid.point_data["value"] = field.values.ravel()
    if dim == 3:  # a mesh shows whole cells, and values a flat cut
        return grid if field.values is None else grid.clip("y", (0, field.cut, 0), invert=False)
    return grid


def _range(values: NDArray) -> NDArray | None:
    """The ends of a colour bar, without rounding noise such as 1e-20."""
    if values.size == 0 or not np.ptp(values) > 0:
        return None
    ends = np.array([values.min(), values.max()])
    return np.where(np.abs(ends) < 1e-8 * np.ptp(ends), 0, ends)


def _add_panel(plotter: Any, field: Field, column: int) -> None:
    grid, is_body = _surface(field), field.corners.shape[2] == 3
    if field.values is None and is_body:
        plotter.add_mesh(grid, color="#DCEAF4", show_edges=True, edge_color=_EDGES, ambient=0.3)
    elif field.values is None:
        plotter.add_mesh(grid, style="wireframe", color=_EDGES, line_width=1, lighting=False)
    else:
        # Scalar bars with equal titles would share one range.
        bar = {"title": " " * (column + 1), "n_labels": 3, "fmt": "%.4g", "label_font_size": 18}
        bar |= {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.07}
        plotter.add_mesh(
            grid,
            scalars="value",
            cmap="viridis",
            clim=field.limits or _range(grid["value"]),
            show_edges=field.edges,
            edge_opacity=0.3,
            lighting=field.raised or is_body,
            ambient=0.3,
            scalar_bar_args=bar,
        )
    where = f", cut at y = {round(field.cut or 0, 4):.3g}" if is_body else ""
    plotter.add_text(field.title + where, position="upper_edge", font_size=10)
    if field.raised:
        plotter.view_vector((-1, -1.6, 1.2), viewup=(0, 0, 1))
    elif is_body:
        plotter.view_vector((0.5, -1.6, 0.6), viewup=(0, 0, 1))
    else:
        plotter.view_xy()
    plotter.camera.zoom(1.0 if field.raised or is_body else 1.1)


def _draw_fields(fields: list[Field], path: Path) -> None:
    import pyvista
    from matplotlib.image import imsave

    plotter = pyvista.Plotter(
        shape=(1, len(fields)), off_screen=True, window_size=(620 * len(fields), 660), border=False
    )
    for column, field in enumerate(fields):
        plotter.subplot(0, column)
        _add_panel(plotter, field, column)
    imsave(path, plotter.screenshot(return_img=True), format="png")
    plotter.close()


def _main() -> None:
    files: dict[Path, Figure] = pickle.load(sys.stdin.buffer)
    # Plots first: they need no OpenGL.
    for path, figure in sorted(files.items(), key=lambda item: not isinstance(item[1], Plot)):
        with replacing(path) as draft:
            if isinstance(figure, Plot):
                _draw_plot(figure, draft)
            elif figure[0].corners.shape[2] == 1:
                _draw_profiles(figure, draft)
            else:
                _draw_fields(figure, draft)
        print(path.name, flush=True)


if __name__ == "__main__":
    _main()
