"""Find the few readings that no fit of the others comes near, such as those of a dead detector.

Readings are an array (detector, channel), with NaN for a gap. The model is known only through a
`Fitter`. The search has three stages:

1. `suspects` finds the readings that differ much from their neighbours. The first fit leaves them
   out, since least squares may follow one far-off reading and miss the sound ones.
2. Each round fits the kept readings. A reading that was left out is an outlier if it is far from
   that fit. The next round leaves out the outliers, and the kept readings that fit worst.
3. An outlier is taken back if a fit with less regularisation explains it with the others.

If no reading is in doubt, this costs one fit, that of all readings. Given the same arrays, all
ranks decide alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree


@dataclass(frozen=True)
class _Margin:
    """An error may be so many standard deviations, or this share of the fitted value if larger."""

    deviations: float
    share: float


#: An outlier lies beyond this. The deviations are many since they are estimates, and the share is
#: more than a coarse mesh causes.
_GROSS = _Margin(deviations=6, share=0.25)
#: If most of the signal is missing, a failed detector is likelier than noise, so fewer will do.
_FAINT = _Margin(deviations=4, share=0.75)
#: A fit leans towards its own readings, so this much is reason to try it without one.
_DOUBTFUL = _Margin(deviations=3, share=0.1)
#: A reading is compared with so many of the nearest detectors.
_NEIGHBOURS = 6
#: A suspect differs by this factor from all of those neighbours but one.
_SUSPECT_FACTOR = 3
#: A reading's peers are those of about its size. Its scatter is the median error of so many.
_PEERS = 25
#: Where those span decades, the largest error of so many nearest peers is the better bound.
_NEAREST_PEERS = 9
#: The median of |x| for a standard normal x.
_MEDIAN_ERROR = 0.6745
#: So many different negative values with negative neighbours are noise or signal, and no faults.
_MANY_NEGATIVE = 5
#: Fewer readings cannot outvote one of them.
_FEWEST_READINGS = 6
#: If a larger share of the readings disagrees with the model, the model is at fault.
_MOST_OUTLIERS = 1 / 3
#: The search ends after so many rounds, since each costs a fit.
_ROUNDS = 8
#: At most so many detectors are tried with less regularisation, since each costs further fits.
_SECOND_CHANCES = 6


@dataclass(frozen=True)
class Prediction:
    """What a fit of some readings says about all of them.

    Attributes:
        values: The fitted value of each reading.
        deviations: The least standard deviation that each reading is taken to have.
        stretched: Given a mask, yields the values of fits to those readings, with less and less
            regularisation. They show what the model can explain at all.
    """

    values: NDArray
    deviations: NDArray
    stretched: Callable[[NDArray], Iterator[NDArray]]


#: Fits the readings where a mask is true.
type Fitter = Callable[[NDArray], Prediction]


def find_outliers(readings: NDArray, is_suspect: NDArray, fit: Fitter) -> tuple[NDArray, NDArray]:
    """Two masks: the outliers, and the far-off readings that the model can explain after all."""
    is_present = ~np.isnan(readings)
    nothing = np.zeros_like(is_present)
    if not _are_enough(readings, is_present):
        return nothing, nothing
    is_left_out = is_suspect
    tried = []
    for _ in range(_ROUNDS):
        tried.append(is_left_out)
        is_kept = is_present & ~is_left_out
        prediction = fit(is_kept)
        is_outlier = is_left_out & _is_far_off(readings, is_kept, prediction)
        is_doubtful = is_present & _worst_detectors(readings, is_kept, prediction)
        is_left_out = is_outlier | is_doubtful
        is_repeated = any(np.array_equal(is_left_out, earlier) for earlier in tried)
        if is_repeated or not _are_enough(readings, ~is_left_out):
            break
    if is_outlier.sum() > _MOST_OUTLIERS * is_present.sum():
        return nothing, nothing
    is_explained = _explained(readings, is_kept, is_outlier, prediction)
    return is_outlier & ~is_explained, is_explained


def has_doubts(readings: NDArray, prediction: Prediction) -> bool:
    """Whether a fit of all the readings misses some of them by far more than the others."""
    is_present = ~np.isnan(readings)
    if not _are_enough(readings, is_present):
        return False
    return _doubts(readings, is_present, prediction).max() > 1


def suspects(positions: NDArray, readings: NDArray) -> NDArray:
    """The mask of the readings that stand out from their neighbours, if those vary smoothly."""
    neighbours = np.stack([_neighbours(positions, channel) for channel in readings.T], axis=1)
    # The most extreme neighbour may be faulty too, so the second one counts.
    low = np.sort(neighbours)[..., 1]
    high = np.sort(np.abs(neighbours))[..., -2]

    has_negative_neighbour = (neighbours < 0).any(axis=-1)
    negative = np.unique(readings[(readings < 0) & has_negative_neighbour])
    may_be_negative = len(negative) >= _MANY_NEGATIVE
    noise = -np.median(negative) / _MEDIAN_ERROR if may_be_negative else 0

    is_low = (low > 0) & (readings < low / _SUSPECT_FACTOR - _SUSPECT_FACTOR * noise)
    is_high = np.abs(readings) > _SUSPECT_FACTOR * (high + noise)
    is_suspect = is_low | is_high
    if not may_be_negative:
        is_suspect |= readings <= 0
    if not _are_enough(readings, ~is_suspect):
        return np.zeros_like(is_suspect)
    return is_suspect


def resolution(readings: NDArray) -> float:
    """The least difference between two readings: 1 for counts, and next to 0 for real numbers."""
    steps = np.diff(np.unique(readings[~np.isnan(readings)]))
    return float(steps.min()) if len(steps) > 2 else 0.0


def _neighbours(positions: NDArray, values: NDArray) -> NDArray:
    """For each detector, the values of the nearest others that have one, or else NaN."""
    neighbours = np.full((len(values), _NEIGHBOURS), np.nan)
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) > _NEIGHBOURS:
        # The nearest of all is the detector itself.
        _, nearest = KDTree(positions[rows]).query(positions[rows], _NEIGHBOURS + 1)
        neighbours[rows] = values[rows][nearest[:, 1:]]
    return neighbours


def _are_enough(readings: NDArray, is_kept: NDArray) -> bool:
    """Whether the kept readings can outvote one of them. Zeros and gaps do not count."""
    return bool(np.count_nonzero(np.nan_to_num(readings)[is_kept]) >= _FEWEST_READINGS)


def _is_far_off(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """The readings that are too far from the fit of the kept ones, or that are dead."""
    fitted = prediction.values
    scatter = _scatter(readings, is_kept, fitted)
    deviations = np.maximum(scatter, prediction.deviations)
    is_gross = _outlier_score(readings, fitted, deviations) > 1
    return is_gross | _is_dead(readings, fitted, scatter)


def _worst_detectors(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """A mask (detector, 1) of those with a kept reading among the most doubtful."""
    doubts = _doubts(readings, is_kept, prediction)
    # The worst readings drag the fit away from sound ones, so lesser doubts wait for a later round.
    is_worst = doubts > max(1, doubts.max() / 2)
    # A detector's channels tend to fail together. If one stayed, the fit would follow it, and the
    # others would seem sound.
    return is_worst.any(axis=1, keepdims=True)


def _doubts(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """Above 1 for the kept readings that are worth a fit without them."""
    deviations = _strict_deviations(readings, is_kept, prediction)
    return is_kept * _score(readings, prediction.values, deviations, _DOUBTFUL)


def _strict_deviations(readings: NDArray, is_kept: NDArray, prediction: Prediction) -> NDArray:
    """The scatter, capped by the noise that all the kept readings show together.

    Without the cap, a kept outlier would hide behind the errors that it causes at its peers.
    """
    fitted = prediction.values
    expected = prediction.deviations
    ratios = np.abs(readings - fitted) / expected
    noise_level = np.median(ratios[_is_peer(readings, is_kept)]) / _MEDIAN_ERROR
    scatter = np.minimum(_scatter(readings, is_kept, fitted), noise_level * expected)
    return np.maximum(scatter, expected)


def _is_dead(readings: NDArray, fitted: NDArray, scatter: NDArray) -> NDArray:
    """The zeros where a signal is due, and all of such a detector's if it reads only zeros."""
    is_zero = readings == 0
    lacks_signal = is_zero & (_score(readings, fitted, scatter, _FAINT) > 1)
    reads_nothing = (is_zero | np.isnan(readings)).all(axis=1)
    is_dead_detector = reads_nothing & lacks_signal.any(axis=1)
    return lacks_signal | (is_zero & is_dead_detector[:, None])


