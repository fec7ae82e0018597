"""How well the phantom's source is found, over placements and noise draws. Run it on one rank.

usage: python light_accuracy.py [errors] [depth]
"""

import logging
import sys
from pathlib import Path

from paper_problems import SourceRecovery  # first, to set up MPI and BLAS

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


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    exact, parts = make_data.spectra(CENTRES), sys.argv[1:] or ["errors", "depth"]
    if "errors" in parts:
        show("four bands", errors(exact, 5))
        show("one band", errors(exact, 5, one_band=True))
        show("four bands, absorption 20% high", errors(exact, 5, absorption=1.2))
    for power in (1, 2, 0) if "depth" in parts else ():
        discretisation._DEPTH_POWER = power
        for one_band in (False, True):
            label = f"depth power {power}, {'one band' if one_band else 'four bands'}"
            show(label, errors(exact, 1, one_band=one_band))
