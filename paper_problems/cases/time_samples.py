"""A datum's table with times: values alone, or samples by position at each time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.tables import Samples
from paper_problems.cases.time_columns import TimedTable
from paper_problems.errors import InputError

#: Points with times of their own are brought to so many times as many common ones.
_FINER = 4
#: A jump takes this share of all the time.
_INSTANT = 1e-9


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
    if {"x", "y", "z"}.isdisjoint(table.names):
        place = table.index(column or table.default_column())
        return {"t": timed.times(), "value": table.numbers([place], may_lack=[place])[:, 0]}
    axes = table.axes(dim)
    place = table.index(column or table.default_column())
    rows = table.numbers([*axes, place], may_lack=[place])
    points, values = table.positions(rows[:, :-1], dim), rows[:, -1]
    times = timed.times(np.unique(points, axis=0, return_inverse=True)[1].ravel())
    if np.ptp(times) == 0:
        return table.samples(dim, column)
    has_value = ~np.isnan(values)
    times, points, values = times[has_value], points[has_value], values[has_value]
    by_point = _groups(points)
    if len(by_point) and 2 * len(by_point) <= len(times):
        return _at_fixed_points(times, points, values, by_point)
    by_time = _groups(times)
    if len(by_time) < 2 or min(map(len, by_time)) <= dim:
        raise InputError(
            "has neither several times at each position, nor several positions at each time. "
            "Such readings can be `sensors`"
        )
    samples = [Samples(points[own], values[own]) for own in by_time]
    return SamplesInTime(np.unique(times), samples)


def _at_fixed_points(
    times: NDArray, points: NDArray, values: NDArray, by_point: list[NDArray]
) -> SamplesInTime:
    """A scanner reads one point after the other, so each is interpolated in time on its own."""
    in_order = [own[np.argsort(times[own], kind="stable")] for own in by_point]
    instant = _INSTANT * np.ptp(times)
    times = times.copy()
    for own in in_order:  # two rows with one time make a jump
        times[own[1:]] += instant * (np.diff(times[own]) == 0)
    most = max(map(len, by_point))
    common = np.unique(times)
    common = common[np.unique(np.linspace(0, len(common) - 1, _FINER * most).round().astype(int))]
    courses = np.array([np.interp(common, times[own], values[own]) for own in in_order])
    places = points[[own[0] for own in by_point]]
    # A point says nothing of the times that lie a whole scan before its first or after its last.
    first, last = times[[[own[0], own[-1]] for own in in_order]].T
    gaps = np.maximum(first - common[:, None], common[:, None] - last)
    counts = gaps < np.maximum(np.ptp(times) / most, 2 * gaps.min(axis=1, keepdims=True))
    samples = [
        Samples(places[own], at_once[own]) for own, at_once in zip(counts, courses.T, strict=True)
    ]
    return SamplesInTime(common, samples)


def _groups(rows: NDArray) -> list[NDArray]:
    """The numbers of the equal rows, for each distinct one in its order."""
    numbers = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    ends = np.cumsum(np.bincount(numbers))
    return np.split(np.argsort(numbers, kind="stable"), ends)[:-1]