def _is_peer(readings: NDArray, is_kept: NDArray) -> NDArray:
    """The readings whose errors show the noise. A zero may be negative noise that was cut off."""
    return is_kept & (readings != 0)


def _scatter(readings: NDArray, is_kept: NDArray, fitted: NDArray) -> NDArray:
    """Each reading's standard deviation, from the errors of the kept ones of about its size.

    That covers dark noise, shot noise and relative noise alike, and the model's own error.
    """
    is_peer = _is_peer(readings, is_kept)
    typical = np.median(_peer_errors(readings, is_peer, fitted, _PEERS), axis=-1)
    largest = np.max(_peer_errors(readings, is_peer, fitted, _NEAREST_PEERS), axis=-1)
    by_peers = np.minimum(typical / _MEDIAN_ERROR, largest)
    least = max(_dark_noise(readings, is_kept, fitted), resolution(readings))
    return np.maximum(by_peers, least)


def _dark_noise(readings: NDArray, is_kept: NDArray, fitted: NDArray) -> float:
    """The noise without light, from all negative readings: a steadier estimate than from peers."""
    errors = np.abs(readings - fitted)[is_kept & (readings < 0)]
    if len(errors) < _MANY_NEGATIVE:
        return 0.0
    return float(np.median(errors)) / _MEDIAN_ERROR


