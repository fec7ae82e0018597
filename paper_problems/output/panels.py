"""Draw each kind of panel with Matplotlib, in the drawing process."""

import math
from typing import Any

import numpy as np
from matplotlib import colors, patheffects
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from paper_problems.output.figures import Cells, Dots, Figure, Map, Panel, Plot
from paper_problems.output.scales import TICK_STEPS, add_colour_bar, colour_scale, label_log_axis

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^Dv<"
_STYLES: dict[str, dict[str, Any]] = {
    "marked": {"ms": 4},
    "line": {"marker": ""},
    "bound": {"marker": "", "ls": "--", "lw": 1},
    "dots": {"marker": ".", "ms": 3, "ls": "", "alpha": 0.6},
}
_EDGE_COLOUR = "#003A5D"
#: A map of space and time has no true shape.
_ASPECT_IN_TIME = 0.9
#: No more regions than this are outlined, since each takes a pass over the image.
_MOST_OUTLINES = 29
#: A graph over the plane is drawn from this many points each way. Matplotlib is slow in 3D.
_GRAPH_POINTS = 161


def canvas_of(figure: Figure) -> Canvas:
    """Lay the panels out in rows of three, or four as a square, and draw them."""
    panels = [figure] if isinstance(figure, Plot) else figure
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    if isinstance(figure, Plot):
        inches = (7.0, 4.8)
    else:
        inches = (4.4 * columns, max(map(_height_in_inches, panels)) * rows)
    canvas = Canvas(figsize=inches, layout="constrained")
    canvas.get_layout_engine().set(h_pad=0.1)  # type: ignore[union-attr,call-arg]
    for number, panel in enumerate(panels, 1):
        axes = canvas.add_subplot(rows, columns, number, projection=_projection(panel))
        axes.set_title(panel.title, fontsize=11)
        _draw(axes, panel)
    return canvas


def _draw(axes: Any, panel: Panel) -> None:
    match panel:
        case Plot():
            _plot(axes, panel)
        case Map(raised=True):
            _graph(axes, panel)
        case Map():
            _map(axes, panel)
        case Dots():
            _dots(axes, panel)
        case Cells() if panel.corners.shape[2] == 1:
            _intervals(axes, panel)
        case Cells():
            _body(axes, panel)


def _projection(panel: Panel) -> str | None:
    is_graph = isinstance(panel, Map) and panel.raised
    is_cloud = isinstance(panel, Dots) and panel.positions.shape[1] == 3
    return "3d" if is_graph or is_cloud else None


def _height_in_inches(panel: Panel) -> float:
    if isinstance(panel, Map) and not panel.raised:
        return 1.5 + 3.4 * _aspect(panel)
    return 4.6


def _aspect(panel: Map) -> float:
    """Height over width. A long, thin domain is drawn thicker than it is."""
    if "t" in panel.axes:
        return _ASPECT_IN_TIME
    left, right, bottom, top = panel.extent
    return float(np.clip((top - bottom) / (right - left), 0.2, 1.5))


