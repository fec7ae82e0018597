"""Readings that a logger seems to have written for a fault. They are fitted like all others."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

#: What loggers write for an open or overloaded channel, besides numbers beyond `_OVERLOAD`.
_CODES = (-9999, 9999, -999, -999.9, -32768, 32767)
_OVERLOAD = 1e30
#: A sensor with fewer readings shows no course to compare them with.
_FEWEST = 5
#: Noise does not reach so many times the usual change from one reading to the next.
_BEYOND_NOISE = 10


def doubts(names: list[str], sensors: NDArray, times: NDArray, readings: NDArray) -> Iterator[str]:
    """Each names a sensor, and says what is odd about it."""
    order = np.lexsort([times, sensors])
    by_sensor = np.split(order, np.cumsum(np.bincount(sensors))[:-1])
    rows = {name: own for name, own in zip(names, by_sensor, strict=True) if len(own) >= _FEWEST}
    is_code = np.isin(readings, _CODES) | (np.abs(readings) > _OVERLOAD)
    courses = {
        name: median_filter(readings[own], _FEWEST, mode="mirror")
        for name, own in rows.items()
        if np.ptp(readings[own]) > 0 and not is_code[own].any()
    }
    sound = np.concatenate([*courses.values()] or [readings[~is_code]])
    low, high = sound.min(initial=np.inf), sound.max(initial=-np.inf)
    changes = [np.median(np.abs(np.diff(readings[rows[name]]))) for name in courses]
    far = max([high - low, *(_BEYOND_NOISE * change for change in changes)])
    is_beyond = (readings < low - far) | (readings > high + far)
    for name, own in rows.items():
        if courses and np.ptp(readings[own]) == 0 and is_beyond[own].all():
            yield f"sensor '{name}' reads {readings[own[0]]:g} throughout"
        elif far > 0 and len(odd := own[is_beyond[own] & _stand_out(readings[own], far)]):
            first = f"{readings[odd[0]]:g} at t = {times[odd[0]]:g}"
            yield f"sensor '{name}' jumps far from all other readings, first to {first}"


def _stand_out(readings: NDArray, span: float) -> NDArray:
    """Whether each differs from a neighbour in time by more than this."""
    jumps = np.abs(np.diff(readings)) > span
    return np.append(jumps, False) | np.append(False, jumps)
