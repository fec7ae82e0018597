"""The examples, tables and figures of Section 5.2, and the three algorithms compared."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ufl import Measure, SpatialCoordinate, dx
from ufl.core.expr import Expr

from forms.liu2009 import hessian
from meshes import Domain
from meshes.parallel import extrema
from paper_problems.liu2009 import table_meshes
from paper_problems.liu2009.example import (
    ALPHA,
    criss_cross,
    exact_control,
    exact_state,
    example,
    example_5_4,
    seven_point_rule,
)
from paper_problems.liu2009.printed_multipliers import uzawa_as_printed
from paper_problems.liu2009.problem import StateConstrainedSolution
from paper_problems.output.fields import View, gather
from paper_problems.output.figures import Curve, Panel, Plot
from paper_problems.report.study import Sheet, Study
from paper_problems.report.verdicts import Cell
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)

#: The errors need a rule of this high degree, since the exact control has kinks inside the cells.
_ACCURATE_DEGREE = 20
#: The tolerance TOL that Algorithms 5.1 and 5.2 run with, by their stopping rule.
_TOLERANCES = {"printed": 1e-3, "residual": 1e-2}
#: For each row of Tables 5.1 and 5.2: the start mesh, and how often it is refined.
_UNIFORM_ROWS = {
    "N=113": ("A", 1),
    "N=417": ("A", 2),
    "N=945": ("B", 3),
    "N=1601": ("A", 3),
    "N=3681": ("B", 4),
    "N=6273": ("A", 4),
}
_LOCAL_ROWS = {
    "N=225": ("A", 1),
    "N=305": ("B", 2),
    "N=553": ("A", 2),
    "N=957": ("B", 3),
    "N=1837": ("A", 3),
    "N=3245": ("B", 4),
}


def _pictures(solution: StateConstrainedSolution) -> list[Panel]:
    view = View(solution.domain)
    state = view.panel("State", solution.state, solution.contact, outlined="on the bound")
    return [state, view.panel("Control", solution.control)]


def without_solution(sheet: Sheet, number: int) -> None:
    """Example 5.1, 5.2 or 5.3. They have no exact solution."""
    cells = sheet.by_size(8, 32, 32)
    solution = example(number, criss_cross(cells)).solve()
    smallest, largest = extrema(solution.domain.comm, solution.control.x.array)
    values = {
        "cells": solution.domain.num_cells,
        "J_h": solution.objective,
        "u min": smallest,
        "u max": largest,
        "active vertices": solution.contact_vertices,
        "Newton steps": solution.iterations,
    }
    sheet.record(f"n={cells}", values)
    sheet.figures[f"figure-5.{number}"] = _pictures(solution)


def errors(solution: StateConstrainedSolution, measure: Measure | None = None) -> dict[str, float]:
    """The errors in Example 5.4.

    `y` and `u` are in the norms that the tables seem to use, and the others in the stated ones.
    """
    x = SpatialCoordinate(solution.domain.mesh)
    if measure is None:
        measure = dx(solution.domain.mesh, degree=_ACCURATE_DEGREE)
    difference = solution.state - exact_state(x)
    state_error = norm(difference, measure)
    control_error = norm(solution.control - exact_control(x), measure)
    hessian_error = norm(hessian(difference), measure)
    return {
        "y": math.sqrt(ALPHA * control_error**2 + state_error**2),
        "u": math.sqrt(ALPHA) * control_error,
        "y, L2": state_error,
        "y, stated norm": math.sqrt(ALPHA * hessian_error**2 + state_error**2),
        "u, stated norm": control_error,
    }


def _errors_as_in_tables(domain: Domain, misprint: str | None = None) -> dict[str, float]:
    """Solve Example 5.4, with the load and the errors by the seven-point rule."""
    solution = example_5_4(domain, misprint=misprint, seven_points=True).solve()
    return errors(solution, seven_point_rule(domain))


def _table(
    sheet: Sheet, rows: dict[str, tuple[str, int]], make_mesh: Callable[[str, int], Domain]
) -> StateConstrainedSolution:
    """Record the rows of Table 5.1 or 5.2, and return the last one's accurate solution.

    Only `y` and `u` are integrated by the seven-point rule.
    """
    for row in list(rows)[: sheet.by_size(2, 6, 6)]:
        log.info(row)
        domain = make_mesh(*rows[row])
        as_in_tables = _errors_as_in_tables(domain)
        sheet.record(row, {"nodes": domain.num_vertices})
        sheet.record(row, {"y": as_in_tables["y"], "u": as_in_tables["u"]})
        solution = example_5_4(domain).solve()
        accurate = errors(solution)
        renamed = {"y": "y, accurate rule", "u": "u, accurate rule"}
        sheet.record(row, {renamed.get(key, key): value for key, value in accurate.items()})
    return solution


def _curve(label: str, numbers: Mapping[Cell, float], column: str = "u", **style: Any) -> Curve:
    """A column of errors over the numbers of nodes."""
    rows = [row for row, key in numbers if key == column]
    nodes = [numbers[row, "nodes"] for row in rows]
    values = [numbers[row, column] for row in rows]
    return Curve(label, nodes, values, **style)


def _plot(title: str, *curves: Curve) -> Plot:
    return Plot(title, "vertices N", "√α ‖u − u_h‖", list(curves))


def _table_plot(sheet: Sheet, title: str) -> Plot:
    """The control's recorded errors by both rules, beside the printed ones."""
    return _plot(
        title,
        _curve("seven-point rule", sheet.numbers, slope=-0.5),
        _curve("printed", sheet.printed.values, marks_only=True),
        _curve("accurate rule", sheet.numbers, "u, accurate rule"),
    )


