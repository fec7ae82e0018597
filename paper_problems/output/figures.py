"""Figures as plain data, which another process can draw without MPI or DOLFINx."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass
class Curve:
    """A line in a plot. With `marks_only` it is open marks, in the previous curve's colour.

    Attributes:
        style: A `bound` and `dots` have the previous curve's colour too.
    """

    label: str
    x: Sequence[float]
    y: Sequence[float]
    marks_only: bool = False
    slope: float | None = None  # of a reference line beside it
    style: Literal["marked", "line", "bound", "dots"] = "marked"


@dataclass
class Plot:
    """Curves over one pair of axes."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    x_scale: Literal["log", "linear"] = "log"
    y_scale: Literal["log", "linear"] = "log"


@dataclass(kw_only=True)
class Coloured:
    """A panel that shows values, or without any a mesh.

    Attributes:
        limits: The range of colour and height, if it is shared with other panels.
        outline: Whole numbers in the layout of `values`. Lines are drawn where they change.
        outlined: What those lines enclose, in words.
    """

    title: str
    values: NDArray | None = None
    limits: tuple[float, float] | None = None
    is_logarithmic: bool = False
    outline: NDArray | None = None
    outlined: str = ""


@dataclass(kw_only=True)
class Cells(Coloured):
    """Intervals, a body's visible tetrahedra, or triangles of its surface, with corner values."""

    corners: NDArray  # cell, corner, axis
    cut: float | None = None  # the body is shown beyond this y
    is_outer: NDArray | None = None  # cell, corner: whether the opposite facet is on the boundary


@dataclass(kw_only=True)
class Map(Coloured):
    """A plane, as pixels. `values` is (row, column), and NaN outside the mesh."""

    extent: tuple[float, float, float, float]  # left, right, bottom, top
    axes: str = "xy"
    raised: bool = False  # draw the graph over the plane
    edges: NDArray | None = None  # triangle, corner, axis
    mark: Sequence[float] | None = None  # a point that gets a cross


@dataclass(kw_only=True)
class Dots(Coloured):
    """A picture of values at scattered points, such as detectors."""

    positions: NDArray
    crosses: NDArray | None = None  # the positions of values that were set aside


type Panel = Plot | Cells | Map | Dots
#: One plot, or panels side by side.
type Figure = Plot | Sequence[Panel]


def l_curve(
    points: Mapping[float, tuple[float, float]], chosen: float, rule: str | None, control: str
) -> Plot:
    """The misfit and the norm of the `control` at each weight that was tried."""
    misfits, norms = zip(*points.values(), strict=True)
    misfit, norm = points[chosen]
    curves = [
        Curve(f"weights from {max(points):.2g} to {min(points):.2g}", misfits, norms),
        Curve(f"{chosen:.3g}, by the {rule} rule", [misfit], [norm], marks_only=True),
    ]
    return Plot("L-curve", "relative misfit", f"norm of the {control}", curves)


def on_one_scale[P: Coloured](*panels: P) -> list[P]:
    """The panels, with the limits that hold all their values."""
    arrays = [panel.values.ravel() for panel in panels if panel.values is not None]
    values = np.concatenate([np.empty(0), *arrays])
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return list(panels)
    limits = float(values.min()), float(values.max())
    return [replace(panel, limits=limits) for panel in panels]
