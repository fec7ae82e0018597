"""A material's table as a coefficient: linear between its rows, and constant beyond them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from paper_problems.errors import InputError

#: A form has a term for each row, and takes too long to compile with more than so many.
_MOST_ROWS = 64
#: Tables up to this size share their compiled forms. Larger ones do so up to each power of two.
_FEWEST_ROWS = 8
#: A row that lies within this share of its value from the line through others says nothing new.
_REDUNDANT = 1e-9
#: Near a zero, a value is measured against this share of the largest.
_LEAST_VALUE = 1e-3
#: A table suggests so many starts, since a curve such as that of boiling has several branches.
_LEVELS = 4


def is_table(datum: Any) -> bool:
    return isinstance(datum, Mapping) and set(datum) == {"state", "value"}


@dataclass(frozen=True)
class MaterialTable:
    """Values at rising states.

    Attributes:
        error: How far the rows that were left out lie from the others' lines, against their values.
    """

    states: NDArray
    values: NDArray
    error: float

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> Self:
        """From the columns `state` and `value`, in any order of their rows."""
        try:
            rows = np.array([columns["state"], columns["value"]], float).T
        except (ValueError, TypeError):
            rows = np.empty(0)
        if rows.ndim != 2:
            raise InputError("a table's `state` and `value` must be equally long lists of numbers")
        if not np.isfinite(rows).all():
            raise InputError("the table has NaN or infinite entries")
        states, values = np.unique(rows, axis=0).T
        if len(repeated := states[1:][np.diff(states) == 0]):
            raise InputError(
                f"the table has two values for the state {repeated[0]:g}. A coefficient must not "
                "jump, so move the two apart"
            )
        if len(states) < 2:
            raise InputError("a table needs at least two rows")
        is_kept, error = _thinned(states, values)
        return cls(states[is_kept], values[is_kept], error)

    @property
    def levels(self) -> list[float]:
        """States at which a solve might start: the middles of a few pieces, from first to last."""
        middles = (self.states[:-1] + self.states[1:]) / 2
        return middles[np.linspace(0, len(middles) - 1, _LEVELS).round().astype(int)].tolist()

    def at(self, state: fem.Function) -> Expr:
        """Its value in UFL: the first, plus a ramp from each row on that changes the slope."""
        count = _FEWEST_ROWS
        while count < len(self.states):
            count *= 2
        slopes = np.diff(self.values) / np.diff(self.states)
        rows = np.zeros((count, 3))
        rows[: len(self.states)] = np.column_stack(
            [self.states, self.values, np.diff([0, *slopes, 0])]
        )
        table = fem.Constant(state.function_space.mesh, rows)
        ramps = [table[row, 2] * ufl.max_value(state - table[row, 0], 0) for row in range(count)]
        while len(ramps) > 1:  # in pairs, since UFL recurses through a long sum
            ramps = [left + right for left, right in zip(ramps[::2], ramps[1::2], strict=True)]
        return table[0, 1] + ramps[0]


def _thinned(states: NDArray, values: NDArray) -> tuple[NDArray[np.bool_], float]:
    """The rows to keep, and the error of that. The worst-fitting row is added again and again."""
    if len(states) <= _FEWEST_ROWS:
        return np.ones(len(states), bool), 0
    sizes = np.maximum(np.abs(values), _LEAST_VALUE * (np.abs(values).max() or 1))
    is_kept = np.zeros(len(states), bool)
    is_kept[[0, -1]] = True
    while True:
        errors = np.abs(np.interp(states, states[is_kept], values[is_kept]) - values) / sizes
        if errors.max() <= _REDUNDANT or is_kept.sum() == _MOST_ROWS:
            return is_kept, float(errors.max())
        is_kept[errors.argmax()] = True