def _peer_errors(readings: NDArray, is_peer: NDArray, fitted: NDArray, count: int) -> NDArray:
    """For each reading, the errors of the `count` peers that are next to it by fitted size."""
    sizes = np.abs(fitted)
    order = np.argsort(sizes[is_peer])
    peer_sizes = sizes[is_peer][order]
    peer_errors = np.abs(readings - fitted)[is_peer][order]

    # Each reading takes a window of the sorted peers, centred on its own size where that fits.
    count = min(count, len(order))
    centred_start = np.searchsorted(peer_sizes, sizes) - count // 2
    start = np.clip(centred_start, 0, len(order) - count)
    windows = start[..., None] + np.arange(count)

    # The noise may grow in proportion to the size, so the errors of smaller peers are scaled up.
    reference = np.maximum(peer_sizes, peer_errors)[windows]
    growth = np.divide(sizes[..., None], reference, out=np.ones(windows.shape), where=reference > 0)
    return peer_errors[windows] * np.maximum(growth, 1)


def _outlier_score(readings: NDArray, fitted: NDArray, deviations: NDArray) -> NDArray:
    """Above 1 for the readings that are too faint for the fitted values, or too far from them."""
    # Only what is missing of the signal counts as faint, and not noise below zero.
    expected_signal = np.maximum(fitted, 0)
    signal = np.clip(readings, 0, expected_signal)
    faint = _score(signal, expected_signal, deviations, _FAINT)
    gross = _score(readings, fitted, deviations, _GROSS)
    return np.maximum(faint, gross)


def _score(readings: NDArray, fitted: NDArray, deviations: NDArray, margin: _Margin) -> NDArray:
    """Each error, in multiples of what the margin allows. It is 0 in a gap."""
    allowed = np.maximum(margin.deviations * deviations, margin.share * np.abs(fitted))
    errors = np.nan_to_num(np.abs(readings - fitted))
    return np.divide(errors, allowed, out=np.zeros_like(errors), where=allowed > 0)


def _explained(
    readings: NDArray, is_kept: NDArray, is_outlier: NDArray, prediction: Prediction
) -> NDArray:
    """The outliers that the model can fit together with the kept readings, after all.

    A detector that alone sees a source right below it is sound, though no other predicts it.
    """
    deviations = _strict_deviations(readings, is_kept, prediction)
    scores = _outlier_score(readings, prediction.values, deviations)
    is_well_fitted = is_kept & (scores <= 1)
    # Less regularisation explains no zero, and no negative reading if no fitted value is negative.
    is_hopeless = (readings == 0) | ((readings < 0) & (prediction.values >= 0).all())
    is_candidate = is_outlier & ~is_hopeless
    detector_scores = np.max(scores * is_candidate, axis=1)
    detectors = np.flatnonzero(detector_scores)
    mildest_first = detectors[np.argsort(detector_scores[detectors])]

    is_explained = np.zeros_like(is_outlier)
    for detector in mildest_first[:_SECOND_CHANCES]:
        is_tried = np.zeros_like(is_outlier)
        is_tried[detector] = is_candidate[detector]
        must_fit = is_tried | is_well_fitted
        for fitted in prediction.stretched(is_kept | is_tried):
            if _outlier_score(readings, fitted, deviations)[must_fit].max() <= 1:
                is_explained |= is_tried
                break
    return is_explained
