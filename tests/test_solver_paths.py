"""The ways that a solve takes only now and then. Each test shows that its way was taken."""

import math

import numpy as np
import pytest
from scipy import sparse
from support import WORLD, as_if_large, irregular, solvers_that_run

import meshes
from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    ConvergenceError,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)
from paper_problems.core import adaptivity
from paper_problems.optimise import reduced_step, step_choice
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.weight import Trial, choose_weight
from paper_problems.solvers import linear, policy
from paper_problems.solvers.assembly import from_rows

pytestmark = [
    pytest.mark.serial,
    pytest.mark.filterwarnings("ignore::paper_problems.AccuracyWarning"),
]

HEATER = {"target": 1, "weight": 1e-3, "upper": 8, "discretisation": "lagrange"}
CAPPED = {"target": 1, "weight": 1e-3, "upper": 0.4}
LIGHT = {"measured": "1 + x", "absorption": 1, "weight": 1e-4, "lower": 0}
PREFIXES = {
    Tracking: "tracking_",
    ControlConstrained: "control_constrained_",
    StateConstrained: "state_constrained_",
    SourceRecovery: "source_recovery_",
}
#: One sweep of Jacobi's method, which solves nothing.
JACOBI = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 1}


@pytest.fixture(scope="module")
def domain():
    return irregular(2, 8)


def solve(cls, domain, keywords, **options):
    named = {PREFIXES[cls] + key: value for key, value in options.items()}
    return cls(domain, **keywords, petsc_options=named).solve()


@pytest.mark.parametrize(
    ("cls", "keywords", "options", "cause"),
    [
        (
            ControlConstrained,
            HEATER | {"method": "projected-gradient"},
            {"gradient_max_it": 2},
            "no convergence in 2 iterations",
        ),
        (
            ControlConstrained,
            HEATER | {"method": "fieldsplit"},
            {"fieldsplit_control_ksp_max_it": 1},
            "fieldsplit_control_' stopped with DIVERGED_MAX_IT",
        ),
        (StateConstrained, CAPPED | {"algorithm": "sor"}, {"max_it": 2}, "sor: .* in 2 sweeps"),
        (StateConstrained, CAPPED | {"algorithm": "uzawa"}, {"max_it": 2}, "uzawa: .* in 2 steps"),
        (
            Tracking,
            {"target": 1, "method": "bramble-pasciak"},
            {"bramble_pasciak_delta": 50},
            "DIVERGED_INDEFINITE_PC",
        ),
    ],
)
def test_a_solver_that_gives_up_says_so_and_leaves_its_iterate(
    domain, cls, keywords, options, cause
):
    with pytest.raises(ConvergenceError, match=cause) as failure:
        solve(cls, domain, keywords, **options)
    assert not failure.value.solution.converged


def test_a_contact_set_that_does_not_settle_under_multigrid(domain, monkeypatch):
    as_if_large(monkeypatch)
    with pytest.raises(ConvergenceError, match="multigrid: the contact set still changes after 1"):
        solve(StateConstrained, domain, CAPPED | {"discretisation": "lagrange"}, snes_max_it=1)


def test_an_error_inside_cg_comes_through_petsc(domain, monkeypatch):
    def fail(*_):
        raise ConvergenceError("the state's solver broke down")

    monkeypatch.setattr(reduced_step._ReducedHessian, "_remember", fail)
    with pytest.raises(ConvergenceError, match="the state's solver broke down"):
        solve(ControlConstrained, domain, HEATER | {"method": "fieldsplit"})


def test_a_pc_type_chooses_the_direct_method_and_must_suit_it(domain):
    by_cg = solve(ControlConstrained, domain, HEATER)
    found = solve(ControlConstrained, domain, HEATER, pc_type="lu")
    assert (by_cg.solver, found.solver) == ("fieldsplit", "direct")
    assert found.objective == pytest.approx(by_cg.objective, rel=1e-10)
    with pytest.warns(AccuracyWarning, match="method: has no effect beside .*pc_type"):
        solve(ControlConstrained, domain, HEATER | {"method": "multigrid"}, pc_type="lu")
    with pytest.raises(InputError, match="pc_type 'jacobi' does not suit"):
        solve(ControlConstrained, domain, HEATER, **JACOBI)


