"""Keywords that make no sense together, or on this mesh, get a message with their cause."""

import math

import pytest
from support import irregular

import meshes
from paper_problems import (
    ControlConstrained,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
    simulate,
)
from paper_problems.gong2008.simulation import simulated_table
from paper_problems.solvers import memory

pytestmark = pytest.mark.serial

HEATER = {"target": 1, "weight": 1e-2}
LIGHT = {"absorption": 1, "weight": 1e-2}
MEASURED = LIGHT | {"measured": 1}
ROWS = [(0, 0.3, 1), (1, 0.6, 2), (0.5, 1, 1.5)]
DETECTED = LIGHT | {"detectors": ROWS}
L2 = {"target": 1, "regularization": "l2"}


@pytest.fixture(scope="module")
def domain():
    return irregular(2, 4)


@pytest.mark.parametrize(
    ("cls", "keywords", "cause"),
    [
        (Tracking, L2 | {"method": "one-field"}, "'one-field' does not apply to .* 'l2'"),
        (Tracking, L2 | {"upper": 1}, "upper: does not go with regularization 'l2'"),
        (Tracking, {"target": 1, "method": "multigrid"}, "'multigrid' is for regularization 'l2'"),
        (Tracking, {"target": 1, "tolerance": 2}, "tolerance: is relative and must be below 1"),
        (Tracking, {"target": 1, "lower": math.inf}, "lower: is above zero on the boundary"),
        (ControlConstrained, HEATER | {"upper": math.nan}, "upper: is NaN or infinite"),
        (
            ControlConstrained,
            HEATER | {"control_region": "x < 0.5", "control_boundary": "xmax"},
            "control_region: does not go with control_boundary",
        ),
        (
            ControlConstrained,
            HEATER | {"control_space": "P0", "control_boundary": "xmax"},
            "a control on the boundary is P1",
        ),
        (
            ControlConstrained,
            HEATER | {"control_space": "P1", "method": "multigrid"},
            "'multigrid' needs .* a P0 control",
        ),
        (FluxControl, HEATER | {"nonlinearity": math.exp}, "nonlinearity: must map a UFL"),
        (SourceRecovery, MEASURED | {"bands": [0.5]}, "bands: must give each band's name"),
        (SourceRecovery, MEASURED | {"incoming": 1}, "incoming: does not go with measured"),
        (SourceRecovery, MEASURED | {"noise": 0.1}, "noise: needs weight = 'auto'"),
        (SourceRecovery, MEASURED | {"method": "dual"}, "'dual' needs detectors"),
        (SourceRecovery, MEASURED | {"reduced_scattering": -1}, "scattering: is not positive"),
        (SourceRecovery, DETECTED | {"floor": 1}, "floor: needs misfit = 'relative'"),
        (SourceRecovery, DETECTED | {"deviations": [1, 1]}, "one number for each reading"),
        (
            SourceRecovery,
            DETECTED | {"deviations": [1, 1, 1], "noise": 0.1},
            "noise: does not go with deviations",
        ),
        (SourceRecovery, LIGHT | {"detectors": [(0, 0.3, math.nan)]}, "has no reading"),
        (
            SourceRecovery,
            LIGHT | {"detectors": [(0, 0.3, 0), (1, 0.6, 0)], "misfit": "relative"},
            "all readings are zero",
        ),
    ],
)
def test_keywords_of_a_problem(domain, cls, keywords, cause):
    with pytest.raises(InputError, match=cause):
        cls(domain, **keywords).solve()


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({}, "needs a goal"),
        ({"max_levels": 2, "theta": 1}, "theta: must be at least 0 and below 1"),
    ],
)
def test_limits_of_adapt(domain, limits, cause):
    with pytest.raises(InputError, match=cause):
        StateConstrained(domain, **HEATER).adapt(**limits)


def test_a_simulation_without_light_or_detectors(domain):
    positions = [row[:2] for row in ROWS]
    with pytest.raises(InputError, match="source: has no power"):
        simulate(domain, source=0, detectors=positions)
    with pytest.raises(InputError, match="seed: must be a whole number"):
        simulate(domain, source=1, detectors=positions, seed=0.5)
    with pytest.raises(InputError, match="detectors: is missing"):
        simulated_table(domain, {}, {"source": 1})
    with pytest.raises(InputError, match="source: is missing; .* --source"):
        simulated_table(domain, {"detectors": positions}, {})


def test_a_mesh_without_an_inner_vertex():
    with pytest.raises(InputError, match="mesh: has no interior vertex"):
        Tracking(meshes.square(1), 1).solve()


def test_the_dual_method_without_the_memory_for_it(domain, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    with pytest.raises(InputError, match="'dual' would not fit in memory"):
        SourceRecovery(domain, **DETECTED, method="dual").solve()


def test_detectors_in_other_units_get_a_warning(domain, caplog):
    in_millimetres = [(1000 * x, 1000 * y, 1) for x, y, _ in ROWS]
    SourceRecovery(domain, **LIGHT | {"weight": 1e-6}, detectors=in_millimetres).solve()
    assert "3 of 3 detectors lie far from the surface" in caplog.text
