"""Find the few readings that no fit of the others comes near, such as those of a dead detector.

Readings are an array (detector, channel), with NaN for a gap. The model is known only through a
`Fitter`. A least-squares fit may follow a wild reading and miss the sound ones, so the search
starts without the `suspects`, which their neighbours give away. If no reading is in doubt, it costs
one fit, that of all readings. Given the same arrays, all ranks decide alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

#: An outlier is off by so many standard deviations, a wide margin since those are estimates. It is
#: also off by this share of its value, since a coarse mesh can cause less.
_GROSS = (6, 0.25)
#: If most of the signal is missing, a failed detector is likelier than noise, so fewer will do.
_FAINT = (4, 0.75)
#: A fit leans towards its own readings, so this much is reason to try it without one.
_DOUBTFUL = (3, 0.1)
#: A suspect differs by this factor from nearly all of so many neighbours.
_FACTOR, _NEIGHBOURS = 3, 6
#: The scatter at a reading is the median error of so many readings of about its size. Where those
#: span decades, the largest error of the nearest few is the better bound.
_PEERS, _NEAREST_PEERS = 25, 9
#: The median of |x| for a standard normal x.
_MEDIAN_ERROR = 0.6745
#: So many different negative values with negative neighbours are noise or signal, and no faults.
_MANY_NEGATIVE = 5
#: Fewer readings cannot outvote one of them.
_FEWEST_READINGS = 6
#: If a larger share of the readings disagrees with the model, the model is at fault.
_MOST_OUTLIERS = 1 / 3
#: These bound the cost, since each round and each second chance is a fit.
_ROUNDS, _SECOND_CHANCES = 8, 6


@dataclass(frozen=True)
class Prediction:
    """What a fit of some readings says about all of them.

    Attributes:
        deviations: The least standard deviation that each reading is taken to have.
        stretched: The values of fits to the readings of another mask, with less and less
            regularisation. They show what the model can explain at all.
    """

    values: NDArray
    deviations: NDArray
    stretched: Callable[[NDArray], Iterator[NDArray]]


#: Fits the readings where a mask is true.
type Fitter = Callable[[NDArray], Prediction]


def find_outliers(readings: NDArray, is_suspect: NDArray, fit: Fitter) -> tuple[NDArray, NDArray]:
    """The masks of the readings to set aside, and of those that stand alone but can be fitted."""
    is_there = ~np.isnan(readings)
    nothing = np.zeros_like(is_there)
    if not _are_enough(readings, is_there):
        return nothing, nothing
    is_out = is_suspect
    tried = []
    for _ in range(_ROUNDS):
        tried.append(is_out)
        is_kept = is_there & ~is_out
        prediction = fit(is_kept)
        scatter = _scatter(readings, is_kept, prediction.values)
        excess = _grossness(readings, prediction.values, np.maximum(scatter, prediction.deviations))
        is_outlier = is_out & ((excess > 1) | _is_dead(readings, prediction.values, scatter))
        # The worst readings drag the fit away from others, which must wait for the next round.
        doubts = _doubts(readings, is_kept, prediction)
        is_worst = doubts > max(1, doubts.max() / 2)
        # A detector's channels tend to fail together, and would vouch for each other.
        is_out = is_outlier | (is_there & is_worst.any(axis=1, keepdims=True))
        is_repeated = any(np.array_equal(is_out, earlier) for earlier in tried)
        if is_repeated or not _are_enough(readings, ~is_out):
            break
    if is_outlier.sum() > _MOST_OUTLIERS * is_there.sum():
        return nothing, nothing
    is_explained = _explained(readings, is_kept, is_outlier, prediction)
    return is_outlier & ~is_explained, is_explained


def has_doubts(readings: NDArray, prediction: Prediction) -> bool:
    """Whether a fit of all the readings misses some of them by far more than the others."""
    is_there = ~np.isnan(readings)
    return _are_enough(readings, is_there) and _doubts(readings, is_there, prediction).max() > 1


def suspects(positions: NDArray, readings: NDArray) -> NDArray:
    """The mask of the readings that stand out from their neighbours, if those vary smoothly."""
    around = np.stack([_neighbours(positions, column) for column in readings.T], axis=1)
    # The most extreme neighbour may be spoiled too.
    low = np.sort(around)[..., 1]
    high = np.sort(np.abs(around))[..., -2]
    negative = np.unique(readings[(readings < 0) & (around < 0).any(axis=-1)])
    is_signed = len(negative) >= _MANY_NEGATIVE
    noise = -np.median(negative) / _MEDIAN_ERROR if is_signed else 0
    is_low = (low > 0) & (readings < low / _FACTOR - _FACTOR * noise)
    is_high = np.abs(readings) > _FACTOR * (high + noise)
    is_suspect = is_low | is_high
    if not is_signed:
        is_suspect |= readings <= 0
    return is_suspect if _are_enough(readings, ~is_suspect) else np.zeros_like(is_suspect)


def resolution(readings: NDArray) -> float:
    """The least difference between two readings: 1 for counts, and next to 0 for real numbers."""
    steps = np.diff(np.unique(readings[~np.isnan(readings)]))
    return float(steps.min()) if len(steps) > 2 else 0.0


def _neighbours(positions: NDArray, values: NDArray) -> NDArray:
    """For each detector, the values of the nearest others that have one, or else NaN."""
    around = np.full((len(values), _NEIGHBOURS), np.nan)
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) > _NEIGHBOURS:
        _, nearest = KDTree(positions[rows]).query(positions[rows], _NEIGHBOURS + 1)
        around[rows] = values[rows][nearest[:, 1:]]
    return around


def _are_enough(readings: NDArray, is_kept: NDArray) -> bool:
    return bool(np.count_nonzero(np.nan_to_num(readings)[is_kept]) >= _FEWEST_READINGS)


def _doubts(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """Above 1 for the kept readings that are worth a fit without them."""
    deviations = _strict_deviations(readings, is_kept, prediction)
    return is_kept * _excess(readings, prediction.values, deviations, _DOUBTFUL)


def _strict_deviations(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """The scatter, but no more than all readings show: an outlier spoils the fit of its peers."""
    values, expected = prediction.values, prediction.deviations
    is_peer = is_kept & (readings != 0)
    level = np.median((np.abs(readings - values) / expected)[is_peer]) / _MEDIAN_ERROR
    scatter = np.minimum(_scatter(readings, is_kept, values), level * expected)
    return np.maximum(scatter, expected)


def _is_dead(readings: NDArray, values: NDArray, scatter: NDArray) -> NDArray:
    """The zeros where a signal is due, and the same detectors' other zeros."""
    is_zero = readings == 0
    is_missing = is_zero & (_excess(readings, values, scatter, _FAINT) > 1)
    is_silent = (is_zero | np.isnan(readings)).all(axis=1) & is_missing.any(axis=1)
    return is_missing | (is_zero & is_silent[:, None])


