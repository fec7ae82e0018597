"""Where the control acts, and what it costs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from paper_problems.model.bounds import Bounds
from paper_problems.model.observation import Target
from paper_problems.model.types import Datum, Place

type Element = Literal["P0", "P1", "broken P1"]


@dataclass(frozen=True, eq=False)
class Control:
    """A source in some cells, or an inflow or the state's values on some facets.

    It costs its L² norm there.

    Attributes:
        cells: The owned cells that it acts in, or through whose `facets` it acts.
        facets: (cell, local facet) pairs.
        is_clipped: Whether it is −adjoint/weight cut off at the nodes, instead of the optimum.
        sets_values: Whether the state equals it on the facets, which the equation has as `Steered`.
        target: The control that costs nothing, if that is not zero.
        sparsity: The factor of its L¹ norm in the cost.
        region: As an `Extent` has it.
    """

    element: Element
    cells: NDArray
    bounds: Bounds
    facets: NDArray | None = None
    is_clipped: bool = False
    sets_values: bool = False
    target: Target | None = None
    sparsity: float = 0
    region: Place | None = None


@dataclass(frozen=True, eq=False)
class Actuators:
    """A source that is a sum of amplitudes times shapes. Its norms are sums over the amplitudes.

    Attributes:
        lower, upper, target: A number for each amplitude. In time, a row of them for each step.
        sparsity: The factor of the sum of their sizes in the cost.
    """

    shapes: Mapping[str, Datum]
    lower: NDArray
    upper: NDArray
    target: NDArray
    sparsity: float = 0


@dataclass(frozen=True)
class FreeControl:
    """A source everywhere, without bounds.

    At the optimum, its distance from its target is a multiple of the adjoint. So that distance
    needs no space of its own, and lives in the state's.

    Attributes:
        target: The control that costs nothing, if that is not zero.
        product: The forms of an inner product g in place of L²'s. The control is then the source
            g(u, v), and costs g(u, u): it is measured in the norm dual to g's.
    """

    target: Target | None = None
    product: Callable[[fem.FunctionSpace], Sequence[ufl.Form]] | None = None
