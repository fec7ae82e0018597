"""Numbers that change in time, as tables and as plots."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from paper_problems.output.figures import Curve, Plot
from paper_problems.output.tables import Columns

#: More sensors get no column or curve of their own, since they are then one that moves, or a map.
MOST_SENSORS = 200
#: A plot has colours for so many curves.
_MOST_CURVES = 8
#: A bound is not drawn where it lies further off than so many times the range of the curves.
_FAR_BOUND = 2


@dataclass(frozen=True)
class Course:
    """A value for t = 0 and for the end of each step, or NaN. Its `bounds` lack t = 0."""

    name: str
    values: NDArray
    bounds: list[NDArray] = field(default_factory=list)


@dataclass(frozen=True)
class Comparison:
    """Each reading's time and sensor, what was read, and what the state gives."""

    names: list[str]
    times: NDArray
    sensors: NDArray
    readings: NDArray
    fitted: NDArray


@dataclass(frozen=True)
class Courses:
    """Those of a solution. The `controls` are constant on each step, and have NaN at t = 0."""

    times: NDArray
    controls: list[Course]
    sensors: list[Course]
    states: list[Course]
    comparison: Comparison | None

    def tables(self) -> dict[str, Columns]:
        courses = (*self.controls, *self.sensors, *self.states)
        series: Columns = [("t", self.times.tolist())]
        series += [(course.name, course.values.tolist()) for course in courses]
        if (comparison := self.comparison) is None:
            return {"series": series}
        fit: Columns = [
            ("t", comparison.times.tolist()),
            ("sensor", [comparison.names[number] for number in comparison.sensors]),
            ("reading", comparison.readings.tolist()),
            ("fitted", comparison.fitted.tolist()),
        ]
        return {"series": series, "fit": fit}

    def plots(self) -> list[Plot]:
        plots = [
            _plot(_counted("Control", self.controls), self._curves(self.controls, are_stairs=True)),
            _plot("State", self._curves(self.states, are_stairs=False)),
        ]
        if self.sensors:
            plots.append(
                _plot(_counted("Sensors and their readings", self.sensors), self._sensor_curves())
            )
        return plots

    def _curves(self, courses: list[Course], are_stairs: bool) -> list[Curve]:
        courses = courses[:_MOST_CURVES]
        everything = np.concatenate([course.values for course in courses])
        low, high = np.nanmin(everything), np.nanmax(everything)
        reach = _FAR_BOUND * (high - low or abs(high) or 1)
        curves = []
        for course in courses:
            curves.append(self._curve(course.name, course.values, "line", are_stairs))
            for by_step in course.bounds:
                bound = np.concatenate([by_step[:1], by_step])
                is_near = (bound > low - reach) & (bound < high + reach)
                if is_near.any():
                    # As a line, a bound that holds at one time alone would not show.
                    near = np.where(is_near, bound, np.nan)
                    curves.append(
                        self._curve("bound", near, "bound", are_stairs or not is_near.all())
                    )
        return curves

    def _curve(
        self, label: str, values: NDArray, style: Literal["line", "bound"], are_stairs: bool
    ) -> Curve:
        times = self.times
        if are_stairs:
            times, values = np.repeat(times, 2)[1:-1], np.repeat(values[1:], 2)
        return Curve(label, times.tolist(), values.tolist(), style=style)

    def _sensor_curves(self) -> list[Curve]:
        comparison = self.comparison
        assert comparison is not None
        curves = []
        for number, course in enumerate(self.sensors[:_MOST_CURVES]):
            is_own = comparison.sensors == number
            times, readings = comparison.times[is_own], comparison.readings[is_own]
            curves += [
                Curve(course.name, self.times.tolist(), course.values.tolist(), style="line"),
                Curve("", times.tolist(), readings.tolist(), style="dots"),
            ]
        return curves


def _counted(title: str, courses: list[Course]) -> str:
    if len(courses) <= _MOST_CURVES:
        return title
    return f"{title}: the first {_MOST_CURVES} of {len(courses)}"


def _plot(title: str, curves: list[Curve]) -> Plot:
    return Plot(title, "t", "", curves, x_scale="linear", y_scale="linear")