def table_5_1(sheet: Sheet) -> None:
    """Table 5.1 and Figure 5.4, for Example 5.4 on uniform meshes."""
    solution = _table(sheet, _UNIFORM_ROWS, table_meshes.uniform)
    sheet.figures["table-5.1"] = _table_plot(sheet, "Uniform meshes")
    domain = solution.domain
    x = SpatialCoordinate(domain.mesh)
    exact = [
        gather("Exact state", domain, exact_state(x)),
        gather("Exact control", domain, exact_control(x)),
    ]
    sheet.figures["figure-5.4"] = [*exact, *_pictures(solution)]


def table_5_2(sheet: Sheet) -> None:
    """Table 5.2 and Figure 5.5, for Example 5.4 on meshes that are refined near the origin."""
    solution = _table(sheet, _LOCAL_ROWS, table_meshes.local)
    sheet.figures["table-5.2"] = _table_plot(sheet, "Locally refined meshes")
    sheet.figures["figure-5.5"] = [gather("Mesh", solution.domain), *_pictures(solution)]


def adaptive(sheet: Sheet) -> None:
    """Example 5.4 on meshes that follow our error indicator. The paper has no such run."""

    def record(solution: StateConstrainedSolution) -> None:
        values = {"nodes": solution.domain.num_vertices, "indicator": solution.error}
        sheet.record(f"level {len(solution.history)}", values | errors(solution))

    problem = example_5_4(criss_cross(8, (-2, 2)))
    solution = problem.adapt(max_dofs=sheet.by_size(600, 8000, 100_000), on_level=record)
    curve = _curve("computed", sheet.numbers, slope=-0.5)
    sheet.figures["adaptive"] = _plot("Adaptive meshes", curve)
    sheet.figures["adaptive-fields"] = [gather("Mesh", solution.domain), *_pictures(solution)]


def _distances(fields: Any, reference: StateConstrainedSolution) -> dict[str, float]:
    """How far the `state` and the `control` of `fields` are from the solution of (3.5)."""
    return {
        "distance in y": _relative_distance(fields.state, reference.state),
        "distance in u": _relative_distance(fields.control, reference.control),
    }


def _relative_distance(field: Expr, reference: Expr) -> float:
    return norm(field - reference, dx) / norm(reference, dx)


def _solve_iteratively(domain: Domain, algorithm: str, stopping: str) -> StateConstrainedSolution:
    """Example 5.2 by one of the paper's two algorithms."""
    tolerance = _TOLERANCES[stopping]
    return example(2, domain, algorithm=algorithm, stopping=stopping, tolerance=tolerance).solve()


def algorithms(sheet: Sheet) -> None:
    """Example 5.2 from zero, with the distance of each state from the solution of (3.5)."""
    domain = criss_cross(sheet.by_size(4, 8, 16))
    reference = example(2, domain).solve()
    sheet.record("newton", {"steps": reference.iterations, "optimality": reference.optimality})
    for algorithm in ("sor", "uzawa"):
        for stopping in ("printed", "residual"):
            log.info("%s, %s rule", algorithm, stopping)
            solution = _solve_iteratively(domain, algorithm, stopping)
            row = f"{algorithm}, {stopping} rule"
            sheet.record(row, {"steps": solution.iterations, "optimality": solution.optimality})
            sheet.record(row, _distances(solution, reference))


def errata(sheet: Sheet) -> None:
    """Entries of Table 5.1 under each reading, and both algorithms as printed."""
    _misprints_in_example(sheet)
    _algorithms_as_printed(sheet)


def _misprints_in_example(sheet: Sheet) -> None:
    for row in sheet.by_size(["N=417"], ["N=417", "N=6273"], ["N=417", "N=6273"]):
        domain = table_meshes.uniform(*_UNIFORM_ROWS[row])
        corrected = _errors_as_in_tables(domain)
        values = {"corrected": corrected["u"], "stated norm": corrected["u, stated norm"]}
        for misprint in ("16/9", "no alpha"):
            values[misprint] = _errors_as_in_tables(domain, misprint)["u"]
        sheet.record(row, values)


def _algorithms_as_printed(sheet: Sheet) -> None:
    domain = criss_cross(16)
    reference = example(2, domain).solve()
    by_sor = _solve_iteratively(domain, "sor", "printed")
    row = f"Algorithm 5.1, TOL {_TOLERANCES['printed']:g}"
    sheet.record(row, {"steps": by_sor.iterations, **_distances(by_sor, reference)})
    for tolerance in sheet.by_size((1e-3,), (1e-3,), (1e-3, 1e-4, 1e-5)):
        steps, fields = uzawa_as_printed(domain, tolerance)
        row = f"Algorithm 5.2 with (5.8), TOL {tolerance:g}"
        sheet.record(row, {"steps": steps, **_distances(fields, reference)})


STUDIES: dict[str, Study] = {
    **{f"example-5.{number}": partial(without_solution, number=number) for number in (1, 2, 3)},
    "table-5.1": table_5_1,
    "table-5.2": table_5_2,
    "adaptive": adaptive,
    "algorithms": algorithms,
    "errata": errata,
}
