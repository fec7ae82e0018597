"""How well the phantom's source is found, over placements and noise draws. Run it on one rank.

usage: python light_accuracy.py [errors] [depth] [faults] [faults-region]
"""

import logging
import sys
import time
import warnings
from pathlib import Path

from paper_problems import AccuracyWarning, SourceRecovery  # first, to set up MPI and BLAS

import numpy as np  # isort: skip
from paper_problems.cases.building import build_mesh, keywords_for  # isort: skip
from paper_problems.cases.casefile import read_case  # isort: skip
from paper_problems.gong2008 import discretisation  # isort: skip

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))
import make_data  # noqa: E402

#: In the liver, at its centre, near its edge, in the heart, and in the muscle near the surface.
CENTRES = [(3, -2, 7.5), (0, 0.5, 8), (-5, 3, 7), (0.3, -2.5, 16.5), (1, 7, 14)]
CASE = read_case(EXAMPLES / "phantom.toml")
DOMAIN = build_mesh(CASE)


def errors(exact, draws, *, one_band=False, absorption=1.0, **more):
    """For each placement and draw: the centre's distance, the power's error, and its error bar."""
    keywords, found = keywords_for(SourceRecovery, CASE, DOMAIN) | more, []
    bands = keywords["absorption"]["bands"]
    keywords["absorption"] = {
        "bands": {b: {n: absorption * v for n, v in bands[b].items()} for b in bands}
    }
    if one_band:
        keywords["bands"], exact = {"620": keywords["bands"]["620"]}, exact[..., 2:3]
    for centre, readings in zip(CENTRES, exact, strict=True):
        for seed in range(draws):
            noise = make_data.NOISE * np.random.default_rng(seed).standard_normal(readings.shape)
            keywords["detectors"] = np.hstack([make_data.detectors(), readings * (1 + noise)])
            source = SourceRecovery(DOMAIN, **keywords).solve().sources[0]
            found.append(
                (
                    np.linalg.norm(np.subtract(source.centre, centre)),
                    source.power - 1,
                    source.power_error,
                )
            )
    return np.reshape(found, (len(CENTRES), draws, 3))


def show(label, found):
    distance, power, bar = np.moveaxis(found, 2, 0)
    scatter = (
        f", scatter {power.var(axis=1, ddof=1).mean() ** 0.5:.2%}" if power.shape[1] > 1 else ""
    )
    print(
        f"{label:<34}centre {np.median(distance):.2f} mm, at most {distance.max():.2f}; power "
        f"{power.min():+.1%} to {power.max():+.1%}{scatter}, "
        f"error bar {np.mean(bar**2) ** 0.5:.2%}",
        flush=True,
    )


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
    order = np.argsort(table[:, 3:], axis=None)
    chosen = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    for label, factor, offset in (("0", 0, 0), ("-1", 0, -1), ("tenfold", 10, 0)):
        changes, times = [], []
        found = others = 0
        for row, band in zip(*np.unravel_index(chosen, table[:, 3:].shape), strict=True):
            rows = table.copy()
            rows[row, 3 + band] = factor * table[row, 3 + band] + offset
            power, set_aside, seconds = solve(rows)
            is_found = any(outlier.reading == rows[row, 3 + band] for outlier in set_aside)
            found += is_found
            others += len(set_aside) - is_found
            changes.append(power / clean - 1)
            times.append(seconds)
        print(
            f"  {label:<8}power {min(changes):+.2%} to {max(changes):+.2%}; set aside {found} of "
            f"{count}, and {others} sound ones; {np.median(times):.1f} s, at most {max(times):.1f}",
            flush=True,
        )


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
        show("four bands", errors(exact, 5))
        show("one band", errors(exact, 5, one_band=True))
        show("four bands, absorption 20% high", errors(exact, 5, absorption=1.2))
    for power in (1, 2, 0) if "depth" in parts else ():
        discretisation._DEPTH_POWER = power
        for one_band in (False, True):
            label = f"depth power {power}, {'one band' if one_band else 'four bands'}"
            show(label, errors(exact, 1, one_band=one_band))
