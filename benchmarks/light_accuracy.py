"""How well the phantom's source is found, over placements and noise draws. Run it on one rank.

usage: python light_accuracy.py [errors] [depth] [faults] [faults-region]
"""

import logging
import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

from paper_problems import AccuracyWarning, SourceRecovery  # first, to set up MPI and BLAS

import numpy as np  # isort: skip
from paper_problems.cases.building import build_mesh, keywords_for  # isort: skip
from paper_problems.cases.casefile import read_case  # isort: skip
from paper_problems.gong2008 import sensitivity  # isort: skip

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))
import make_data  # noqa: E402

#: In the liver, at its centre, near its edge, in the heart, and in the muscle near the surface.
CENTRES = [(3, -2, 7.5), (0, 0.5, 8), (-5, 3, 7), (0.3, -2.5, 16.5), (1, 7, 14)]
CASE = read_case(EXAMPLES / "phantom.toml")
DOMAIN = build_mesh(CASE)
#: The band that the runs with one band use, and its column among the four.
SINGLE_BAND = "620"
SINGLE_COLUMN = 2
#: The ways to spoil a reading, each as the factor and the offset that it gets.
FAULTS = {"0": (0, 0), "-1": (0, -1), "tenfold": (10, 0)}
#: A row of a table of detectors starts with so many coordinates, and goes on with the readings.
DIM = 3


def phantom_keywords(one_band, absorption_factor):
    """The keywords of phantom.toml, with these changes."""
    keywords = keywords_for(SourceRecovery, CASE, DOMAIN)
    scaled = {}
    for band, by_organ in keywords["absorption"]["bands"].items():
        scaled[band] = {organ: absorption_factor * value for organ, value in by_organ.items()}
    keywords["absorption"] = {"bands": scaled}
    if one_band:
        keywords["bands"] = {SINGLE_BAND: keywords["bands"][SINGLE_BAND]}
    return keywords


def errors(exact, draws, *, one_band=False, absorption_factor=1.0):
    """For each placement and draw: the centre's distance, the power's error, and its error bar.

    `exact` has the readings without noise, as an array (placement, detector, band).
    """
    keywords = phantom_keywords(one_band, absorption_factor)
    if one_band:
        exact = exact[..., [SINGLE_COLUMN]]
    found = []
    for centre, readings in zip(CENTRES, exact, strict=True):
        for seed in range(draws):
            noise = make_data.NOISE * np.random.default_rng(seed).standard_normal(readings.shape)
            keywords["detectors"] = np.hstack([make_data.detectors(), readings * (1 + noise)])
            source = SourceRecovery(DOMAIN, **keywords).solve().sources[0]
            distance = np.linalg.norm(np.subtract(source.centre, centre))
            found.append((distance, source.power - 1, source.power_error))
    return np.reshape(found, (len(CENTRES), draws, 3))


def show(label, found):
    """Print one line for a result of `errors`."""
    distances, power_errors, error_bars = np.moveaxis(found, 2, 0)
    centre = f"centre {np.median(distances):.2f} mm, at most {distances.max():.2f}"
    power = f"power {power_errors.min():+.1%} to {power_errors.max():+.1%}"
    _, draws = power_errors.shape
    if draws > 1:
        scatter = power_errors.var(axis=1, ddof=1).mean() ** 0.5
        power += f", scatter {scatter:.2%}"
    error_bar = np.mean(error_bars**2) ** 0.5
    print(f"{label:<34}{centre}; {power}, error bar {error_bar:.2%}", flush=True)


def model_errors(exact):
    """The errors with four bands, with one, and with a wrong absorption."""
    show("four bands", errors(exact, draws=5))
    show("one band", errors(exact, draws=5, one_band=True))
    show("four bands, absorption 20% high", errors(exact, draws=5, absorption_factor=1.2))


def depth_powers(exact):
    """The errors for each exponent of the depth weighting, which no keyword sets."""
    for power in (1, 2, 0):
        with patch.object(sensitivity, "_DEPTH_POWER", power):
            show(f"depth power {power}, four bands", errors(exact, draws=1))
            show(f"depth power {power}, one band", errors(exact, draws=1, one_band=True))


def faults(name, count=20):
    """Spoil one of an example's readings at a time, evenly by rank from dimmest to brightest."""
    case = read_case(EXAMPLES / name)
    domain = build_mesh(case)
    keywords = keywords_for(SourceRecovery, case, domain)
    table = SourceRecovery(domain, **keywords).detectors

    def solve(rows):
        start = time.process_time()
        solution = SourceRecovery(domain, **keywords | {"detectors": rows}).solve()
        return solution.power, solution.set_aside, time.process_time() - start

    clean, set_aside, seconds = solve(table)
    print(f"{name}: power {clean:.4f}, {len(set_aside)} set aside, {seconds:.1f} s", flush=True)
    for label, (factor, offset) in FAULTS.items():
        changes = []
        times = []
        found = 0
        sound = 0
        for entry in spread_by_size(table, count):
            spoiled = table.copy()
            spoiled[entry] = factor * table[entry] + offset
            power, set_aside, seconds = solve(spoiled)
            is_found = any(outlier.reading == spoiled[entry] for outlier in set_aside)
            found += is_found
            sound += len(set_aside) - is_found
            changes.append(power / clean - 1)
            times.append(seconds)
        print(
            f"  {label:<8}power {min(changes):+.2%} to {max(changes):+.2%}; set aside {found} of "
            f"{count}, and {sound} sound ones; {np.median(times):.1f} s, at most {max(times):.1f}",
            flush=True,
        )


def spread_by_size(table, count):
    """The (row, column) of so many of a table's readings, from the dimmest to the brightest."""
    readings = table[:, DIM:]
    order = np.argsort(readings, axis=None)
    chosen = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    rows, bands = np.unravel_index(chosen, readings.shape)
    return list(zip(rows, DIM + bands, strict=True))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", AccuracyWarning)
    parts = sys.argv[1:] or ["errors", "depth", "faults", "faults-region"]
    if "faults" in parts:
        faults("phantom.toml")
    if "faults-region" in parts:
        faults("phantom-region.toml")
    if "errors" in parts or "depth" in parts:
        exact = make_data.spectra(CENTRES)
        if "errors" in parts:
            model_errors(exact)
        if "depth" in parts:
            depth_powers(exact)
