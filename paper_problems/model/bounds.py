"""Pointwise bounds, on the control or on the state."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paper_problems.model.types import Datum


class Bound(NamedTuple):
    """One of the two. Its `side` is −1 for the lower bound, and 1 for the upper one."""

    key: str
    datum: Datum
    side: int

    @property
    def tighter(self) -> np.ufunc:
        """Takes the stricter of two values for this bound."""
        return np.minimum if self.side > 0 else np.maximum

    def excess(self, values: NDArray, bound: NDArray) -> NDArray:
        """How far values lie beyond the bound's own. It is negative within it."""
        return self.side * (values - bound)


@dataclass(frozen=True)
class Bounds:
    """Either may be None or infinite. Their keywords start with the `prefix`."""

    lower: Datum | None = None
    upper: Datum | None = None
    prefix: str = ""

    @property
    def given(self) -> list[Bound]:
        """Those that restrict anything."""
        bounds = []
        for key, datum, side in (("lower", self.lower, -1), ("upper", self.upper, 1)):
            is_infinite = isinstance(datum, Real) and float(datum) == side * math.inf
            if datum is not None and not is_infinite:
                bounds.append(Bound(self.prefix + key, datum, side))
        return bounds
