"""How much each of the detectors' readings counts in the misfit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from paper_problems.errors import InputError
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.outliers import resolution

#: The default floor, as a share of the largest reading.
_FLOOR = 1e-3
#: What is taken for the noise, to turn the size of negative readings into a floor.
_TYPICAL_NOISE = 0.03
#: Without a stated noise, no reading is expected to be better than this share of its divisor.
_LEAST_NOISE = 0.01
#: Whole numbers below this are counts with so much shot noise that dividing by them is biased.
_FEW_COUNTS = 10
#: Noise around zero gives many negative readings; a fault gives at most this many for each zero.
_STRAY = 0.2
#: Three terms of the variance cannot be estimated from fewer readings.
_FEWEST_ERRORS = 16
#: A squared error counts as at most so many variances, so that an outlier does not pass for noise.
_LARGEST_SQUARE = 16
#: The variances weigh their own estimate, which settles within so many sweeps.
_SWEEPS = 10


@dataclass(frozen=True)
class Weighting:
    """The misfit is the mean of (error / divisor)² over the kept readings.

    All arrays are (detector, band).

    Attributes:
        spread: The readings' standard deviations, up to the factor `noise`.
        noise: That factor, if it is known.
        counting_noise: The misfit that is due to small counts.
    """

    is_kept: NDArray
    divisors: NDArray
    spread: NDArray
    noise: float | None
    counting_noise: float = 0

    @classmethod
    def of(cls, readings: NDArray, is_kept: NDArray, data: Arguments) -> "Weighting":
        """As the keywords ask. Only the kept readings have a say in the floor."""
        known = readings[is_kept]
        if len(known) == 0:
            raise InputError("detectors: has no reading")
        if data.deviations is not None:
            deviations = _checked_deviations(readings, np.asarray(data.deviations))
            if has_shot_noise(readings, is_kept, data):  # a first guess, as below
                deviations = np.maximum(deviations, deviations[is_kept].mean())
            return cls(is_kept, deviations, deviations, 1.0)
        if not data.is_relative:
            spread = np.full(readings.shape, np.sqrt(np.mean(known**2)))
            return cls(is_kept, np.ones(readings.shape), spread, data.noise)
        if not known.any():
            raise InputError("detectors: all readings are zero, so no error is relative to them")
        # Negative readings show a noise that does not shrink with the light.
        dark = np.sqrt(np.sum(known[known < 0] ** 2) / max((known < 0).sum(), 1))
        floor = data.floor or dark / (data.noise or _TYPICAL_NOISE)
        least = data.floor or max(floor, _FLOOR * np.abs(known).max())
        if has_shot_noise(
            readings, is_kept, data
        ):  # a first guess, for `with_shot_noise` to improve
            floor = least = known.mean()
        sizes = np.nan_to_num(readings)
        return cls(is_kept, np.hypot(sizes, least), np.hypot(sizes, floor), data.noise)

    def with_shot_noise(self, readings: NDArray, fitted: NDArray, data: Arguments) -> "Weighting":
        """With the variance a + b f + c f² that the errors of the fitted values f show.

        The divisors then do not depend on a reading's own noise, which would favour the low ones.
        """
        light = np.maximum(fitted, 0)
        terms = np.stack([np.ones_like(light), light, light**2], axis=-1)
        least = (_LEAST_NOISE * np.hypot(light, _FLOOR * readings[self.is_kept].max())) ** 2
        least += resolution(readings) ** 2 / 12  # that of rounding
        squares = (readings - fitted)[self.is_kept] ** 2
        variances = self.divisors**2
        for _ in range(_SWEEPS):
            kept = variances[self.is_kept]
            ratios = np.minimum(squares / kept, _LARGEST_SQUARE)
            factors, _ = nnls(terms[self.is_kept] / kept[:, None], ratios)
            variances = np.maximum(terms @ factors, least)
        # The brightest reading keeps its divisor, and so the weight and the misfit their meaning.
        brightest = np.argmax(np.where(self.is_kept, readings, -np.inf))
        divisors = self.divisors.flat[brightest] * np.sqrt(variances / variances.flat[brightest])
        one_count = resolution(readings) if data.deviations is None else 0
        counting_noise = np.sqrt(one_count / readings.flat[brightest])
        # An estimated noise is too uncertain for the discrepancy principle.
        return Weighting(self.is_kept, divisors, divisors, None, counting_noise)

    @property
    def scales(self) -> NDArray:
        """The misfit is the sum of (scale × error)²."""
        return self.is_kept / (np.sqrt(self.is_kept.sum()) * self.divisors)

    @property
    def squared_size(self) -> float:
        """The squared misfit that a `noise` of 1 would cause."""
        return float(np.sum((self.scales * self.spread) ** 2))

    @property
    def deviations(self) -> NDArray:
        """The errors that the misfit cannot tell from noise."""
        return (self.noise or _LEAST_NOISE) * np.sqrt(self.squared_size) * self.divisors


def has_shot_noise(readings: NDArray, is_kept: NDArray, data: Arguments) -> bool:
    """Whether the errors would be divided by zeros or small counts, for want of a floor."""
    known = readings[is_kept]
    # Negative readings give a floor, unless they are stray ones among the zeros of counts.
    if np.sum(known < 0) > _STRAY * np.sum(known == 0) or not known.any():
        return False
    if data.deviations is not None:
        # Deviations that were computed from the readings are least at the zeros.
        deviations = np.asarray(data.deviations)[is_kept]
        at_zeros = deviations[known == 0]
        return len(at_zeros) > 0 and at_zeros.max() == deviations.min() < deviations.max()
    if not data.is_relative or data.floor:
        return False
    are_counts = len(known) >= _FEWEST_ERRORS and resolution(known) == 1
    return bool((known == 0).any() or (are_counts and known.min() < _FEW_COUNTS))


def _checked_deviations(readings: NDArray, deviations: NDArray) -> NDArray:
    is_there = ~np.isnan(readings)
    is_positive = is_there & (deviations > 0)
    # The root of a count, or a share of the reading, vanishes with it.
    is_dark = (readings == 0) & (deviations == 0)
    if not is_positive.any() or (is_there & ~is_positive & ~is_dark).any():
        raise InputError("deviations: must be positive wherever there is a reading")
    return np.where(is_positive, deviations, deviations[is_positive].min())
