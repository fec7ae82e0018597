"""The drawing process: it reads figures from its standard input, and draws each panel."""

import importlib
import io
import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, patheffects, ticker
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure as Canvas
from numpy.typing import NDArray

from paper_problems.output.figures import Cells, Coloured, Dots, Figure, Map, Panel, Plot
from paper_problems.output.files import replacing

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<"
EDGES = "#003A5D"


def canvas_of(figure: Figure) -> Canvas:
    panels = [figure] if isinstance(figure, Plot) else figure
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (
        (7, 4.8) if isinstance(figure, Plot) else (4.4 * columns, max(map(_height, panels)) * rows)
    )
    canvas = Canvas(figsize=size, layout="constrained")
    canvas.get_layout_engine().set(h_pad=0.1)  # type: ignore[union-attr,call-arg]
    for number, panel in enumerate(panels, 1):
        is_spatial = (isinstance(panel, Map) and panel.raised) or (
            isinstance(panel, Dots) and panel.positions.shape[1] == 3
        )
        axes = canvas.add_subplot(rows, columns, number, projection="3d" if is_spatial else None)
        axes.set_title(panel.title, fontsize=11)
        match panel:
            case Plot():
                _plot(axes, panel)
            case Map():
                (_graph if panel.raised else _map)(axes, panel)
            case Dots():
                _dots(axes, panel)
            case Cells():
                (_profile if panel.corners.shape[2] == 1 else _body)(axes, panel)
    return canvas


def _height(panel: Panel) -> float:
    return 1.5 + 3.4 * _aspect(panel) if isinstance(panel, Map) and not panel.raised else 4.6


def _aspect(panel: Map) -> float:
    """A sliver is drawn wider than it is."""
    left, right, bottom, top = panel.extent
    return float(np.clip((top - bottom) / (right - left), 0.2, 1.5))


def _scale(panel: Coloured) -> ScalarMappable:
    """Values of both signs get colours that part at zero."""
    assert panel.values is not None
    values = panel.values[np.isfinite(panel.values)]
    if panel.is_logarithmic and (values > 0).any():
        return ScalarMappable(
            colors.LogNorm(values[values > 0].min(), values.max(), clip=True), "viridis"
        )
    low, high = panel.limits or ((values.min(), values.max()) if len(values) else (0, 0))
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(colors.Normalize(-size, size), colormaps["RdBu_r"])
    margin = (0.05 * size or 1) * (high - low <= 1e-9 * size)  # a constant, but for rounding
    return ScalarMappable(colors.Normalize(low - margin, high + margin), colormaps["viridis"])


def _add_bar(axes: Any, panel: Coloured, scale: ScalarMappable) -> None:
    bar = axes.figure.colorbar(scale, ax=axes, location="bottom", shrink=0.8, aspect=28, pad=0.03)
    if isinstance(scale.norm, colors.LogNorm):
        _label_log_axis(bar.ax.xaxis)
    else:
        bar.locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
        bar.formatter.set_powerlimits((-3, 5))
    bar.ax.tick_params(labelsize=9)
    if panel.outlined and panel.outline is not None and np.nan_to_num(panel.outline).any():
        bar.set_label(f"lines: the edge of the part {panel.outlined}", fontsize=9)


def _plot(axes: Any, plot: Plot) -> None:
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


