"""Figures as plain data, which another process can draw without MPI or DOLFINx."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import NDArray


@dataclass
class Curve:
    """With `marks_only`, as for printed values: open marks, in the previous curve's colour."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    marks_only: bool = False
    slope: float | None = None  # of a reference line beside it


@dataclass
class Plot:
    """Curves over one pair of axes."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    x_scale: Literal["log", "linear"] = "log"
    y_scale: Literal["log", "linear"] = "log"


@dataclass
class Field:
    """A mesh, with values at its points if there are any. Each cell has its own points."""

    title: str
    corners: NDArray  # cell, corner, axis
    values: NDArray | None = None  # cell, corner
    raised: bool = False  # in 2D: draw the graph over the domain
    edges: bool = False
    limits: tuple[float, float] | None = None  # of colour and height, to compare panels
    cut: float | None = None  # in 3D: the body is shown beyond this y


#: One plot, or fields side by side.
type Figure = Plot | list[Field]
