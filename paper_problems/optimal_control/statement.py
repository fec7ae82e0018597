"""The problem that was solved, in words and LaTeX, with only the terms that were given."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from ufl.core.expr import Expr

from paper_problems.core.keywords import changed
from paper_problems.model.boundary import KINDS, Condition, Dirichlet, Flux, Steered
from paper_problems.model.bounds import Bounds
from paper_problems.model.equation import Equation
from paper_problems.model.state import state_in
from paper_problems.optimal_control.keywords import Arguments

#: Each observation's term of the cost.
_MISFITS = {
    "target": r"\frac12 \lVert y - y_d \rVert^2",
    "flux_target": r"\frac12 \lVert -D \nabla y - q_d \rVert^2",
    "boundary_target": r"\frac12 \lVert y - y_b \rVert_\Gamma^2",
    "sensors": r"\frac{1}{2m} \sum_{i=1}^m (y(x_i) - r_i)^2",
}
_IN_TIME = {
    "final_target": r"\frac12 \lVert y(T) - y_T \rVert^2",
    "sensors": r"\frac{1}{2m} \sum_{i=1}^m (y(x_i, t_i) - r_i)^2",
}
_SYMBOLS = {
    "target": "y_d",
    "flux_target": "q_d",
    "boundary_target": "y_b",
    "final_target": "y_T",
    "sensors": "(x_i, r_i)",
    "duration": "T",
    "initial": "y_0",
    "capacity": "C",
    "weight": r"\nu",
    "control_target": "u_d",
    "sparsity": r"\beta",
    "diffusion": "D",
    "convection": "b",
    "reaction": "c",
    "source": "f",
    "control_lower": r"u_{\min}",
    "control_upper": r"u_{\max}",
    "state_lower": r"y_{\min}",
    "state_upper": r"y_{\max}",
}


def statement(data: Arguments, equation: Equation, weight: float) -> list[str]:
    """Lines in which LaTeX stands between dollar signs."""
    given = changed(data)
    lines = [
        f"minimise ${' + '.join(_cost(given, weight))}$",
        f"subject to {_equation(given, equation)}",
    ]
    if "duration" in given:
        lines.append("$y = y_0$ at $t = 0$")
    lines += _conditions(given, equation)
    if bounds := [line for field in ("control", "state") if (line := _bounds(field, given))]:
        lines.append(f"and {' and '.join(bounds)}")
    return [*lines, _legend(given, weight)]


def _cost(given: Mapping[str, Any], weight: float) -> list[str]:
    if "duration" not in given:
        return _terms(given, weight)
    running = _terms({key: given[key] for key in given.keys() - _IN_TIME.keys()}, weight)
    integral = [rf"\int_0^T \left( {' + '.join(running)} \right) dt"] if running else []
    return integral + [term for key, term in _IN_TIME.items() if key in given]


def _terms(given: Mapping[str, Any], weight: float) -> list[str]:
    terms = [term for key, term in _MISFITS.items() if key in given]
    has_amplitudes = "actuators" in given
    if weight and has_amplitudes:
        deviation = "(u_j - u_{d,j})" if "control_target" in given else "u_j"
        terms.append(rf"\frac\nu2 \sum_j {deviation}^2")
    elif weight:
        deviation = "u - u_d" if "control_target" in given else "u"
        terms.append(rf"\frac\nu2 \lVert {deviation} \rVert^2")
    if "sparsity" in given:
        terms.append(r"\beta \sum_j |u_j|" if has_amplitudes else r"\beta \lVert u \rVert_1")
    return terms


def _equation(given: Mapping[str, Any], equation: Equation) -> str:
    symbols = {
        term.keyword: _SYMBOLS[term.keyword] + _of_y(term.coefficient) for term in equation.terms
    }
    left = [rf"-\nabla \cdot ({symbols['diffusion']} \nabla y)"]
    if "capacity" in symbols:
        left[0] = rf"C \partial_t y {left[0]}"
    if "convection" in symbols:
        left.append(r"b \cdot \nabla y")
    if "reaction" in symbols:
        left.append(f"{symbols['reaction']} y")
    right = [symbols["source"]] if "source" in symbols else []
    if "actuators" in given:
        right.append(r"\sum_j u_j s_j")
    elif given.keys().isdisjoint({"control_boundary", "control_dirichlet"}):
        right.append("u")
    where = ", with $u = 0$ outside the control_region" if "control_region" in given else ""
    return f"${' + '.join(left)} = {' + '.join(right) or 0}${where}"


def _conditions(given: Mapping[str, Any], equation: Equation) -> list[str]:
    """The rest is named only if it has a facet, which the equation's conditions tell."""
    stated = [(key, *item) for key in KINDS for item in given.get(key, {}).items()]
    named = [(key, parts, datum) for key, parts, datum in stated if parts]
    # The equation has the named conditions in this order, and then those of the rest.
    made = [each for each in equation.conditions if not isinstance(each, Steered)]
    lines = [
        f"{_condition(key, datum, condition)} on {_listed(parts)}"
        for (key, parts, datum), condition in zip(named, made, strict=False)
    ]
    if "control_dirichlet" in given:
        lines.append(f"$y = u$ on {_listed(given['control_dirichlet'])}")
    on_rest = [(key, datum) for key, parts, datum in stated if parts is None]
    key, datum = on_rest[0] if on_rest else ("dirichlet", 0)
    kind = Dirichlet if key == "dirichlet" else Flux
    if any(isinstance(each, kind) for each in made[len(named) :]):
        are_others = lines or (kind is Dirichlet and "control_boundary" in given)
        where = "the rest" if are_others else "the boundary"
        lines.append(f"{_condition(key, datum, made[-1])} on {where}")
    if "control_boundary" in given:
        parts = _listed(given["control_boundary"])
        lines.append(rf"$u$ adds to $(D \nabla y) \cdot n$ on {parts}")
    return lines


