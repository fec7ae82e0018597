"""Bioluminescence: reflection, bands, weighted readings, separate sources and `simulate`."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i0, i1
from support import ROOT, WORLD, irregular, norm, solve_file, solve_text

import meshes
from meshes.parallel import multiplicity, on_root
from paper_problems import InputError, SourceRecovery, simulate
from paper_problems.cases.casefile import read_case
from paper_problems.cases.simulation import simulate_case
from paper_problems.gong2008.reflection import reflection_factor

pytestmark = pytest.mark.usefixtures("no_pictures")
ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
OPTICS = {
    "bands": {"red": 0.6, "green": 0.3},
    "absorption": {"bands": {"red": 0.3, "green": 1.5}},
    "reduced_scattering": 8,
    "refractive_index": 1.37,
}


def spot(x, y, power=1):
    return lambda p: power * 100 / np.pi * np.exp(-100 * ((p[0] - x) ** 2 + (p[1] - y) ** 2))


@pytest.fixture(scope="module")
def disc():
    return meshes.disc(0.07)


def recover(disc, table, **more):
    keywords = OPTICS | {"weight": "auto", "noise": 0.02, "lower": 0} | more
    return SourceRecovery(disc, detectors=table, **keywords).solve()


def test_the_reflection_factor_is_haskells():
    def reflectance(angle, n):
        inner, outer = np.cos(angle), np.sqrt(max(1 - (n * np.sin(angle)) ** 2, 0))
        return (
            ((n * inner - outer) / (n * inner + outer)) ** 2
            + ((inner - n * outer) / (inner + n * outer)) ** 2
        ) / 2

    for n in (1.01, 1.37, 1.6):
        r_phi, r_j = (
            quad(
                lambda t, k=k, n=n: (k + 1) * np.sin(t) * np.cos(t) ** k * reflectance(t, n),
                0,
                np.pi / 2,
                points=[np.arcsin(1 / n)],
            )[0]
            for k in (1, 2)
        )
        r = (r_phi + r_j) / (2 - r_phi + r_j)
        assert reflection_factor(n) == pytest.approx((1 + r) / (1 - r), rel=1e-7)
    assert reflection_factor([1, 1.33, 1.4]) == pytest.approx([1, 2.515, 2.948], abs=5e-4)


def test_the_light_of_a_ball_converges_to_its_closed_form():
    """A uniform source s gives y = s/μ + C sinh(kr)/r, with k² = μ/D."""
    mu, diffusion, twice = 0.3, 1 / (3 * 2.3), 2 * 2.7585665
    k = np.sqrt(mu / diffusion)
    exact = (
        (1 - np.sinh(k) / (np.sinh(k) + twice * diffusion * (k * np.cosh(k) - np.sinh(k))))
        / mu
        / twice
    )
    points = np.random.default_rng(0).standard_normal((200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    domain, errors = meshes.ball(0.5), []
    for _ in range(2):
        domain = meshes.refine(domain, rule="red-green")
        facets = domain.facets_in(None)
        nodes = domain.cell_nodes[facets[:, :1], domain.facet_corners(facets)]
        is_outer = multiplicity(domain.mesh.geometry.index_map(), nodes) > 0
        domain.points[is_outer] /= np.linalg.norm(domain.points[is_outer], axis=1, keepdims=True)
        domain.forget_coarser()
        found = simulate(
            domain,
            source=1,
            detectors=points,
            absorption=mu,
            reduced_scattering=2,
            refractive_index=1.37,
        )
        errors.append(np.sqrt(np.mean((found[:, 3] / exact - 1) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25) and errors[1] < 0.01


@pytest.mark.parametrize("reading", ["flux", "fluence"])
@pytest.mark.parametrize("kind", ["detectors", "outgoing"])
def test_the_power_is_right_behind_a_reflecting_surface(disc, kind, reading):
    """A uniform source 1 in the disc gives y = 1/μ + C I₀(kr)."""
    k, twice = np.sqrt(0.5 / 0.1), 2 * 2.7585665
    fluence = (1 - i0(k) / (i0(k) + twice * 0.1 * k * i1(k))) / 0.5
    value = fluence / (twice if reading == "flux" else 1)
    data = {kind: np.column_stack([RING, np.full(40, value)]) if kind == "detectors" else value}
    data |= {"absorption": 0.5, "diffusion": 0.1, "lower": 1, "upper": 1, "weight": 1}
    found = SourceRecovery(
        disc, refractive_index="1.37 + 1e-9 * x", reading=reading, **data
    ).solve()
    assert found.misfit < 3e-3


def test_a_band_is_its_share_of_one_wavelength(disc):
    both = simulate(disc, source=spot(0.3, 0), detectors=RING, **OPTICS)
    alone = simulate(
        disc,
        source=spot(0.3, 0),
        detectors=RING,
        absorption=1.5,
        reduced_scattering=8,
        reflection_factor=2.7585665,
    )
    assert both[:, 3] == pytest.approx(0.3 * alone[:, 2], rel=1e-6)


def test_two_sources_are_told_apart_with_readings_missing(disc):
    def source(p):
        return spot(-0.4, 0.1, 2)(p) + spot(0.45, -0.3)(p)

    table = simulate(meshes.refine(disc), source=source, detectors=RING, noise=0.02, **OPTICS)
    table[::5, 3] = np.nan
    found = recover(disc, table)
    assert found.method == "dual" and found.weight_rule == "discrepancy"
    assert [s.power for s in found.sources] == pytest.approx([2, 1], rel=0.06)
    assert np.ravel([s.centre for s in found.sources]) == pytest.approx(
        [-0.4, 0.1, 0.45, -0.3], abs=0.03
    )
    assert found.fitted.shape == (40, 2) and list(found.band_states) == ["red", "green"]


@pytest.fixture(scope="module")
def square():
    """A mesh, its readings, and their sources without depth weights by the dual method and CG."""
    domain = irregular(2, 10)
    pixels = 0.5 + 0.5 * RING / np.abs(RING).max(axis=1, keepdims=True)
    table = simulate(domain, source=spot(0.6, 0.4), detectors=pixels, **OPTICS)
    dual, cg = (
        recover(domain, table, weight=1e-3, depth_weighting=False, method=m)
        for m in ("dual", "fieldsplit")
    )
    return domain, table, dual, cg


def test_the_dual_method_and_cg_find_one_optimum(square):
    domain, table, dual, cg = square
    assert norm(dual.control - cg.control, domain) < 1e-6 * norm(cg.control, domain)
    assert dual.sources[0].power_error == pytest.approx(cg.sources[0].power_error, rel=1e-2)
    dual, cg = (recover(domain, table, weight=1e-3, method=m) for m in ("dual", "fieldsplit"))
    # CG only estimates the depth weights.
    assert cg.sources[0].centre == pytest.approx(dual.sources[0].centre, abs=0.01)


def test_a_sketch_of_many_readings_saves_iterations_and_changes_nothing(square, monkeypatch):
    domain, table, dual, plain = square
    monkeypatch.setattr("paper_problems.gong2008.sensitivity._MOST_READINGS", 10)
    sketched = recover(domain, table, weight=1e-3, depth_weighting=False)
    assert norm(dual.control - sketched.control, domain) < 1e-6 * norm(dual.control, domain)
    assert sketched.method == "fieldsplit"
    assert sum(sketched.inner_iterations) < sum(plain.inner_iterations) / 2


@pytest.mark.serial
def test_the_error_bars_are_the_scatter_over_noise_draws():
    domain, random = meshes.disc(0.12), np.random.default_rng(0)
    exact = simulate(domain, source=spot(0.3, 0.2), detectors=RING, **OPTICS)
    deviations, found = 0.01 * exact[:, 2:], []
    for _ in range(30):
        table = np.column_stack(
            [RING, exact[:, 2:] + deviations * random.standard_normal(deviations.shape)]
        )
        (source,) = recover(domain, table, weight=10, noise=None, deviations=deviations).sources
        found.append([source.power, *source.centre, source.power_error, *source.centre_error])
    values, bars = np.hsplit(np.array(found), 2)
    assert values.std(axis=0, ddof=1) == pytest.approx(bars.mean(axis=0), rel=0.35)


def test_readings_at_the_noise_level_get_a_floor(disc):
    table = simulate(disc, source=spot(0.6, 0), detectors=RING, noise=0.02, **OPTICS)
    table[:, 2:] += 0.004 * table[:, 2:].max() * np.random.default_rng(1).standard_normal((40, 2))
    table[20, 3] = 0
    assert (table[:, 2:] < 0).sum() > 5
    source = recover(disc, table).sources[0]
    assert [source.power, *source.centre] == pytest.approx([1, 0.6, 0], abs=0.08)


CASE = """problem = "source-recovery"
mesh = { shape = "square", cells = 8 }
[data]
bands = { 580 = 0.4, 600 = 0.6 }
absorption = { bands = { 580 = 2, 600 = "1 + x" } }
"""


def test_a_simulated_case_solves_also_with_positions_from_a_meas_file(folder):
    rows = "".join(
        f"{n + 1} {x} {y}\n" for n, (x, y) in enumerate([(0, 0.3), (0.6, 0), (1, 0.7), (0.2, 1)])
    )
    on_root(WORLD, lambda: (folder / "a.meas").write_text("fixed\nnum x y\n" + rows))
    on_root(
        WORLD, lambda: (folder / "plan.toml").write_text(CASE + 'detectors = { file = "a.meas" }')
    )
    simulate_case(
        read_case(folder / "plan.toml", is_complete=False), folder, {"source": "x", "power": 1.5}
    )
    table = np.loadtxt(folder / "readings.csv", delimiter=",", skiprows=1)
    shuffled = "".join(
        f"{n + 1},{table[n, 3]},{table[n, 2] if n else ''},1,1\n" for n in (2, 0, 3, 1)
    )
    on_root(WORLD, lambda: (folder / "bare.csv").write_text("num,600,580,a,b\n" + shuffled))
    pinned = 'weight = 1\nlower = "3 * x"\nupper = "3 * x"\n'
    for detectors in (
        '"readings.csv" }',
        '"bare.csv", positions = "a.meas" }\ndeviations = ["a", "b"]',
    ):
        assert (
            solve_text(folder, f"{CASE}{pinned}detectors = {{ file = {detectors}")["misfit"] < 1e-12
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bands": {"red": 60, "green": 30}}, "add up to 90"),
        (
            {"bands": {"red": 0.5, "blue": 0.5}},
            "absorption: is given for red, green, but the bands are red, blue",
        ),
        ({"bands": {"red": 1}}, "detectors: needs rows of 2 coordinates and a reading"),
        ({"refractive_index": 0.73}, "refractive_index: must be at least 1"),
        ({"reflection_factor": 2}, "give only one"),
        ({"noise": None, "deviations": np.zeros((40, 2))}, "deviations: must be positive"),
    ],
)
def test_bad_input_names_its_cause(disc, changes, message):
    with pytest.raises(InputError, match=message):
        recover(disc, np.hstack([RING, np.ones((40, 2))]), **changes)


@pytest.mark.serial  # the same as a script runs in parallel
def test_the_phantoms_source_is_found_as_the_manual_says(folder):
    summary = solve_file(ROOT / "examples/phantom.toml", folder)
    (source,) = summary["sources"]
    assert np.linalg.norm(np.subtract(source["centre"], (3, -2, 7.5))) < 0.1
    assert source["power"] == pytest.approx(1, abs=0.05)