def _plot(axes: Any, plot: Plot) -> None:
    index = -1
    for curve in plot.curves:
        if not curve.marks_only and curve.style in ("marked", "line"):
            index += 1
        colour = _COLOURS[index % len(_COLOURS)]
        style = {"label": curve.label, "color": colour, "marker": _MARKERS[index % len(_MARKERS)]}
        if curve.marks_only:
            axes.plot(curve.x, curve.y, ls="", ms=9, mfc="none", **style)
        else:
            axes.plot(curve.x, curve.y, **(style | _STYLES[curve.style]))
        if curve.slope is not None:  # a dashed line just below the curve's second half
            x = np.array([curve.x[len(curve.x) // 2], curve.x[-1]], float)
            y = 0.8 * curve.y[-1] * (x / x[-1]) ** curve.slope
            axes.plot(x, y, ls="--", lw=1, color=colour, label=f"slope {curve.slope:.3g}")
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, xscale=plot.x_scale, yscale=plot.y_scale)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            label_log_axis(axis)
    axes.grid(alpha=0.3)
    if all(curve.style == "marked" for curve in plot.curves):
        axes.legend(fontsize="small")
    else:
        _legend_below(axes)


def _legend_below(axes: Any) -> None:
    """Curves in time tend to fill their axes. All bounds share one entry, which comes last."""
    handles, labels = axes.get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    if by_label.pop("bound", None):
        by_label["bound"] = Line2D([], [], color="grey", **_STYLES["bound"])
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
    axes.legend(by_label.values(), by_label, ncols=3, frameon=False, fontsize="small", **place)


def _map(axes: Any, panel: Map) -> None:
    if panel.values is not None:
        scale = colour_scale(panel)
        image = scale.to_rgba(panel.values, bytes=True)
        axes.imshow(image, origin="lower", extent=panel.extent, aspect="auto")
        add_colour_bar(axes, panel, scale)
    if panel.edges is not None:
        _add_edges(axes, panel.edges, opacity=1 if panel.values is None else 0.4)
    if panel.outline is not None:
        _add_outlines(axes, panel.outline, panel.extent)
    if panel.mark is not None:
        axes.plot(*panel.mark, "+", color=_COLOURS[1], ms=9)
    left, right, bottom, top = panel.extent
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=panel.axes[0], ylabel=panel.axes[1])
    axes.set_box_aspect(_aspect(panel))
    axes.tick_params(labelsize=9)


def _add_edges(axes: Any, triangles: NDArray, opacity: float) -> None:
    """All edges as one line, which a NaN interrupts after each triangle."""
    loops = triangles[:, [0, 1, 2, 0]]
    loops = np.pad(loops, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    x, y = loops.reshape(-1, 2).T
    axes.plot(x, y, color=_EDGE_COLOUR, lw=0.3, alpha=opacity)


def _add_outlines(axes: Any, outline: NDArray, extent: tuple[float, ...]) -> None:
    """Lines around each label of an image. That nearest to zero is the background, and has none."""
    image = np.ma.masked_invalid(np.rint(outline))
    labels = np.unique(image.compressed())
    labels = labels[np.argsort(np.abs(labels))]
    for label in labels[1 : 1 + _MOST_OUTLINES]:
        indicator = (image == label).astype(float)
        lines = axes.contour(
            indicator, [0.5], colors="black", linewidths=0.8, origin="lower", extent=extent
        )
        lines.set_path_effects([patheffects.withStroke(linewidth=2, foreground="white")])


def _graph(axes: Any, panel: Map) -> None:
    assert panel.values is not None
    scale = colour_scale(panel)
    left, right, bottom, top = panel.extent
    num_rows, num_columns = panel.values.shape
    rows = np.linspace(0, num_rows - 1, _GRAPH_POINTS).astype(int)
    columns = np.linspace(0, num_columns - 1, _GRAPH_POINTS).astype(int)
    x, y = np.meshgrid(
        np.linspace(left, right, num_columns)[columns], np.linspace(bottom, top, num_rows)[rows]
    )
    heights = panel.values[np.ix_(rows, columns)]
    middles = (heights[:-1, :-1] + heights[1:, :-1] + heights[:-1, 1:] + heights[1:, 1:]) / 4
    axes.plot_surface(
        x,
        y,
        heights,
        facecolors=scale.to_rgba(middles),
        rstride=1,
        cstride=1,
        lw=0,
        antialiased=False,
        lightsource=colors.LightSource(225, 60),
    )
    axes.view_init(28, -122)
    axes.set(xlabel="x", ylabel="y", zlim=panel.limits)
    axes.set_box_aspect((1, _aspect(panel), 0.6), zoom=0.95)
    axes.locator_params(nbins=4, steps=TICK_STEPS)
    axes.tick_params(labelsize=8, pad=0)
    add_colour_bar(axes, panel, scale)


def _dots(axes: Any, panel: Dots) -> None:
    assert panel.values is not None
    scale = colour_scale(panel)
    count, dim = panel.positions.shape
    style = {"depthshade": False} if dim == 3 else {}
    size = np.clip(6000 / max(count, 1), 2, 30)  # the more dots, the smaller
    axes.scatter(
        *_coordinates(panel.positions), c=scale.to_rgba(panel.values), s=size, lw=0, **style
    )
    if panel.crosses is not None and len(panel.crosses):
        crosses = _coordinates(panel.crosses)
        axes.scatter(*crosses, c=_COLOURS[1], s=50, marker="x", label="set aside", **style)
        axes.legend(fontsize="small")
    axes.set(**{f"{axis}label": axis for axis in "xyz"[:dim]})
    axes.set_aspect("equal", adjustable="datalim" if dim < 3 else "box")
    axes.locator_params(nbins=4, steps=TICK_STEPS)
    axes.tick_params(labelsize=8, pad=0 if dim == 3 else 3)
    add_colour_bar(axes, panel, scale)


def _coordinates(points: NDArray) -> list[NDArray]:
    """An array for each axis. Points on a line get y = 0."""
    if points.shape[1] == 1:
        return [points[:, 0], np.zeros(len(points))]
    return list(points.T)


def _intervals(axes: Any, panel: Cells) -> None:
    """A function on a 1D mesh, or without one the sizes of the cells."""
    ends = panel.corners[..., 0]
    if panel.values is None:
        axes.semilogy(ends.mean(axis=1), np.ptp(ends, axis=1), ".", color=_COLOURS[0])
        axes.set(xlabel="x", ylabel="cell size")
    else:
        _profile(axes, panel, ends)
        axes.set(xlabel="x", ylabel="value")
    axes.grid(alpha=0.3)


def _profile(axes: Any, panel: Cells, ends: NDArray) -> None:
    assert panel.values is not None
    # Sort by points just inside the cells, so that a jump's left value comes before its right one.
    just_inside = ends + 1e-3 * (ends.mean(axis=1, keepdims=True) - ends)
    order = np.argsort(just_inside.ravel())
    x = ends.ravel()[order]
    y = panel.values.ravel()[order]
    axes.plot(x, y, color=_COLOURS[0])
    if panel.outline is not None and panel.outline.any():
        marked = np.where(panel.outline.ravel()[order] != 0, y, np.nan)
        axes.plot(x, marked, color=_COLOURS[1], lw=3, label=panel.outlined)
        axes.legend(fontsize="small")
    if panel.limits:
        axes.update_datalim([(x[0], limit) for limit in panel.limits])


def _body(axes: Any, panel: Cells) -> None:
    from paper_problems.output.bodies import rendered  # VTK is slow to load

    scale = None if panel.values is None else colour_scale(panel)
    axes.imshow(rendered(panel, scale, _EDGE_COLOUR), interpolation="bilinear")
    axes.set_axis_off()
    if panel.cut is not None:
        axes.set_title(f"{panel.title}, cut at y = {round(panel.cut, 4):.3g}", fontsize=11)
    if scale is not None:
        add_colour_bar(axes, panel, scale)
