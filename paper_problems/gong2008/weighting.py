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
#: The relative noise that turns the size of negative readings into a floor, if none is stated.
_TYPICAL_NOISE = 0.03
#: Without a stated noise, no reading is expected to be better than this share of its divisor.
_LEAST_NOISE = 0.01
#: Whole numbers below this are counts with so much shot noise that dividing by them is biased.
_FEW_COUNTS = 10
#: Up to so many negative readings for each zero are faults among counts. More are noise around 0.
_STRAY_NEGATIVES = 0.2
#: Three terms of the variance cannot be estimated from fewer readings.
_FEWEST_ERRORS = 16
#: A squared error counts as at most so many variances, so that an outlier does not pass for noise.
_LARGEST_SQUARE = 16
#: The fit of the variances is weighted by its own last result, and settles in so many sweeps.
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
        """The weighting that the keywords ask for. Only the kept readings affect it.

        With shot noise it is a first guess, for `with_shot_noise` to improve.
        """
        kept = readings[is_kept]
        if len(kept) == 0:
            raise InputError("detectors: has no reading")
        if data.deviations is not None:
            return cls._by_deviations(readings, is_kept, data)
        if data.is_relative:
            return cls._relative(readings, is_kept, data)
        spread = np.full(readings.shape, np.sqrt(np.mean(kept**2)))
        return cls(is_kept, divisors=np.ones(readings.shape), spread=spread, noise=data.noise)

    @classmethod
    def _by_deviations(cls, readings: NDArray, is_kept: NDArray, data: Arguments) -> "Weighting":
        """Each error is divided by its reading's stated standard deviation."""
        deviations = _checked_deviations(readings, np.asarray(data.deviations))
        if has_shot_noise(readings, is_kept, data):
            deviations = np.maximum(deviations, deviations[is_kept].mean())
        return cls(is_kept, divisors=deviations, spread=deviations, noise=1.0)

    @classmethod
    def _relative(cls, readings: NDArray, is_kept: NDArray, data: Arguments) -> "Weighting":
        """Each error is divided by √(reading² + floor²)."""
        kept = readings[is_kept]
        if not kept.any():
            raise InputError("detectors: all readings are zero, so no error is relative to them")
        if has_shot_noise(readings, is_kept, data):
            noise_floor = divisor_floor = kept.mean()
        elif data.floor:
            noise_floor = divisor_floor = data.floor
        else:
            noise_floor = _dark_noise(kept) / (data.noise or _TYPICAL_NOISE)
            divisor_floor = max(noise_floor, _FLOOR * np.abs(kept).max())
        sizes = np.nan_to_num(readings)
        divisors = np.hypot(sizes, divisor_floor)
        spread = np.hypot(sizes, noise_floor)
        return cls(is_kept, divisors, spread, data.noise)

    def with_shot_noise(self, readings: NDArray, fitted: NDArray, data: Arguments) -> "Weighting":
        """With the variance a + b f + c f² that the errors of the fitted values f show.

        The divisors then do not depend on a reading's own noise, which would favour the low ones.
        """
        variances = self._estimated_variances(readings, fitted)
        # The brightest reading keeps its divisor, so the weight and the misfit keep their scale.
        brightest = np.argmax(np.where(self.is_kept, readings, -np.inf))
        divisors = self.divisors.flat[brightest] * np.sqrt(variances / variances.flat[brightest])
        one_count = resolution(readings) if data.deviations is None else 0
        counting_noise = np.sqrt(one_count / readings.flat[brightest])
        # An estimated noise is too uncertain for the discrepancy principle.
        return Weighting(
            self.is_kept, divisors, spread=divisors, noise=None, counting_noise=counting_noise
        )

    def _estimated_variances(self, readings: NDArray, fitted: NDArray) -> NDArray:
        """Fit a + b f + c f² to the squared errors, by reweighted nonnegative least squares."""
        light = np.maximum(fitted, 0)
        powers = np.stack([np.ones_like(light), light, light**2], axis=-1)
        floor = _FLOOR * readings[self.is_kept].max()
        rounding_variance = resolution(readings) ** 2 / 12
        least_variances = (_LEAST_NOISE * np.hypot(light, floor)) ** 2 + rounding_variance
        squared_errors = (readings - fitted)[self.is_kept] ** 2
        variances = self.divisors**2
        for _ in range(_SWEEPS):
            kept_variances = variances[self.is_kept]
            ratios = np.minimum(squared_errors / kept_variances, _LARGEST_SQUARE)
            coefficients, _ = nnls(powers[self.is_kept] / kept_variances[:, None], ratios)
            variances = np.maximum(powers @ coefficients, least_variances)
        return variances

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
    """Whether the errors would be divided by zeros or small counts, since nothing sets a floor."""
    kept = readings[is_kept]
    is_zero = kept == 0
    # Negative readings give a floor, unless they are stray ones among the zeros of counts.
    if np.sum(kept < 0) > _STRAY_NEGATIVES * np.sum(is_zero) or is_zero.all():
        return False
    if data.deviations is not None:
        # Deviations that were computed from the readings are least at the zeros.
        deviations = np.asarray(data.deviations)[is_kept]
        at_zeros = deviations[is_zero]
        return len(at_zeros) > 0 and at_zeros.max() == deviations.min() < deviations.max()
    if not data.is_relative or data.floor:
        return False
    are_counts = len(kept) >= _FEWEST_ERRORS and resolution(kept) == 1
    return bool(is_zero.any() or (are_counts and kept.min() < _FEW_COUNTS))


def _dark_noise(readings: NDArray) -> float:
    """The noise that does not shrink with the light: the root mean square of negative readings."""
    negative = readings[readings < 0]
    if len(negative) == 0:
        return 0.0
    return np.sqrt(np.mean(negative**2))


def _checked_deviations(readings: NDArray, deviations: NDArray) -> NDArray:
    """The deviations, with the smallest positive one in the gaps and in place of a zero."""
    is_present = ~np.isnan(readings)
    is_positive = is_present & (deviations > 0)
    # A deviation that is the root of a count, or a share of the reading, is 0 where that is 0.
    is_dark = (readings == 0) & (deviations == 0)
    is_invalid = is_present & ~is_positive & ~is_dark
    if is_invalid.any() or not is_positive.any():
        raise InputError("deviations: must be positive wherever there is a reading")
    return np.where(is_positive, deviations, deviations[is_positive].min())