def _label_log_axis(axis: Any) -> None:
    """Over a short range, Matplotlib labels too few ticks, or so many that they overlap."""
    low, high = sorted(axis.get_view_interval())
    if high < 300 * low:
        digits = (1, 3) if high > 30 * low else (1, 2, 5)
        steps = ticker.LogLocator(subs=digits) if high > 10 * low else ticker.MaxNLocator(6)
        axis.set_major_locator(steps)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def _map(axes: Any, panel: Map) -> None:
    if panel.values is not None:
        scale = _scale(panel)
        axes.imshow(
            scale.to_rgba(panel.values, bytes=True),
            origin="lower",
            extent=panel.extent,
            aspect="auto",
        )
        _add_bar(axes, panel, scale)
    if panel.edges is not None:
        lines = np.pad(
            panel.edges[:, [0, 1, 2, 0]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan
        )
        axes.plot(
            *lines.reshape(-1, 2).T, color=EDGES, lw=0.3, alpha=1 if panel.values is None else 0.4
        )
    for label in _labels(panel.outline):
        is_inside = np.ma.masked_invalid(np.rint(np.asarray(panel.outline))) == label
        lines = axes.contour(
            1.0 * is_inside,
            [0.5],
            colors="black",
            linewidths=0.8,
            origin="lower",
            extent=panel.extent,
        )
        lines.set_path_effects([patheffects.withStroke(linewidth=2, foreground="white")])
    if panel.mark is not None:
        axes.plot(*panel.mark, "+", color=_COLOURS[1], ms=9)
    axes.set(
        xlim=panel.extent[:2], ylim=panel.extent[2:], xlabel=panel.axes[0], ylabel=panel.axes[1]
    )
    axes.set_box_aspect(_aspect(panel))
    axes.tick_params(labelsize=9)


def _labels(outline: NDArray | None) -> NDArray:
    """The labels to draw lines around. One of them needs no line of its own."""
    labels = (
        np.unique(np.rint(outline[np.isfinite(outline)])) if outline is not None else np.empty(0)
    )
    return labels[np.argsort(np.abs(labels))][1:30]


def _graph(axes: Any, panel: Map) -> None:
    assert panel.values is not None
    scale, (rows, columns) = _scale(panel), panel.values.shape
    x, y = np.meshgrid(
        np.linspace(*panel.extent[:2], columns), np.linspace(*panel.extent[2:], rows)
    )
    coarse = np.ix_(*(np.linspace(0, count - 1, 161).astype(int) for count in (rows, columns)))
    heights = panel.values[coarse]
    middles = (heights[:-1, :-1] + heights[1:, :-1] + heights[:-1, 1:] + heights[1:, 1:]) / 4
    shades = scale.to_rgba(middles)
    axes.plot_surface(
        x[coarse],
        y[coarse],
        heights,
        facecolors=shades,
        rstride=1,
        cstride=1,
        lw=0,
        antialiased=False,
        lightsource=colors.LightSource(225, 60),
    )
    axes.view_init(28, -122)
    axes.set(xlabel="x", ylabel="y", zlim=panel.limits)
    axes.set_box_aspect((1, _aspect(panel), 0.6), zoom=0.95)
    axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    axes.tick_params(labelsize=8, pad=0)
    _add_bar(axes, panel, scale)


def _dots(axes: Any, panel: Dots) -> None:
    assert panel.values is not None
    scale, dim = _scale(panel), panel.positions.shape[1]
    positions = np.pad(panel.positions, ((0, 0), (0, dim == 1)))
    style = {"depthshade": False} if dim == 3 else {}
    size = np.clip(6000 / max(len(positions), 1), 2, 30)
    axes.scatter(*positions.T, c=scale.to_rgba(panel.values), s=size, lw=0, **style)
    if panel.crosses is not None and len(panel.crosses):
        crosses = np.pad(panel.crosses, ((0, 0), (0, dim == 1)))
        axes.scatter(*crosses.T, c=_COLOURS[1], s=50, marker="x", label="set aside", **style)
        axes.legend(fontsize="small")
    axes.set(**{f"{axis}label": axis for axis in "xyz"[:dim]})
    axes.set_aspect("equal", adjustable="datalim" if dim < 3 else "box")
    axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    axes.tick_params(labelsize=8, pad=0 if dim == 3 else 3)
    _add_bar(axes, panel, scale)


def _profile(axes: Any, panel: Cells) -> None:
    x = panel.corners[..., 0]
    if panel.values is None:
        axes.semilogy(x.mean(axis=1), np.ptp(x, axis=1), ".", color=_COLOURS[0])
    else:
        order = np.argsort((x + 1e-3 * (x.mean(axis=1, keepdims=True) - x)).ravel())
        x, y = x.ravel()[order], panel.values.ravel()[order]
        axes.plot(x, y, color=_COLOURS[0])
        if panel.outline is not None and panel.outline.any():
            axes.plot(
                x,
                np.where(panel.outline.ravel()[order] != 0, y, np.nan),
                color=_COLOURS[1],
                lw=3,
                label=panel.outlined,
            )
            axes.legend(fontsize="small")
        if panel.limits:
            axes.update_datalim([(x[0], limit) for limit in panel.limits])
    axes.set(xlabel="x", ylabel="cell size" if panel.values is None else "value")
    axes.grid(alpha=0.3)


def _body(axes: Any, panel: Cells) -> None:
    from paper_problems.output.bodies import rendered

    scale = None if panel.values is None else _scale(panel)
    axes.imshow(rendered(panel, scale, EDGES), interpolation="bilinear")
    axes.set_axis_off()
    if panel.cut is not None:
        axes.set_title(f"{panel.title}, cut at y = {round(panel.cut, 4):.3g}", fontsize=11)
    if scale:
        _add_bar(axes, panel, scale)


def _main(dim: int) -> None:
    if dim == 3:
        importlib.import_module("paper_problems.output.bodies")
    if dim:  # load the fonts and the renderer while the solve runs
        (first := Canvas()).subplots()
        first.savefig(io.BytesIO(), format="png")
    files: dict[Path, Figure] = pickle.load(sys.stdin.buffer)

    def needs_opengl(path: Path) -> bool:
        return isinstance(panels := files[path], list) and any(isinstance(p, Cells) for p in panels)

    for path in sorted(files, key=needs_opengl):
        with replacing(path) as draft:
            canvas_of(files[path]).savefig(draft, dpi=125, format="png")
        print(path.name, flush=True)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