def _condition(key: str, datum: Any, condition: Condition) -> str:
    """With its numbers. Other data are called g and k, as in the manual."""
    if key == "dirichlet":
        return f"$y = {_number(datum) or 'g'}$"
    assert isinstance(condition, Flux)
    inflow = _number(datum) or "g" + _of_y(condition.inflow)
    if key == "robin":
        coefficient = _number(datum["coefficient"]) or "k" + _of_y(condition.transfer)
        value = _number(datum["value"]) or "g" + _of_y(condition.surroundings)
        inflow = f"{coefficient} ({value} - y)"
    return rf"$(D \nabla y) \cdot n = {inflow}$"


def _of_y(coefficient: Expr | None) -> str:
    return "" if state_in(coefficient) is None else "(y)"


def _number(datum: Any) -> str | None:
    """In LaTeX, if the datum is a finite number."""
    if not isinstance(datum, Real) or not math.isfinite(datum):
        return None
    digits, _, exponent = f"{float(datum):.6g}".partition("e")
    if not exponent:
        return digits
    power = f"10^{{{int(exponent)}}}"
    return power if digits == "1" else rf"{digits} \cdot {power}"


def _bounds(field: str, given: Mapping[str, Any]) -> str | None:
    bounds = Bounds(given.get(f"{field}_lower"), given.get(f"{field}_upper"), f"{field}_").given
    if not bounds:
        return None
    lower = [_SYMBOLS[bound.key] for bound in bounds if bound.side < 0]
    upper = [_SYMBOLS[bound.key] for bound in bounds if bound.side > 0]
    name = "y" if field == "state" else "u_j" if "actuators" in given else "u"
    return "$" + r" \le ".join([*lower, name, *upper]) + "$"


def _legend(given: Mapping[str, Any], weight: float) -> str:
    meanings = ["$y$ is the state", "$u$ the control"]
    if "actuators" in given:
        meanings[1] = "$u_j$ the amplitudes of the actuators, $s_j$ their shapes"
    values = {"diffusion": 1, **given, "weight": weight}
    symbols = _SYMBOLS
    if "duration" in given:
        values = {"initial": 0, "capacity": 1, **values}
        symbols = symbols | {"sensors": "(t_i, x_i, r_i)"}
    if not weight:
        del values["weight"]
    for key, symbol in symbols.items():
        if key in values:
            number = _number(values[key])
            meanings.append(
                f"${symbol} = {number}$ the {key}" if number else f"${symbol}$ the {key}"
            )
    where = " The misfit counts in the target_region only." if "target_region" in given else ""
    return f"Here {', '.join(meanings)}.{where}"


def _listed(parts: Iterable[Any]) -> str:
    """A dollar sign in a name would start a formula."""
    names = ("the rest" if part is None else str(part) for part in parts)
    return ", ".join(names).replace("$", "＄")
