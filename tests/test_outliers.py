"""Real measurements: dead detectors, wild readings, photon counts, and the warning of a poor fit.

The readings come from a source of known power on a finer mesh. A result without an outlier must
also equal that of the same table with a gap in its place.
"""

import warnings

import numpy as np
import pytest
from support import WORLD, solve_text

import meshes
from meshes.parallel import on_root
from paper_problems import AccuracyWarning, SourceRecovery, simulate
from paper_problems.gong2008.outliers import Prediction, find_outliers, suspects

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("error::paper_problems.errors.AccuracyWarning"),
]
ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
TISSUE = {"reduced_scattering": 12, "refractive_index": 1.37}
BANDS = TISSUE | {
    "bands": {580: 0.2, 600: 0.3, 620: 0.3, 640: 0.2},
    "absorption": {"bands": {580: 1.8, 600: 0.96, 620: 0.36, 640: 0.12}},
}
ONE_BAND = TISSUE | {"absorption": 0.36}
REGION = {"region": "(x - 0.33)^2 + (y - 0.17)^2 < 0.04"}


@pytest.fixture(scope="module")
def disc():
    return meshes.disc(0.08)


@pytest.fixture(scope="module")
def light():
    """The exact readings of a source of power 1."""
    fine = meshes.disc(0.03)

    def readings(optics, x=0.33, y=0.17, radius=0.1):
        source = f"(x - {x})^2 + (y - {y})^2 < {radius**2}"
        return simulate(fine, source=source, power=1, detectors=RING, **optics)[:, 2:]

    return readings


def noisy(exact):
    return exact * (1 + 0.02 * np.random.default_rng(0).standard_normal(exact.shape))


def recover(disc, readings, positions=RING, **keywords):
    table = np.column_stack([positions, readings])
    return SourceRecovery(
        disc, detectors=table, **{"weight": "auto", "lower": 0} | keywords
    ).solve()


def rows(solution):
    return [outlier.detector - 1 for outlier in solution.set_aside]


@pytest.mark.serial
def test_the_search_needs_only_arrays_and_a_fit():
    x = np.linspace(0, 1, 40)[:, None]
    basis = x ** np.arange(4)
    readings = noisy(1 + 5 * x**2)
    fits = []

    def fit(is_kept):
        fits.append(is_kept)
        factors = np.linalg.lstsq(basis[is_kept[:, 0]], readings[is_kept])[0]
        values = (basis @ factors)[:, None]
        return Prediction(values, 0.02 * np.abs(values), lambda mask: [fit(mask).values])

    assert not find_outliers(readings, suspects(x, readings), fit)[0].any()
    assert len(fits) == 1
    readings[[3, 10, 11, 25, 30, 39], 0] = [1e6, 0, 0, 1.6 * readings[25, 0], np.nan, -1]
    is_outlier, _ = find_outliers(readings, suspects(x, readings), fit)
    assert np.flatnonzero(is_outlier).tolist() == [3, 10, 11, 25, 39]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("optics", "keywords"),
    [
        (BANDS, {"noise": 0.02}),
        (BANDS, {}),
        (BANDS, {"misfit": "absolute", "noise": 0.02}),
        (BANDS, {"deviations": True}),
        (BANDS, {"weight": 1e-2}),
        (ONE_BAND, REGION | {"noise": 0.02}),
        (ONE_BAND, REGION | {"misfit": "relative"}),
        (ONE_BAND, REGION | {"weight": 1e-7}),
    ],
)
def test_the_brightest_detector_fails_in_all_bands(disc, light, optics, keywords):
    def spoiled(factor):
        readings = noisy(light(optics))
        readings[2] *= factor
        deviations = 0.04 * np.abs(readings) if "deviations" in keywords else None
        return recover(disc, readings, **optics | keywords | {"deviations": deviations})

    with_gap = spoiled(np.nan)
    assert with_gap.set_aside == []
    if optics is BANDS:  # one band finds the source too weak
        assert with_gap.power == pytest.approx(1, abs=0.08)
    for factor in (0, -30, 0.4, 10):
        found = spoiled(factor)
        assert set(rows(found)) == {2}
        assert found.power == pytest.approx(with_gap.power, rel=1e-3)


@pytest.mark.parametrize("is_sketched", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_several_faults_count_as_gaps(disc, light, monkeypatch, is_sketched):
    if is_sketched:
        monkeypatch.setattr("paper_problems.gong2008.sensitivity._MOST_READINGS", 10)
        monkeypatch.setattr("paper_problems.gong2008.sensitivity._SKETCH", 150)
    readings = noisy(light(BANDS))
    readings[14:17] = np.nan
    gaps = readings.copy()
    faults = {(0, 0): 65535, (5, 2): 0, (6, 2): 0, (12, 0): -1, (27, 3): readings[27, 3] / 10}
    for place, value in faults.items():
        readings[place] = value
        gaps[place] = np.nan
    found, wanted = (recover(disc, table, **BANDS, noise=0.02) for table in (readings, gaps))
    assert [outlier.reading for outlier in found.set_aside] == list(faults.values())
    assert wanted.set_aside == []
    assert found.power == pytest.approx(wanted.power, rel=1e-6)
    assert found.power == pytest.approx(1, abs=0.05)


@pytest.mark.serial
def test_scattered_negative_readings_do_not_pass_for_dark_noise(disc, light):
    readings = noisy(light(BANDS))
    readings[[1, 5, 9, 13, 21, 25, 29], [0, 1, 2, 3, 1, 2, 3]] *= -5
    found = recover(disc, readings, **BANDS, noise=0.02)
    assert rows(found) == [1, 5, 9, 13, 21, 25, 29]
    assert found.power == pytest.approx(1, abs=0.05)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["noise", "no noise", "roots", "calibrated", "dead", "marked"])
