"""The steps in time, and the scheme that takes them.

A step has one or two stages. Each solves the equation at its own time, with

    (y − before) / stage_length    for    ∂y/∂t,

where `before` combines the step's start and its earlier stages. All stages have one length, so they
share one matrix. The last one ends the step. The control is constant on each step.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

#: A step reads its data this share of the time before its end. So a datum that switches there, as
#: `t < 0.5` or `t <= 0.5` does, holds for all of the step before, and for none of the next.
_JUST_BEFORE = 1e-13
#: A time that these digits give but for rounding is meant so, as 0.3 is by 3 × 0.1.
_DIGITS = 12
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Scheme:
    """A diagonally implicit Runge-Kutta method. Its times are shares of a step.

    Attributes:
        times: Those of the stages. The first is also their length.
        weights: Theirs in an integral over time.
        before: For each stage, the factors of the step's start and of the earlier stages.
        control_time: Where the control's bounds and target are read.
    """

    title: str
    times: tuple[float, ...]
    weights: tuple[float, ...]
    before: tuple[tuple[float, ...], ...]
    control_time: float


_GAMMA = 1 - math.sqrt(0.5)
SCHEMES = {
    "euler": Scheme("implicit Euler", times=(1,), weights=(1,), before=((1,),), control_time=1),
    # Alexander's, 1977. Unlike Crank and Nicolson's, it damps what a step cannot resolve.
    "sdirk2": Scheme(
        "SDIRK2",
        times=(_GAMMA, 1),
        weights=(1 - _GAMMA, _GAMMA),
        before=((1,), (2 - 1 / _GAMMA, 1 / _GAMMA - 1)),
        control_time=0.5,
    ),
}


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps from 0 to the `duration`. Stages are numbered through all steps."""

    duration: float
    steps: int
    scheme: Scheme

    @classmethod
    def of(cls, duration: float, steps: int, scheme: str | None) -> Self:
        """With a scheme of `SCHEMES`, which is implicit Euler by default."""
        return cls(duration, steps, SCHEMES[scheme or "euler"])

    @property
    def step_length(self) -> float:
        return self.duration / self.steps

    @property
    def stage_length(self) -> float:
        return self.scheme.times[0] * self.step_length

    @property
    def stages_per_step(self) -> int:
        return len(self.scheme.times)

    @property
    def stages(self) -> int:
        return self.steps * self.stages_per_step

    @property
    def ends(self) -> slice:
        """The stages that end a step."""
        return slice(self.stages_per_step - 1, None, self.stages_per_step)

    @cached_property
    def times(self) -> NDArray:
        """0, and the end of each step."""
        times = np.linspace(0, self.duration, self.steps + 1)
        short = np.array([float(f"{time:.{_DIGITS}g}") for time in times])
        times[:-1] = np.where(np.abs(short - times) <= _ROUNDING * times, short, times)[:-1]
        return times

    @cached_property
    def stage_times(self) -> NDArray:
        return self._within_steps(*self.scheme.times)

    @cached_property
    def control_times(self) -> NDArray:
        """One for each step."""
        return self._within_steps(self.scheme.control_time)

    @cached_property
    def weights(self) -> NDArray:
        """Each stage's in an integral over time."""
        return self.step_length * np.tile(self.scheme.weights, self.steps)

    @cached_property
    def before(self) -> sparse.csr_array:
        """Each stage's `before`, from the initial state in the first column and then the stages."""
        in_step = np.zeros((self.stages_per_step, self.stages_per_step))
        for row, factors in zip(in_step, self.scheme.before, strict=True):
            row[: len(factors)] = factors
        before = sparse.kron(sparse.eye_array(self.steps), sparse.coo_array(in_step), "csr")
        before.resize(self.stages, self.stages + 1)
        before.eliminate_zeros()
        return before

    @cached_property
    def step_of_stage(self) -> sparse.csr_array:
        """A row for each stage, with a 1 in the column of its step."""
        return sparse.kron(sparse.eye_array(self.steps), np.ones((self.stages_per_step, 1)), "csr")

    def stage_at(self, time: float) -> int:
        """The first that is not earlier. A step's very end belongs to its last stage."""
        return int(np.searchsorted(self.stage_times, (1 - 2 * _JUST_BEFORE) * time))

    def interpolation(self, times: NDArray) -> tuple[NDArray, NDArray]:
        """For each time, its step's start and end among `before`'s columns, and their shares."""
        steps = np.clip(np.searchsorted(self.times, times) - 1, 0, self.steps - 1)
        shares = np.clip((times - self.times[steps]) / np.diff(self.times)[steps], 0, 1)
        columns = self.stages_per_step * np.column_stack([steps, steps + 1])
        return columns, np.column_stack([1 - shares, shares])

    def _within_steps(self, *shares: float) -> NDArray:
        starts, ends = self.times[:-1, None], self.times[1:, None]
        times = ends - (1 - np.array(shares)) * (ends - starts)
        return (1 - _JUST_BEFORE) * times.ravel()
