"""A datum gives the same result in each form that it may take."""

import pytest
import ufl
from support import irregular

from paper_problems import ControlConstrained, FluxControl, Tracking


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
