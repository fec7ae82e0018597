"""A datum's table with times: values alone, or samples by position at each time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.tables import Samples
from paper_problems.cases.time_columns import TimedTable


@dataclass(frozen=True)
class SamplesInTime:
    """Those of each of the rising `times`."""

    times: NDArray
    samples: list[Samples]

    def function(self, in_space: list[Callable[[NDArray], NDArray]]) -> Callable[..., NDArray]:
        """From a function of x for each time. It is linear between them, and constant beyond."""

        def interpolated(x: NDArray, t: float) -> NDArray:
            place = float(np.interp(t, self.times, np.arange(len(self.times))))
            earlier = min(int(place), len(self.times) - 2)
            share = place - earlier
            return (1 - share) * in_space[earlier](x) + share * in_space[earlier + 1](x)

        return interpolated


def datum_in_time(
    timed: TimedTable, dim: int, column: str | None
) -> dict[str, NDArray] | Samples | SamplesInTime:
    """Samples of one time alone hold for all."""
    table = timed.rest
    if "x" not in table.names:
        place = table.index(column or table.default_column())
        return {"t": timed.times(), "value": table.numbers([place], may_lack=[place])[:, 0]}
    _, points = np.unique(table.numbers(table.axes(dim)), axis=0, return_inverse=True)
    times, numbers = np.unique(timed.times(points.ravel()), return_inverse=True)
    if len(times) == 1:
        return table.samples(dim, column)
    axes = table.axes(dim)
    place = table.index(column or table.default_column())
    rows = table.numbers([*axes, place], may_lack=[place])
    rows = np.column_stack([table.positions(rows[:, :-1], dim), rows[:, -1]])
    by_time = np.split(
        rows[np.argsort(numbers, kind="stable")], np.cumsum(np.bincount(numbers))[:-1]
    )
    found = {}
    for time, own in zip(times, by_time, strict=True):
        own = own[~np.isnan(own[:, -1])]
        if len(own):
            found[time] = Samples(own[:, :-1], own[:, -1])
    samples = list(found.values())
    return samples[0] if len(samples) == 1 else SamplesInTime(np.array(list(found)), samples)
