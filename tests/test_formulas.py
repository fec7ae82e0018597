import math

import pytest
import ufl
from hypothesis import assume, given
from hypothesis import strategies as st

import meshes
from paper_problems import InputError
from paper_problems.model.formulas import Formula, parse

pytestmark = pytest.mark.serial
POINT = (0.3, 0.8)


@pytest.fixture(scope="module")
def value_of():
    x = ufl.SpatialCoordinate(meshes.square(1).mesh)

    def value(text):
        formula = parse(text)
        found = formula.to_ufl({"x": x[0], "y": x[1]}) if isinstance(formula, Formula) else formula
        return found if isinstance(found, float) else float(found(POINT))

    return value


def _binary(parts):
    (a, left), (sign, operation), (b, right) = parts
    return f"({a} {sign} {b})", operation(left, right)


#: Pairs of a formula and its value at POINT.
FORMULAS = st.recursive(
    st.sampled_from([("x", POINT[0]), ("Y", POINT[1]), ("pi", math.pi)])
    | st.floats(0, 5).map(lambda number: (repr(number), number)),
    lambda inner: (
        st.tuples(
            inner,
            st.sampled_from([("+", float.__add__), ("-", float.__sub__), ("*", float.__mul__)]),
            inner,
        ).map(_binary)
        | inner.map(lambda a: (f"sin({a[0]})", math.sin(a[1])))
        | inner.map(lambda a: (f"(-atan({a[0]})^2)", -(math.atan(a[1]) ** 2)))
        | inner.map(lambda a: (f"sqrt(1 + abs({a[0]}))", math.sqrt(1 + abs(a[1]))))
        | st.tuples(inner, inner).map(
            lambda a: (f"max({a[0][0]}, {a[1][0]})", max(a[0][1], a[1][1]))
        )
        | st.tuples(inner, inner).map(lambda a: (f"where(x > y, {a[0][0]}, {a[1][0]})", a[1][1]))
    ),
    max_leaves=10,
)


@given(FORMULAS)
def test_formulas_have_their_value(value_of, formula):
    assert value_of(formula[0]) == pytest.approx(formula[1], rel=1e-9, abs=1e-9)


@given(
    st.text(max_size=20)
    | st.lists(st.sampled_from([*"xy019.,()[]+-*/^<>=&' ", "sin", "not ", "e"])).map("".join)
)
def test_any_text_is_a_formula_or_bad_input(text):
    try:
        formula = parse(text)
    except InputError as error:
        assume("\n" not in text)
        assert "\n" not in str(error)
    else:
        assert isinstance(formula, Formula) or math.isfinite(formula)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * x^2", 1.18),
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("0.2 < x <= 0.3", 1),
        ("x > 0.5 | y > 0.5 & not x == y", 1),
        ("(x < 0.5) * (y < 0.5) + 3 * (x != y)", 3),
        ("min(x, y, 0.1) + ln(e) + log10(100 * x / x)", 3.1),
        ("hypot(x, y)² − atan2(y, x)", 0.73 - math.atan2(0.8, 0.3)),
        ("0 * x + x^0", 1),
        (" +\n".join(["x"] * 200), 60),
    ],
)
def test_notation(value_of, text, value):
    assert value_of(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2 x", "cannot read"),
        ("1,5 * x", "decimals with a point"),
        ("9^9^9^9", "no finite value"),
        ("1" + "0" * 400, "no finite value"),
        ("x / 0", "divides by zero"),
        ("x / (0 * y)", "has no value"),
        ("z", "the mesh has only x, y"),
        ("where(x, y)", "takes 3 arguments"),
        ("sin(" * 40 + "x" + ")" * 40, "nested too deeply"),
        ("x+" * 300 + "x", "300 operations"),
        ("(" * 3000, "3000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(value_of, text, message):
    with pytest.raises(InputError, match=message):
        value_of(text)
