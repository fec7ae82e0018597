"""Colour scales, colour bars and ticks, in the drawing process."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.cm import ScalarMappable

from paper_problems.output.figures import Coloured

#: Values count as having both signs if the lesser extreme exceeds this share of the greater.
_BOTH_SIGNS = 0.05
#: Values that differ by no more than this share of their size are a constant, but for rounding.
_ROUNDING = 1e-9
#: The scale of a constant reaches this share of it to either side.
_AROUND_CONSTANT = 0.05
#: Ticks lie at these multiples of a power of ten.
TICK_STEPS = [1, 2, 5, 10]


def colour_scale(panel: Coloured) -> ScalarMappable:
    """Values of both signs get a diverging scale, which is white at zero."""
    assert panel.values is not None
    values = panel.values[np.isfinite(panel.values)]
    if panel.is_logarithmic and (values > 0).any():
        norm = colors.LogNorm(values[values > 0].min(), values.max(), clip=True)
        return ScalarMappable(norm, colormaps["viridis"])
    if panel.limits:
        low, high = panel.limits
    elif len(values):
        low, high = values.min(), values.max()
    else:
        low = high = 0
    size = max(-low, high)
    if min(-low, high) > _BOTH_SIGNS * size:
        return ScalarMappable(colors.Normalize(-size, size), colormaps["RdBu_r"])
    margin = 0.0
    if high - low <= _ROUNDING * size:
        margin = _AROUND_CONSTANT * size or 1
    return ScalarMappable(colors.Normalize(low - margin, high + margin), colormaps["viridis"])


def add_colour_bar(axes: Any, panel: Coloured, scale: ScalarMappable) -> None:
    bar = axes.figure.colorbar(scale, ax=axes, location="bottom", shrink=0.8, aspect=28, pad=0.03)
    if isinstance(scale.norm, colors.LogNorm):
        label_log_axis(bar.ax.xaxis)
    else:
        bar.locator = ticker.MaxNLocator(5, steps=TICK_STEPS)
        bar.formatter.set_powerlimits((-3, 5))
    bar.ax.tick_params(labelsize=9)
    if panel.outlined and panel.outline is not None and np.nan_to_num(panel.outline).any():
        bar.set_label(f"lines: the edge of the part {panel.outlined}", fontsize=9)


def label_log_axis(axis: Any) -> None:
    """Over a short range, Matplotlib labels too few ticks, or so many that they overlap."""
    low, high = sorted(axis.get_view_interval())
    if high >= 300 * low:
        return
    if high > 30 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    elif high > 10 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