def test_photon_counts_with_zeros_give_the_power(disc, light, kind):
    counts = np.random.default_rng(0).poisson(3163 * light(BANDS)).astype(float)
    assert (counts == 0).sum() > 30
    keywords = {"no noise": {}, "roots": {"deviations": np.sqrt(counts)}}.get(kind, {"noise": 0.1})
    unit = 1e-3 if kind == "calibrated" else 1
    if kind == "dead":
        counts[2] = 0
    if kind == "marked":
        counts[18, 0] = -1  # no farther from the truth than the counts around it
    found = recover(disc, unit * counts, **BANDS, **keywords)
    assert found.power == pytest.approx(3163 * unit, rel=0.1)
    assert set(rows(found)) == ({2} if kind == "dead" else set())


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
def test_a_zero_in_place_of_the_largest_of_few_counts_is_set_aside(disc, light, seed):
    """The L-curve's corner misses these peaks by several times their shot noise."""
    exact = light(BANDS)
    counts = np.random.default_rng(seed).poisson(300 * exact / exact.max()).astype(float)
    counts.flat[exact.argmax()] = 0
    found = recover(disc, counts, **BANDS)
    assert rows(found) == [2]
    assert len(found.sources) == 1


@pytest.mark.serial
def test_a_source_with_sinks_is_judged_at_the_corner(disc, light):
    """A smaller weight follows this draw's noise, and then misses sound readings."""
    exact = light(BANDS)
    readings = exact * (1 + 0.1 * np.random.default_rng(3).standard_normal(exact.shape))
    with warnings.catch_warnings(action="ignore"):  # such noise is near that of a poor fit
        assert recover(disc, readings, **BANDS, lower=-np.inf).set_aside == []


@pytest.mark.serial
@pytest.mark.parametrize("least", [-np.inf, 0])
def test_dark_noise_is_kept_also_if_it_is_cut_off(disc, light, least):
    exact = light(BANDS, 0.6, 0)
    dark = 0.002 * exact.max() * np.random.default_rng(1).standard_normal(exact.shape)
    readings = np.maximum(noisy(exact) + dark, least)
    assert (readings <= 0).sum() > 10
    found = recover(disc, readings, **BANDS)
    assert found.set_aside == []
    assert found.power == pytest.approx(1, abs=0.08)


@pytest.mark.serial
@pytest.mark.parametrize("optics", [BANDS, ONE_BAND])
def test_the_one_detector_above_a_shallow_source_is_kept(disc, light, optics):
    readings = noisy(light(optics, 0.93, 0, 0.04))[::4]
    assert (readings[0] > 10 * readings[1:].max(axis=0)).all()
    found = recover(disc, readings, RING[::4], **optics, misfit="relative", noise=0.02)
    assert found.set_aside == []
    assert found.power == pytest.approx(1, abs=0.15)


@pytest.mark.serial
def test_a_wrong_model_is_a_poor_fit_and_not_a_list_of_outliers(disc, light):
    with pytest.warns(AccuracyWarning, match="the fit is poor: the misfit is"):
        found = recover(disc, noisy(light(BANDS)), **BANDS, noise=0.02, region="x < -0.3")
    assert found.set_aside == []


@pytest.mark.serial
def test_a_dead_sample_of_a_field_is_pointed_out(disc, light):
    samples = light(ONE_BAND)[:, 0]

    def outgoing(x):
        return np.interp(np.arctan2(x[1], x[0]), ANGLES, samples, period=2 * np.pi)

    problem = SourceRecovery(disc, outgoing=outgoing, weight=1e-4, lower=0, **ONE_BAND)
    problem.solve()
    samples[8] = 0  # at (0, 1)
    with pytest.warns(AccuracyWarning, match=r"near \(.*, (1|0\.99\d)\)"):
        problem.solve()


def test_a_case_lists_its_outliers_and_its_poor_fit(folder, light):
    readings = noisy(light(ONE_BAND))
    readings[4] = 0
    table = np.column_stack([RING, readings])
    path = folder / "g.csv"
    on_root(WORLD, lambda: np.savetxt(path, table, delimiter=",", header="x,y,g", comments=""))
    case = """problem = "source-recovery"
        mesh = { shape = "disc", size = 0.1 }
        [data]
        detectors = { file = "g.csv" }
        absorption = 0.36
        reduced_scattering = 12
        lower = 0
        weight = 1
    """
    with warnings.catch_warnings(action="always"):
        summary = solve_text(folder, case)
    (outlier,) = summary["set_aside"]
    assert (outlier["detector"], outlier["reading"]) == (5, 0)
    assert outlier["position"] == pytest.approx(RING[4])
    page = (folder / "out/summary.html").read_text()
    for words in ("detector 5 reads 0", "the fit is poor", "<h3>Set aside"):
        assert words in page


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:the fit is poor")
@pytest.mark.parametrize(
    ("optics", "keywords"), [(BANDS, {"lower": None}), (ONE_BAND, {"noise": 0.1})]
)
def test_much_noise_is_no_reason_to_set_readings_aside(disc, light, optics, keywords):
    exact = light(optics)
    readings = exact * (1 + 0.1 * np.random.default_rng(2).standard_normal(exact.shape))
    assert recover(disc, readings, **optics, **keywords).set_aside == []
