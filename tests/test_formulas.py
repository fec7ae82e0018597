import math
import operator
import re
from typing import NamedTuple

import numpy as np
import pytest
import ufl
from hypothesis import assume, given
from hypothesis import strategies as st

import meshes
from paper_problems import InputError
from paper_problems.model.formula_operations import ELEMENTARY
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


class Known(NamedTuple):
    """A formula, and its value at POINT."""

    text: str
    value: float


ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def arithmetic(a, sign, b):
    return Known(f"({a.text} {sign} {b.text})", ARITHMETIC[sign](a.value, b.value))


def sine(a):
    return Known(f"sin({a.text})", math.sin(a.value))


def negated_square(a):
    return Known(f"(-atan({a.text})^2)", -(math.atan(a.value) ** 2))


def root(a):
    return Known(f"sqrt(1 + abs({a.text}))", math.sqrt(1 + abs(a.value)))


def maximum(a, b):
    return Known(f"max({a.text}, {b.text})", max(a.value, b.value))


def second_branch(a, b):
    return Known(f"where(x > y, {a.text}, {b.text})", b.value)


def operations_on(formulas):
    return st.one_of(
        st.builds(arithmetic, formulas, st.sampled_from(list(ARITHMETIC)), formulas),
        st.builds(sine, formulas),
        st.builds(negated_square, formulas),
        st.builds(root, formulas),
        st.builds(maximum, formulas, formulas),
        st.builds(second_branch, formulas, formulas),
    )


NAMES = st.sampled_from([Known("x", POINT[0]), Known("Y", POINT[1]), Known("pi", math.pi)])
NUMBERS = st.floats(0, 5).map(lambda number: Known(repr(number), number))
FORMULAS = st.recursive(NAMES | NUMBERS, operations_on, max_leaves=10)


@given(FORMULAS)
def test_formulas_have_their_value(value_of, formula):
    assert value_of(formula.text) == pytest.approx(formula.value, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in (*ELEMENTARY, "log", "log10", "abs", "sign")),
        *(f"{name}(x, y)" for name in ("atan2", "hypot", "pow", "min", "max")),
        *(f"x {sign} y" for sign in ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=")),
        "where(x < y, x, y)",
    ],
)
def test_numbers_ufl_and_numpy_agree(value_of, text):
    x, y = POINT
    with_numbers = re.sub(r"\by\b", str(y), re.sub(r"\bx\b", str(x), text))
    expected = pytest.approx(parse(with_numbers))
    assert value_of(text) == expected
    assert parse(text).to_numpy({"x": np.array([x]), "y": np.array([y])})[0] == expected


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
        ("+x - +2", -1.7),
        ("where(0 * x, x, y)", 0.8),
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
        ("x # in mm", "'#' is no operator"),
        ("x + " * 30, r"formula 'x [x+ ]*\.\.\.': "),
        ("max(" + "x, " * 40 + "y)", "chains 41 terms"),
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
