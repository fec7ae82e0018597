"""Fit the measurements: choose the weight, and set aside the readings that no source explains."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.gong2008.discretisation import Body
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.outliers import Prediction, find_outliers, has_doubts, suspects
from paper_problems.gong2008.sensitivity import Sensitivity
from paper_problems.gong2008.weighted import WeightedProblem
from paper_problems.gong2008.weighting import Weighting, has_shot_noise
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.weight import Trial, WeightChoice, choose_weight

log = logging.getLogger(__name__)

#: The tolerance for a first guess, or a trial weight.
ROUGH = 1e-3
_DOUBT = "The mesh may be too coarse, or the region or the tissues wrong"
#: An automatic weight causes about as much misfit as the noise does, most of it at
#: the brightest readings. A weight so many times smaller leaves little but the noise.
_UNBIASED_REDUCTION = 10
#: A reading is explained if a weight so many times smaller fits it. A source right below one
#: detector can cost that much more than the faint one that would do for the others.
_STRETCHES = (1e2, 1e4, 1e6)
#: Among so many detectors, none sees a source alone, and the further stretches are only slow.
_DENSE = 1000

#: Newton's method for a problem, with a first guess if the weight is known.
type Starter = Callable[[WeightedProblem, float | None], Newton]


@dataclass(frozen=True)
class Fit:
    """One weighting of the measurements, with its weight and the solver that has got there."""

    weighted: WeightedProblem
    newton: Newton
    choice: WeightChoice
    tolerance: float

    @cached_property
    def fitted(self) -> NDArray:
        """What the detectors would read."""
        return self._fitted_at(self.choice.weight)

    @cached_property
    def closely_fitted(self) -> NDArray:
        """The same without an automatic weight's bias, which would mislead the search."""
        # With sinks, a smaller weight would follow the noise, and so understate it.
        if self.choice.rule is None or self.weighted.body.allows_sinks:
            return self.fitted
        return self._fitted_at(self.choice.weight / _UNBIASED_REDUCTION)

    def _fitted_at(self, weight: float) -> NDArray:
        control, _ = self.newton.solve_unchecked(weight, self.tolerance)
        return self.weighted.fitted(self.weighted.problem.state(control))


class Fitting:
    """The fits of one problem, which share its factors and its sensitivity."""

    def __init__(self, body: Body, data: Arguments, start: Starter) -> None:
        self._body = body
        self._sensitivity = Sensitivity(body, data)
        self._data = data
        self._start = start
        self._tolerance = max(data.tolerance, ROUGH)
        self._fits: dict[tuple[bytes, float | None], Fit] = {}

    def best(self) -> Fit:
        """The fit that the keywords ask for, without the outliers."""
        weight = None if self._data.weight == "auto" else self._data.weight
        if self._data.detectors is None:
            return self._fit(None, weight)
        readings = self._body.table
        is_there = ~np.isnan(readings)
        is_suspect = suspects(self._body.positions, readings)
        # A given weight may be too large to tell an outlier by, so a search chooses its own.
        may_skip = weight is not None and not is_suspect.any()
        if may_skip and not has_doubts(readings, self._predict(is_there, weight)):
            return self._fit_of(is_there, weight)
        is_outlier, is_alone = find_outliers(readings, is_suspect, self._predict)
        if self._body.allows_sinks:
            # Such a fit follows the noise, so a reading that fits its neighbours is no outlier.
            is_outlier &= is_suspect
        if self._body.domain.comm.rank == 0:
            for row in np.flatnonzero(is_alone.any(axis=1)):
                log.warning(
                    "detector %d reads far from what the others predict. It is kept, since some "
                    "source explains it, but the result depends on its being sound",
                    row + 1,
                )
        return self._fit_of(is_there & ~is_outlier, weight)

    def _predict(self, is_kept: NDArray, weight: float | None = None) -> Prediction:
        fit = self._fit_of(is_kept, weight)
        weighting = fit.weighted.weighting
        assert weighting is not None
        stretched = partial(self._stretched, weighting, fit.choice.weight)
        return Prediction(fit.closely_fitted, weighting.deviations, stretched)

    def _stretched(
        self, weighting: Weighting, weight: float, is_kept: NDArray
    ) -> Iterator[NDArray]:
        # With sinks beside them, sources could explain any reading.
        weighted = self._weighted(replace(weighting, is_kept=is_kept), may_sink=False)
        newton = self._start(weighted, None)
        stretches = _STRETCHES if len(self._body.table) < _DENSE else _STRETCHES[:1]
        for factor in stretches:
            control, failure = newton.solve_unchecked(weight / factor, self._tolerance)
            if failure:
                return
            yield weighted.fitted(weighted.problem.state(control))

    def _fit_of(self, is_kept: NDArray, weight: float | None) -> Fit:
        """Fits are remembered, since the search has usually made the one that is wanted."""
        key = (is_kept.tobytes(), weight)
        if key in self._fits:
            return self._fits[key]
        if self._sensitivity.whole is None:  # then each fit holds large matrices of its own
            self._fits.clear()
        readings = self._body.table
        if left_out := np.sum(~is_kept & ~np.isnan(readings)):
            log.info("fitting without %d of the readings", left_out)
        weighting = Weighting.of(readings, is_kept, self._data)
        if has_shot_noise(readings, is_kept, self._data):
            log.info("estimating the noise of readings near zero")
            first = self._fit(replace(weighting, noise=None), None)
            weighting = weighting.with_shot_noise(readings, first.fitted, self._data)
        self._fits[key] = self._fit(weighting, weight)
        return self._fits[key]

    def _weighted(self, weighting: Weighting | None, may_sink: bool = True) -> WeightedProblem:
        return WeightedProblem(self._body, self._sensitivity, self._data, weighting, may_sink)

    def _fit(self, weighting: Weighting | None, weight: float | None) -> Fit:
        PETSc.garbage_cleanup(self._body.domain.comm)
        weighted = self._weighted(weighting)
        newton = self._start(weighted, weight)
        if weight:
            return Fit(weighted, newton, WeightChoice(weight), self._tolerance)
        failures = []

        def attempt(weight: float) -> Trial:
            control, failure = newton.solve_unchecked(weight, self._tolerance)
            if failure:
                failures.append(f"at the trial weight {weight:.3g}, {failure}")
            trial = weighted.trial(weight, control)
            log.info("weight %.3g: misfit %.3g", weight, trial.misfit)
            return trial

        noise = weighting.noise if weighting else self._data.noise
        choice = choose_weight(attempt, weighted.problem.hessian_size, noise, _DOUBT)
        choice = replace(choice, remarks=[*failures, *choice.remarks])
        return Fit(weighted, newton, choice, self._tolerance)
