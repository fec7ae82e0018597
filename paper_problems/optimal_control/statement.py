"""The problem that was solved, in words and LaTeX, with only the terms that were given."""

from collections.abc import Iterable, Mapping
from typing import Any

from paper_problems.core.keywords import changed
from paper_problems.model.boundary import KINDS, Dirichlet
from paper_problems.model.bounds import Bounds
from paper_problems.model.description import Description
from paper_problems.optimal_control.keywords import Arguments

#: Each keyword's term of the cost, and its symbol.
_MISFITS = {
    "target": (r"\frac12 \lVert y - y_d \rVert^2", "y_d"),
    "flux_target": (r"\frac12 \lVert -D \nabla y - q_d \rVert^2", "q_d"),
    "boundary_target": (r"\frac12 \lVert y - y_b \rVert_\Gamma^2", "y_b"),
    "sensors": (r"\frac{1}{2m} \sum_{i=1}^m (y(x_i) - r_i)^2", "r_i"),
}
#: The symbols of the other keywords.
_SYMBOLS = {
    "control_target": "u_d",
    "sparsity": r"\beta",
    "convection": "b",
    "reaction": "c",
    "source": "f",
    "control_lower": r"u_{\min}",
    "control_upper": r"u_{\max}",
    "state_lower": r"y_{\min}",
    "state_upper": r"y_{\max}",
}
_CONDITIONS = {
    "dirichlet": "$y = g$",
    "neumann": r"$(D \nabla y) \cdot n = g$",
    "robin": r"$(D \nabla y) \cdot n = k (g - y)$",
}


def statement(data: Arguments, description: Description[Any], weight: float) -> list[str]:
    """Lines in which LaTeX stands between dollar signs."""
    given = changed(data)
    lines = [f"minimise ${' + '.join(_cost(given, weight))}$", f"subject to {_equation(given)}"]
    lines += _conditions(given, description)
    if bounds := [line for field in ("control", "state") if (line := _bounds(field, given))]:
        lines.append(f"and {' and '.join(bounds)}")
    return [*lines, _legend(given, weight)]


def _cost(given: Mapping[str, Any], weight: float) -> list[str]:
    terms = [term for key, (term, _) in _MISFITS.items() if key in given]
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


def _equation(given: Mapping[str, Any]) -> str:
    left = [r"-\nabla \cdot (D \nabla y)"]
    if "convection" in given:
        left.append(r"b \cdot \nabla y")
    if "reaction" in given:
        left.append("c y")
    right = ["f"] if "source" in given else []
    if "actuators" in given:
        right.append(r"\sum_j u_j s_j")
    elif given.keys().isdisjoint({"control_boundary", "control_dirichlet"}):
        right.append("u")
    where = ", with u = 0 outside the control_region" if "control_region" in given else ""
    return f"${' + '.join(left)} = {' + '.join(right) or 0}${where}"


def _conditions(given: Mapping[str, Any], description: Description[Any]) -> list[str]:
    """The rest is named only if it has a facet, which the equation's conditions tell."""
    named = [(key, parts) for key in KINDS for parts in given.get(key, ()) if parts is not None]
    lines = [f"{_CONDITIONS[key]} on {_listed(parts)}" for key, parts in named]
    if "control_dirichlet" in given:
        lines.append(f"$y = u$ on {_listed(given['control_dirichlet'])}")
    equation = description.equation
    rest = equation.conditions[len(lines) :]
    others = "all other parts" if lines or "control_boundary" in given else "the boundary"
    on_rest = next((key for key in KINDS if None in given.get(key, ())), None)
    if any(isinstance(condition, Dirichlet) for condition in rest):
        lines.append(f"{_CONDITIONS['dirichlet'] if on_rest else '$y = 0$'} on {others}")
    elif rest and on_rest in ("neumann", "robin"):
        lines.append(f"{_CONDITIONS[on_rest]} on {others}")
    if "control_boundary" in given:
        parts = _listed(given["control_boundary"])
        lines.append(rf"u adds to $(D \nabla y) \cdot n$ on {parts}")
    return lines


def _bounds(field: str, given: Mapping[str, Any]) -> str | None:
    bounds = Bounds(given.get(f"{field}_lower"), given.get(f"{field}_upper"), f"{field}_").given
    if not bounds:
        return None
    lower = [_SYMBOLS[bound.key] for bound in bounds if bound.side < 0]
    upper = [_SYMBOLS[bound.key] for bound in bounds if bound.side > 0]
    name = "y" if field == "state" else "u_j" if "actuators" in given else "u"
    return "$" + r" \le ".join([*lower, name, *upper]) + "$"


def _legend(given: Mapping[str, Any], weight: float) -> str:
    symbols = {key: symbol for key, (_, symbol) in _MISFITS.items()} | _SYMBOLS
    meanings = ["y is the state", "u the control", "$D$ the diffusion"]
    if "actuators" in given:
        meanings[1] = "$u_j$ the amplitudes of the actuators, $s_j$ their shapes"
    if weight:
        meanings.append(rf"$\nu$ the weight ({weight:.3g})")
    meanings += [f"${symbol}$ the {key}" for key, symbol in symbols.items() if key in given]
    where = " The misfit counts in the target_region only." if "target_region" in given else ""
    return f"Here {', '.join(meanings)}.{where}"


def _listed(parts: Iterable[Any]) -> str:
    """A dollar sign in a name would start a formula."""
    names = ("the rest" if part is None else str(part) for part in parts)
    return ", ".join(names).replace("$", "＄")