def _scatter(readings: NDArray, is_kept: NDArray, values: NDArray) -> NDArray:
    """Each reading's standard deviation, from the errors of the kept ones of about its size.

    That covers dark noise, shot noise and relative noise alike, and the model's own error.
    """
    # Zeros may be negative noise that was cut off, and then understate the errors.
    is_peer = is_kept & (readings != 0)
    typical = np.median(_peer_errors(readings, is_peer, values, _PEERS), axis=-1)
    largest = np.max(_peer_errors(readings, is_peer, values, _NEAREST_PEERS), axis=-1)
    # All the negative readings together give a steadier estimate of the dark noise.
    below_zero = np.abs(readings - values)[is_kept & (readings < 0)]
    dark = np.median(below_zero) / _MEDIAN_ERROR if len(below_zero) >= _MANY_NEGATIVE else 0
    return np.maximum(np.minimum(typical / _MEDIAN_ERROR, largest), max(dark, resolution(readings)))


def _peer_errors(readings: NDArray, is_peer: NDArray, values: NDArray, count: int) -> NDArray:
    """For each reading, the errors of the `count` peers that are next to it by fitted size."""
    order = np.argsort(np.abs(values[is_peer]))
    sizes = np.abs(values[is_peer])[order]
    errors = np.abs(readings - values)[is_peer][order]
    count = min(count, len(order))
    first = np.searchsorted(sizes, np.abs(values)) - count // 2
    peers = np.clip(first, 0, len(order) - count)[..., None] + np.arange(count)
    # The noise may grow in proportion to the size, so the errors of smaller peers are scaled up.
    reference = np.maximum(sizes, errors)[peers]
    own = np.abs(values)[..., None]
    growth = np.divide(own, reference, out=np.ones(peers.shape), where=reference > 0)
    return errors[peers] * np.maximum(growth, 1)


def _grossness(readings: NDArray, values: NDArray, deviations: NDArray) -> NDArray:
    """Above 1 for the readings that are too far from these values."""
    # Only what is missing of the signal counts as faint, and not noise below zero.
    signal = np.clip(readings, 0, np.maximum(values, 0))
    faintness = _excess(signal, np.maximum(values, 0), deviations, _FAINT)
    return np.maximum(faintness, _excess(readings, values, deviations, _GROSS))


def _excess(
    readings: NDArray, values: NDArray, deviations: NDArray, limits: tuple[float, float]
) -> NDArray:
    """Each error, in multiples of what the limits allow. It is 0 in a gap."""
    multiple, share = limits
    allowed = np.maximum(multiple * deviations, share * np.abs(values))
    errors = np.nan_to_num(np.abs(readings - values))
    return np.divide(errors, allowed, out=np.zeros_like(errors), where=allowed > 0)


def _explained(
    readings: NDArray, is_kept: NDArray, is_outlier: NDArray, prediction: Prediction
) -> NDArray:
    """The outliers that the model can fit together with the kept readings, after all.

    The others cannot predict a detector that alone sees a source right below it.
    """
    is_explained = np.zeros_like(is_outlier)
    deviations = _strict_deviations(readings, is_kept, prediction)
    excess = _grossness(readings, prediction.values, deviations)
    # No stretch turns light into none.
    is_hopeless = (readings == 0) | ((readings < 0) & (prediction.values >= 0).all())
    is_candidate = is_outlier & ~is_hopeless
    worst = np.max(excess * is_candidate, axis=1)
    detectors = np.flatnonzero(worst)
    for detector in detectors[np.argsort(worst[detectors])][:_SECOND_CHANCES]:
        is_tried = np.zeros_like(is_outlier)
        is_tried[detector] = is_candidate[detector]
        must_fit = is_tried | (is_kept & (excess <= 1))
        for values in prediction.stretched(is_kept | is_tried):
            if _grossness(readings, values, deviations)[must_fit].max() <= 1:
                is_explained |= is_tried
                break
    return is_explained
