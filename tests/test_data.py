"""A datum gives the same result in each form that it may take, and any other form is refused."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import irregular

import meshes
from paper_problems import ControlConstrained, FluxControl, InputError, SourceRecovery, Tracking
from paper_problems.model import data
from paper_problems.model.comparisons import on_true_boundary


@pytest.mark.parametrize(
    ("cls", "keywords", "key", "value"),
    [
        (ControlConstrained, {"weight": 1e-2, "discretisation": "lagrange"}, "upper", 2.0),
        (ControlConstrained, {"weight": 1e-2, "discretisation": "lagrange"}, "upper", 0.0),
        (Tracking, {}, "dirichlet", 0.5),
        (FluxControl, {"weight": 1, "dirichlet": {"xmin": 1}}, "diffusion", [[2, 0], [0, 1]]),
    ],
)
def test_a_constant_may_be_a_function_or_ufl(cls, keywords, key, value):
    def objective(datum):
        return cls(irregular(2, 4), 1, **keywords, **{key: datum}).solve().objective

    in_ufl = ufl.as_tensor(value) if isinstance(value, list) else ufl.as_ufl(value)
    expected = pytest.approx(objective(value))
    assert objective(lambda x: value) == expected
    assert objective(in_ufl) == expected


@pytest.mark.serial
@pytest.mark.parametrize(
    ("datum", "message"),
    [
        (float("inf"), "must be finite, not inf"),
        ([[1, 0], [1]], "its rows must all have the same length"),
        ({1, 2}, "expected a number, a formula, a function of x or UFL"),
        ({"steel": 1, "air": [1, 2]}, "must have the same shape in all regions"),
        ({"Steel": 1}, r"1 cells lie in none of the regions \['Steel'\].*; add air$"),
        (lambda x: np.interp(x[3], [0, 1], [0, 1]), "cannot be evaluated at points"),
    ],
)
def test_what_is_no_datum_is_refused(datum, message):
    names = {"steel": (1,), "air": (2,), "2": (2,)}
    domain = replace(meshes.square(1), regions=np.array([1, 2]), region_names=names)
    with pytest.raises(InputError, match=f"^k: {message}"):
        data.as_ufl("k", datum, domain, ("DG", 1))


@pytest.mark.serial
def test_a_datum_must_fit_its_mesh_and_its_use():
    domain = meshes.square(1)
    elsewhere = ufl.SpatialCoordinate(meshes.square(1).mesh)[0]
    with pytest.raises(InputError, match="k: is defined on another mesh"):
        data.as_ufl("k", elsewhere, domain, ("DG", 1))
    with pytest.raises(InputError, match=r"k: expected a scalar, got shape \(2,\)"):
        data.sample_scalar("k", lambda x: np.tanh(x[:2]), np.zeros((1, 1, 2)), 2)
    with pytest.raises(InputError, match="neumann: holds on the unnamed parts, but all .* named"):
        Tracking(meshes.interval(2), 1, dirichlet={"xmin": 0, "xmax": 0}, neumann=1).solve()


@pytest.mark.serial
def test_a_comparison_of_constants_gets_no_slack():
    domain = meshes.square(1)
    switch = ufl.conditional(ufl.gt(fem.Constant(domain.mesh, 1e-30), 0), 1, 0)
    assert on_true_boundary(switch, domain, True) == switch


@pytest.mark.serial
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0, 1], [1, 0]], "needs rows of 2 coordinates and a reading"),
        ([[0, 0, 1], [1, np.nan, 1]], "has NaN or infinite entries"),
    ],
)
def test_broken_rows_of_detectors_are_refused(rows, message):
    with pytest.raises(InputError, match=f"detectors: {message}"):
        SourceRecovery(meshes.square(1), detectors=rows, absorption=1, weight=1).solve()
