"""Figures as plain data, which another process can draw without MPI or DOLFINx."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import NDArray


@dataclass
class Curve:
    """A `printed` curve is drawn as open marks, in the colour of the curve before it."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    printed: bool = False
    slope: float | None = None  # of a reference line beside it


@dataclass
class Plot:
    """Curves over a logarithmic y axis."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    x_scale: Literal["log", "linear"] = "log"


@dataclass
class Field:
    """A mesh, with values at its points if there are any. Each cell has its own points."""

    title: str
    corners: NDArray  # cell, corner, axis
    values: NDArray | None = None  # cell, corner
    raised: bool = False  # in 2D: draw the graph over the domain
    edges: bool = False
    limits: tuple[float, float] | None = None  # of colour and height, to compare panels


#: One plot, or fields side by side.
type Figure = Plot | list[Field]