def test_another_line_search_finds_the_same_control(domain):
    usual = solve(ControlConstrained, domain, HEATER)
    damped = solve(ControlConstrained, domain, HEATER, snes_linesearch_damping=0.7)
    assert damped.iterations > usual.iterations + 5
    assert damped.objective == pytest.approx(usual.objective, rel=1e-8)


def test_a_control_that_fresh_gradients_do_not_confirm_is_no_optimum(domain, monkeypatch):
    """The state's solves err by 1% at random, which is far more than rounding."""
    exact = LinearQuadraticProblem.state
    random = np.random.default_rng(0)
    monkeypatch.setattr(
        LinearQuadraticProblem, "state", lambda *given: random.uniform(0.99, 1.01) * exact(*given)
    )
    with pytest.raises(ConvergenceError, match="still changes after 8 corrections"):
        solve(ControlConstrained, domain, HEATER)


def test_corrections_that_stall_at_rounding_are_convergence(domain, monkeypatch):
    usual = solve(ControlConstrained, domain, HEATER)
    exact = LinearQuadraticProblem.state
    random = np.random.default_rng(0)
    monkeypatch.setattr(
        LinearQuadraticProblem, "state", lambda *given: random.normal(1, 1e-6) * exact(*given)
    )
    found = solve(ControlConstrained, domain, HEATER)
    assert found.iterations >= usual.iterations + 2
    assert found.control.x.array == pytest.approx(usual.control.x.array, abs=1e-4)


def test_bands_are_factorised_together_on_request(domain):
    keywords = LIGHT | {"bands": {"red": 0.6, "green": 0.3}}
    with solvers_that_run() as solvers:
        direct = solve(SourceRecovery, domain, keywords | {"method": "direct"})
    assert "lu" in solvers
    assert direct.power == pytest.approx(solve(SourceRecovery, domain, keywords).power, rel=1e-7)


def test_cg_that_is_slow_on_the_coarser_mesh_is_not_tried_on_the_finer(monkeypatch):
    sizes = set()
    honest = step_choice.reduced_step

    def watched(problem, *arguments):
        sizes.add(problem.controls.lumped.size)
        return honest(problem, *arguments)

    monkeypatch.setattr(step_choice, "reduced_step", watched)
    monkeypatch.setattr(SourceRecovery, "_COARSEST", 50)
    monkeypatch.setitem(policy.MAX_CG_ITERATIONS, "direct", 1)
    fine = meshes.refine(irregular(2, 6))
    assert solve(SourceRecovery, fine, LIGHT).solver == "direct"
    assert sizes == {fine.coarser.num_cells}


def test_data_that_only_the_fine_mesh_holds_need_no_coarser_start():
    keywords = CAPPED | {"target_region": "abs(x - 0.5) < 0.03"}
    refined = meshes.refine(meshes.square(6))
    with pytest.raises(InputError, match="holds no cell"):
        solve(StateConstrained, refined.coarser, keywords)
    found = solve(StateConstrained, refined, keywords)
    refined.forget_coarser()
    assert found.objective == pytest.approx(solve(StateConstrained, refined, keywords).objective)


def test_a_stiff_obstacle_is_factorised_or_gets_algebraic_multigrid(monkeypatch):
    domain = irregular(2, 20)
    keywords = {"target": 1, "upper": 0.05, "regularization": "energy", "weight": 0.5}
    with solvers_that_run() as solvers:
        factorised = solve(Tracking, domain, keywords)
    assert solvers == {"cholesky"} and factorised.contact_vertices > 0
    as_if_large(monkeypatch)
    with solvers_that_run() as solvers:
        found = solve(Tracking, domain, keywords)
    assert "gamg" in solvers
    assert found.objective == pytest.approx(factorised.objective, rel=1e-8)


