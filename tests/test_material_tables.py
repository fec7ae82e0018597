"""A material's table as a coefficient, from its file to its warnings."""

import numpy as np
import pytest
from support import irregular, solve_text

import meshes
from paper_problems import AccuracyWarning, InputError, OptimalControl
from paper_problems.model.material_tables import MaterialTable

pytestmark = [pytest.mark.serial, pytest.mark.usefixtures("no_estimate")]

#: The flow through this bar is the integral of the conductivity between the ends' values.
BAR = """
problem = "optimal-control"
mesh = { shape = "interval", cells = 200 }

[data]
dirichlet = { xmin = 300, xmax = 900 }
target = 0
weight = 1
control_lower = 0
control_upper = 0
diffusion = """
#: For 50 at 300, 30 at 700 and 35 at 900.
FLOW = 400 * 40 + 200 * 32.5


@pytest.mark.parametrize(
    ("content", "more"),
    [
        ("state,value\n300,50\n700,30\n900,35\n", ""),
        ("# Steel\nValue [W/(m K)];State (K)\n35,0;900\n30,0;700\n50,0;300\n", ""),
        ("state\tk\n300\t50\n700\t30\n700\t30\n900\t35\n", ""),
        ("state,cp,k\n300,450,50\n500,520,\n700,600,30\n900,700,35\n", ', column = "k"'),
    ],
)
def test_a_file_gives_the_flow_of_its_table(content, more, tmp_path, no_pictures):
    (tmp_path / "steel.csv").write_text(content)
    summary = solve_text(tmp_path, BAR + f'{{ file = "steel.csv"{more} }}')
    assert summary["inflow"]["xmax"] == pytest.approx(FLOW, rel=1e-6)
    assert summary["warnings"] == []


def test_a_table_in_place_is_constant_beyond_its_ends(tmp_path, no_pictures):
    summary = solve_text(tmp_path, BAR + "{ state = [400, 700], value = [45, 30] }")
    assert summary["inflow"]["xmax"] == pytest.approx(100 * 45 + 300 * 37.5 + 200 * 30, rel=1e-6)
    (warning,) = summary["warnings"]
    assert "from 300 to 900 there, but its table only from 400 to 700" in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T,k\n300,50\n900,35\n", "for a material's table state and value"),
        ("state,cp,k\n300,450,50\n900,700,35\n", 'Name the one to use with column = "'),
        ("x,state,value\n0,300,50\n1,900,35\n", "has both x and state"),
        ("steady state\n0 50\n1 35\n", "has no column 'value'"),
        ("state,value\n300,50\n300,35\n", "steel.csv: the table has two values for the state 300"),
    ],
)
def test_a_file_that_is_not_clear_is_refused(content, message, tmp_path):
    (tmp_path / "steel.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        solve_text(tmp_path, BAR + '{ file = "steel.csv" }')


@pytest.mark.filterwarnings("error::paper_problems.AccuracyWarning")
def test_a_table_need_only_cover_the_states_where_it_holds():
    """With the conductivity 1 everywhere, the state is 10 x, and 3 flows out at x = 1."""
    domain = meshes.interval(10)
    in_left = meshes.geometry.midpoints(domain)[:, 0] < 0.5
    domain.regions[:] = np.where(in_left, 1, 2)
    domain.region_names.update(cold=(1,), hot=(2,))

    def solved(cold_end, outside_start):
        return OptimalControl(
            domain,
            0,
            diffusion={
                "cold": {"state": [0, cold_end], "value": [1, 1]},
                "hot": {"state": [5, 10], "value": [1, 1]},
            },
            dirichlet={"xmin": 0},
            neumann={"xmax": {"state": [outside_start, 11], "value": [10, 10]}},
            weight=1,
            control_lower=0,
            control_upper=0,
        ).solve()

    assert solved(5, 9).details()["state"]["max"] == pytest.approx(10)
    with pytest.warns(AccuracyWarning, match="diffusion: the state goes from 0 to 5 there"):
        solved(4, 9)
    with pytest.warns(AccuracyWarning, match="neumann: the state goes from 10 to 10 there"):
        solved(5, 10.5)


def test_a_long_table_keeps_the_rows_that_matter():
    states = np.linspace(300, 1500, 2001)
    corners = MaterialTable.of({"state": states, "value": np.interp(states, [600, 900], [50, 27])})
    assert corners.states.tolist() == [300, 600, 900, 1500]
    values = 20 + 30 * np.exp(-states / 400)
    curve = MaterialTable.of({"state": states, "value": values})
    error = abs(np.interp(states, curve.states, curve.values) / values - 1).max()
    assert len(curve.states) == 64 and curve.error == pytest.approx(error) and error < 1e-4


def test_a_long_rough_table_gets_a_warning():
    values = 1 + np.random.default_rng(0).uniform(0, 0.02, 200)
    table = {"state": np.linspace(0, 1, 200), "value": values}
    problem = OptimalControl(irregular(1, 4), 0, diffusion=table, dirichlet=0.5, weight=1)
    with pytest.warns(AccuracyWarning, match="64 rows of its table were used"):
        assert problem.objective(0) == pytest.approx(0.5**2 / 2)
