"""The time as data and forms see it.

All that changes in time is a Constant or a Function whose values follow one `Clock`. So a form is
compiled once, and holds at whatever time that clock shows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from paper_problems.model.formulas import Formula
from paper_problems.model.time_grid import TimeGrid


class TimedConstant(fem.Constant):
    def __init__(self, clock: "Clock", value: ArrayLike) -> None:
        super().__init__(clock.mesh, np.asarray(value, float))
        self.clock = clock

    def evaluate(self, *_: object) -> NoReturn:
        """`math.sin(t)` would take its present value, and keep that for all times."""
        raise TypeError("in UFL the time is no number; use ufl.sin, ufl.conditional and the like")

    __float__ = __complex__ = evaluate


class TimedFunction(fem.Function):
    def __init__(self, clock: "Clock", space: fem.FunctionSpace) -> None:
        super().__init__(space)
        self.clock = clock


class Clock:
    """Setting it is collective.

    Attributes:
        time: The t of formulas.
        samplers: Where `paper_problems.model.data.sampler` keeps those of the data that follow it.
    """

    def __init__(self, mesh: ufl.Mesh, grid: TimeGrid) -> None:
        self.mesh = mesh
        self.grid = grid
        self.time = TimedConstant(self, grid.stage_times[0])
        self.samplers: dict[Any, Any] = {}
        self._updates: list[Callable[[], None]] = []

    @property
    def now(self) -> float:
        return float(self.time.value)

    def set(self, time: float) -> None:
        if time != self.now:
            self.time.value = time
            for update in self._updates:
                update()

    def stages(self) -> Iterator[int]:
        """Show the time of one stage after the other."""
        return self.through(self.grid.stage_times)

    def through(self, times: ArrayLike) -> Iterator[int]:
        for number, time in enumerate(np.ravel(times)):
            self.set(time)
            yield number

    def constant(self, value_at: Callable[[float], ArrayLike]) -> TimedConstant:
        constant = TimedConstant(self, value_at(self.now))
        self._updates.append(lambda: np.copyto(constant.value, value_at(self.now)))
        return constant

    def function(
        self, space: fem.FunctionSpace, fill: Callable[[fem.Function], None]
    ) -> TimedFunction:
        """A function that is filled anew whenever the time changes."""
        function = TimedFunction(self, space)
        fill(function)
        # No form holds at t = 0, where a datum may well have no value.
        self._updates.append(lambda: fill(function) if self.now else None)
        return function

    def replayed(self, space: fem.FunctionSpace, arrays: Sequence[NDArray]) -> TimedFunction:
        """A function that has one of these arrays in each stage."""

        def fill(function: fem.Function) -> None:
            function.x.array[:] = arrays[self.grid.stage_at(self.now)]

        return self.function(space, fill)


class FunctionOfTime:
    """A user's function of x and t, as one of x alone at the clock's time."""

    def __init__(self, function: Callable[[Any, Any], Any], clock: Clock) -> None:
        self.clock = clock
        self._function = function

    def __call__(self, x: Any) -> Any:
        return self._function(x, self.clock.time if isinstance(x, Expr) else self.clock.now)


def clock_in(*data: Any) -> Clock | None:
    """The clock that any of these data, expressions or forms follows."""
    return next(filter(None, map(_clock_of, data)), None)


def following(clock: Clock | None, make: Callable[[], fem.Function]) -> fem.Function:
    """A function that is made from data. If those follow a clock, then so does the function."""
    if clock is None:
        return make()
    # Only the arrays are kept, since each function's space may hold some of MPI's communicators.
    arrays = [make().x.array.copy() for _ in clock.stages()]
    return clock.replayed(make().function_space, arrays)


def _clock_of(datum: Any) -> Clock | None:
    match datum:
        case TimedConstant() | TimedFunction() | FunctionOfTime():
            return datum.clock
        case Formula():
            return _clock_of(datum.time)
        case Expr() | ufl.Form():
            leaves = extract_type(datum, (ufl.Constant, ufl.Coefficient))
            timed = (leaf for leaf in leaves if isinstance(leaf, TimedConstant | TimedFunction))
            return clock_in(*timed)
        case Mapping():
            return clock_in(*datum.values())
        case list() | tuple():
            return clock_in(*datum)
    return None