def test_mumps_gets_more_workspace_when_it_asks(monkeypatch):
    lacks = []
    honest = linear.lacks_workspace
    monkeypatch.setattr(
        linear, "lacks_workspace", lambda ksp: lacks.append(honest(ksp)) or lacks[-1]
    )
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    laplacian = sparse.kronsum(line, line)
    tiny = 1e-6 * sparse.eye_array(900)  # MUMPS must put off all these pivots
    entries = sparse.block_array([[tiny, laplacian], [laplacian, -tiny]], format="csr")
    matrix = from_rows(WORLD, entries.sorted_indices(), entries.shape)
    tight = {"mat_mumps_icntl_14": 0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_10": -2}
    solution = linear.LinearSolver(matrix, "", {**linear.LU, **tight})(matrix.createVecLeft() + 1)
    assert lacks == [True, False]
    assert entries @ solution.array == pytest.approx(1, abs=1e-9)


def test_a_long_solve_shows_its_progress(domain, monkeypatch, caplog):
    monkeypatch.setattr(linear, "_LONG", 10)
    with caplog.at_level("DEBUG", "paper_problems"):
        solve(Tracking, domain, {"target": 1, "method": "one-field"})
    assert "tracking_ksp: iteration 2" in caplog.text


def test_levels_that_hardly_grow_are_merged():
    problem = Tracking(irregular(2, 30), "x + y < 0.1", method="minres")
    solution = problem.adapt(max_levels=4)
    assert solution.history[-1].dofs < 1.5 * solution.history[0].dofs
    assert len(solution._vectors.states.hierarchy.prolongations) == 1
    direct = Tracking(solution.domain, "x + y < 0.1", method="direct").solve()
    assert solution.error == pytest.approx(direct.error, rel=1e-6)
    assert solution.contact_vertices == 0


def test_adapt_stops_where_cells_would_be_rounding(monkeypatch):
    monkeypatch.setattr(adaptivity, "_SMALLEST_OF_SIZE", 0.1)
    solution = Tracking(meshes.square(4), 1).adapt(max_levels=9)
    assert (solution.stopped_by, len(solution.history)) == ("rounding", 3)


def test_the_largest_weight_is_taken_if_it_fits_already():
    choice = choose_weight(lambda weight: Trial(weight, 0.01, 1), 0.5, 0.02, "")
    assert (choice.weight, choice.rule, len(choice.trials)) == (5, "discrepancy", 1)


def test_trial_weights_that_fail_are_reported(domain, caplog):
    with pytest.raises(ConvergenceError):
        solve(SourceRecovery, domain, LIGHT | {"weight": "auto"}, snes_max_it=0)
    assert "at the trial weight" in caplog.text


def test_a_source_of_zero_has_no_centre(domain):
    found = solve(SourceRecovery, domain, LIGHT | {"upper": 0})
    assert (found.power, found.centre, found.sources) == (0, None, [])


@pytest.mark.parametrize(
    ("cls", "own"),
    [(ControlConstrained, "mixed"), (StateConstrained, "morley"), (FluxControl, "cell-boundary")],
)
def test_memory_is_estimated_for_each_discretisation(cls, own):
    lean = cls.estimate_memory(2, 1e6)
    assert 1e8 < lean < cls.estimate_memory(2, 1e6, discretisation=own) < 1e11
    assert math.isclose(lean, cls.estimate_memory(2, 1e6, discretisation="lagrange"))


def test_a_subclass_may_have_its_own_constructor(domain):
    class Heater(ControlConstrained):
        def __init__(self, mesh):
            super().__init__(mesh, **HEATER)

    found = Heater(domain).solve()
    assert found.problem == "control-constrained"
    assert found.objective == pytest.approx(solve(ControlConstrained, domain, HEATER).objective)
