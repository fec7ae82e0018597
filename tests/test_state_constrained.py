import weakref

import numpy as np
import pytest
import ufl
from scipy.special import j0, jn_zeros
from support import WORLD, irregular, norm, sines

import meshes
from meshes.outline import is_convex_polygon
from meshes.parallel import extrema
from paper_problems import InputError, StateConstrained
from paper_problems.liu2009 import table_meshes
from paper_problems.liu2009.discretisations import MorleyMethod
from paper_problems.liu2009.example import criss_cross, example, example_5_4, seven_point_rule
from paper_problems.liu2009.printed_multipliers import uzawa_as_printed
from paper_problems.liu2009.studies import errors

# These tests ask for Morley's method on coarse meshes. test_soundness.py has its warnings.
pytestmark = pytest.mark.filterwarnings("ignore::paper_problems.errors.AccuracyWarning")


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


@pytest.mark.parametrize(
    ("number", "objective", "active"),
    [
        pytest.param(1, 81.715333, 751, marks=pytest.mark.serial),
        pytest.param(2, 0.186805, 351, marks=pytest.mark.serial),
        (3, 0.807461, 437),
    ],
)
def test_examples_agree_with_an_independent_implementation(number, objective, active):
    solution = example(number, criss_cross(32)).solve()
    assert solution.method == "morley"
    assert solution.objective == pytest.approx(objective, rel=1e-5)
    assert WORLD.allreduce(int((owned(solution.contact) > 0.5).sum())) == active
    assert np.all(owned(solution.multiplier) > -1e-10)


def test_example_5_4_agrees_with_an_independent_implementation():
    found = errors(example_5_4(criss_cross(32, (-2, 2))).solve())
    stated = [found[key] for key in ("y, L2", "y, stated norm", "u, stated norm")]
    assert stated == pytest.approx([0.00264847, 0.733415, 2.12975], rel=0.01)


def test_the_meshes_have_the_printed_numbers_of_nodes():
    uniform = {name: [table_meshes.uniform(name, n).num_vertices for n in (3, 4)] for name in "AB"}
    assert uniform == {"A": [1601, 6273], "B": [945, 3681]}
    assert [table_meshes.local("A", n).num_vertices for n in (1, 2, 3)] == [225, 553, 1837]
    assert [table_meshes.local("B", n).num_vertices for n in (2, 3, 4)] == [305, 957, 3245]


@pytest.mark.parametrize(
    ("kind", "name", "refinements", "error"),
    [("uniform", "A", 1, 1.6304), ("uniform", "B", 3, 0.9929), ("local", "B", 3, 0.5885)],
)
def test_the_tables_agree_with_an_independent_implementation(kind, name, refinements, error):
    domain = getattr(table_meshes, kind)(name, refinements)
    solution = example_5_4(domain, seven_points=True).solve()
    assert errors(solution, seven_point_rule(domain))["u"] == pytest.approx(error, abs=6e-5)


@pytest.mark.serial
def test_adaptivity_beats_the_papers_last_mesh():
    solution = example_5_4(criss_cross(8, (-2, 2))).adapt(max_dofs=3244)
    assert errors(solution)["u"] < 0.3640


def test_nested_solve_takes_few_steps():
    domain = criss_cross(4)
    for _ in range(3):
        domain = meshes.refine(domain)
        assert example(2, domain).solve().iterations <= 8


def test_adapt_starts_each_level_from_the_last():
    data = {"target": 1, "weight": 1e-4, "upper": 0.5}
    solution = StateConstrained(meshes.l_shape(16), **data).adapt(max_dofs=1000)
    cold = StateConstrained(solution.domain, **data).solve()
    assert solution.objective == pytest.approx(cold.objective)
    assert 2 * solution.iterations <= cold.iterations


def test_the_default_is_right_on_a_disc():
    root = jn_zeros(0, 1)[0]
    disc, target = meshes.disc(0.06), lambda x: j0(root * np.hypot(x[0], x[1]))
    solution = StateConstrained(disc, target, weight=0.1).solve()
    assert solution.method == "lagrange"
    assert extrema(WORLD, solution.state.x.array)[1] == pytest.approx(0.23017, rel=5e-3)
    assert not is_convex_polygon(meshes.l_shape(4))
    if WORLD.size == 1:
        with pytest.warns(UserWarning, match="wrong state"):
            StateConstrained(disc, target, weight=0.1, method="morley").solve()


@pytest.mark.serial
def test_both_methods_converge_to_one_state():
    data = {"weight": 1e-3, "control_target": lambda x: 3 * x[0], "lower": -0.1}
    data |= {"upper": lambda x: 0.1 + 0.1 * x[0], "target": lambda x: ufl.sin(6 * x[0]) + x[1] / 4}
    gaps = []
    for cells in (16, 32):
        domain = irregular(2, cells)
        morley, lagrange = (
            StateConstrained(domain, method=m, **data).solve() for m in ("morley", "lagrange")
        )
        gaps.append(norm(morley.state - lagrange.state, domain) / norm(morley.state, domain))
    assert gaps[1] < min(gaps[0] / 2.5, 0.02)
    assert extrema(WORLD, lagrange.contact.x.array) == pytest.approx((-1, 1))


def test_lagrange_in_three_dimensions():
    domain = irregular(3, 8)
    solution = StateConstrained(domain, sines, weight=1e-4, upper=0.5).solve()
    assert extrema(WORLD, solution.state.x.array)[1] == pytest.approx(0.5)
    assert solution.optimality < 1e-10
    assert np.all(owned(solution.multiplier) >= 0)


@pytest.mark.parametrize("algorithm", ["sor", "uzawa"])
def test_the_papers_algorithms_reach_newtons_solution(algorithm):
    domain = irregular(2, 4)
    solution = example(2, domain, algorithm=algorithm, tolerance=1e-6).solve()
    assert norm(solution.state - example(2, domain).solve().state, domain) < 1e-5


def test_printed_multipliers_agree_with_an_independent_implementation():
    domain = criss_cross(16)
    steps, fields = uzawa_as_printed(domain, 1e-3)
    state = example(2, domain).solve().state
    assert steps == 107
    assert norm(fields.state - state, domain) / norm(state, domain) == pytest.approx(
        0.013, abs=5e-4
    )


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"upper": -0.1}, "upper: is below zero"), ({"lower": sines, "upper": 0.5}, "exceeds upper")],
)
def test_infeasible_bounds_are_refused(bounds, message):
    with pytest.raises(InputError, match=message):
        StateConstrained(meshes.square(4), 1, weight=1, **bounds).solve()


def test_morleys_matrices_are_freed_on_all_levels(monkeypatch):
    """They live on the mesh's own communicator, whose dropped objects wait for a cleanup too."""
    tokens = []
    assemble = MorleyMethod.matrix

    def watched(method, form):
        matrix = assemble(method, form)
        token = set()  # it lives as long as PETSc's own object
        matrix.setAttr("token", token)
        tokens.append(weakref.ref(token))
        return matrix

    monkeypatch.setattr(MorleyMethod, "matrix", watched)
    domain = meshes.refine(meshes.square(6))
    assert StateConstrained(domain, 1, weight=1e-2).solve().discretisation == "morley"
    assert [token() for token in tokens] == [None, None]
