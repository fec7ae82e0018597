"""Each options prefix in the manual reaches a solver."""

import pytest
from petsc4py import PETSc

import meshes
from paper_problems import (
    ControlConstrained,
    FluxControl,
    OptimalControl,
    SourceRecovery,
    StateConstrained,
    Tracking,
)

pytestmark = [
    pytest.mark.serial,
    pytest.mark.filterwarnings("ignore::paper_problems.AccuracyWarning"),
]
#: No default sets these, so only a solver with the prefix reads them.
KSP, SNES = "ksp_error_if_not_converged", "snes_error_if_not_converged"
LIGHT = {"absorption": 1, "weight": 1e-3, "lower": 0}
HEATER = {"weight": 1e-3, "upper": 2, "discretisation": "lagrange"}
CAPPED = {"weight": 1e-3, "upper": 0.2}
PAPERS_RULE = {**CAPPED, "discretisation": "morley", "tolerance": 1e-3}
STEPS = [
    ({"method": "fieldsplit"}, [SNES, "state_" + KSP, "fieldsplit_control_" + KSP]),
    ({"method": "direct"}, [KSP]),
    ({"method": "multigrid"}, ["multigrid_" + KSP]),
]
#: The class, its keywords, and the options that it must read after the class's own prefix.
CASES = [
    (OptimalControl, {"weight": 1e-3}, [SNES, "state_" + KSP, "fieldsplit_control_" + KSP]),
    (OptimalControl, {"weight": 1e-3, "state_upper": 0.2}, ["max_it", "coupled_" + KSP]),
    (OptimalControl, {"weight": 1e-3, "source": "9 * (state - state^3)"}, ["outer_max_it"]),
    (Tracking, {"source": 1}, [KSP, "state_" + KSP, "control_" + KSP]),
    (Tracking, {"upper": 0.2}, [SNES, KSP]),
    (Tracking, {"method": "minres"}, ["fieldsplit_adjoint_" + KSP, "fieldsplit_state_" + KSP]),
    (Tracking, {"method": "schur-lumped"}, [KSP, "adjoint_" + KSP]),
    (Tracking, {"method": "bramble-pasciak"}, ["adjoint_" + KSP, "bramble_pasciak_delta"]),
    (Tracking, {"method": "multigrid", "regularization": "l2"}, [KSP]),
    *((SourceRecovery, LIGHT | more, options) for more, options in STEPS),
    *((ControlConstrained, HEATER | more, options) for more, options in STEPS),
    (ControlConstrained, HEATER | {"discretisation": "mixed"}, ["state_" + KSP]),
    (ControlConstrained, HEATER | {"method": "projected-gradient"}, ["gradient_max_it"]),
    (StateConstrained, CAPPED, [SNES, KSP]),
    (StateConstrained, PAPERS_RULE | {"algorithm": "sor"}, ["sor_omega", "max_it"]),
    (StateConstrained, PAPERS_RULE | {"algorithm": "uzawa"}, ["uzawa_rho", "max_it"]),
    (
        FluxControl,
        {"weight": 1e-2, "discretisation": "cell-boundary"},
        [SNES, KSP, *(f"fieldsplit_{block}_{KSP}" for block in ("source", "potential", "control"))],
    ),
    (FluxControl, {"weight": 1, "dirichlet": 1, "nonlinearity": "u^3"}, ["start_" + KSP]),
]
VALUES = {"delta": 0.5, "it": 50_000, "omega": 1.5, "rho": 0.9, "converged": False}
PREFIXES = {
    OptimalControl: "optimal_control_",
    Tracking: "tracking_",
    SourceRecovery: "source_recovery_",
    ControlConstrained: "control_constrained_",
    StateConstrained: "state_constrained_",
    FluxControl: "flux_control_",
}


def unread(problem, names):
    database = PETSc.Options()
    for name in names:
        database[name] = VALUES[name.split("_")[-1]]
    try:
        assert problem.solve().control is not None
        return [name for name in names if not database.used(name)]
    finally:
        for name in names:
            del database[name]


@pytest.mark.parametrize(("cls", "keywords", "options"), CASES)
def test_on_a_small_mesh(cls, keywords, options):
    names = [PREFIXES[cls] + option for option in options]
    misspelt = PREFIXES[cls] + "other_" + KSP
    problem = cls(meshes.square(4), "1 + x^2 * y", **keywords)
    assert unread(problem, [*names, misspelt]) == [misspelt]


def test_the_start_by_penalties():
    problem = StateConstrained(meshes.interval(60), "x", **CAPPED)
    assert unread(problem, ["state_constrained_start_" + KSP]) == []


def test_multigrid_for_state_and_adjoint_on_a_mesh_without_coarser_ones():
    problem = StateConstrained(meshes.cube(17), "x", weight=1e-2, upper=0.2)
    assert unread(problem, ["state_constrained_multigrid_" + KSP, "coarsening_" + KSP]) == []
