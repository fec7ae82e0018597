"""A problem that is changed between two solves, and a solution whose data change later."""

import numpy as np
import pytest
from dolfinx import fem
from support import WORLD, irregular, norm

from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)

WAVE = {"target": "4 * x * (1 - x) * y", "weight": 1e-3}
LIGHT = {"measured": "1 + x", "absorption": 1, "weight": 1e-3}
CHANGES = [
    (Tracking, {"target": 1}, {"upper": 0.5}),
    (Tracking, {"target": 1, "upper": 0.5}, {"upper": None}),
    (Tracking, {"target": 1}, {"weight": 0.1, "regularization": "energy"}),
    (Tracking, {"target": 1, "neumann": {"x < 0.4": 1}}, {"dirichlet": {"x >= 0.4": 2}}),
    (StateConstrained, WAVE, {"diffusion": 5}),
    (StateConstrained, WAVE | {"method": "lagrange"}, {"method": "morley"}),
    (StateConstrained, WAVE, {"dirichlet": 0.3}),
    (ControlConstrained, WAVE, {"control_boundary": "y > 0.99"}),
    (ControlConstrained, WAVE, {"sensors": [[0.3, 0.4, 1]], "target": None}),
    (FluxControl, WAVE, {"neumann": {"Rest": 0}, "dirichlet": {lambda x: x[0] < 0.01: 1}}),
    (SourceRecovery, LIGHT, {"boundary": "x < 0.01"}),
]


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::paper_problems.AccuracyWarning")
@pytest.mark.parametrize(("cls", "data", "changes"), CHANGES, ids=range(len(CHANGES)))
def test_a_keyword_that_is_set_counts(cls, data, changes):
    domain = irregular(2, 8)
    problem = cls(domain, **data)
    before = problem.solve().objective
    for key, value in changes.items():
        setattr(problem, key, value)
    expected = cls(domain, **data | changes).solve().objective
    assert problem.solve().objective == pytest.approx(expected, rel=1e-9)
    assert expected != pytest.approx(before, rel=1e-4)


def test_another_mesh_and_an_entry_of_a_table_count():
    problem = Tracking(irregular(2, 4), 3, dirichlet={"x < 0.01": 1}, neumann=0)
    problem.solve()
    problem.mesh = irregular(3, 2)
    problem.dirichlet["x < 0.01"] = 3
    solution = problem.adapt(max_levels=1)
    assert solution.domain.dim == 3 and solution.objective < 1e-20


def test_a_keyword_that_is_set_is_checked(recwarn):
    problem = FluxControl(irregular(2, 4), **WAVE)
    problem.label, problem.upper = "run 1", 0.5
    problem.solve()
    if WORLD.rank == 0:
        (warning,) = (w for w in recwarn if w.category is AccuracyWarning)
        assert "upper: FluxControl does not take" in str(warning.message)
    problem.weight = -1
    with pytest.raises(InputError, match="weight: must be a positive"):
        problem.solve()


@pytest.mark.parametrize("regularization", ["variable", "energy"])
def test_trackings_control_is_that_of_the_solve(regularization):
    domain = irregular(2, 6)
    diffusion = fem.Constant(domain.mesh, 2.0)
    late, plain = (
        Tracking(domain, "x > 0.4", diffusion=datum, regularization=regularization).solve()
        for datum in (diffusion, 2)
    )
    diffusion.value = 50
    assert norm(late.control - plain.control, domain) < 1e-7 * norm(plain.control, domain)


def test_a_flux_is_that_of_the_solve():
    domain = irregular(2, 6)
    rate = fem.Constant(domain.mesh, 2.0)
    data = {"nonlinearity": lambda u: rate * u**3, "discretisation": "lagrange"}
    solution = FluxControl(domain, **WAVE, **data).solve()
    before = solution.flux("x < 0.5")
    rate.value = 50
    assert np.isclose(solution.flux("x < 0.5"), before, rtol=1e-12)
