"""The examples, tables and figures of Section 5.2, and the three algorithms compared."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ufl import Measure, SpatialCoordinate, dx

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
    cells = sheet.by_size(8, 32, 32)
    solution = example(number, criss_cross(cells)).solve()
    smallest, largest = extrema(solution.domain.comm, solution.control.x.array)
    values = {"cells": solution.domain.num_cells, "J_h": solution.objective}
    values |= {"u min": smallest, "u max": largest, "active vertices": solution.contact_vertices}
    sheet.record(f"n={cells}", values | {"Newton steps": solution.iterations})
    sheet.figures[f"figure-5.{number}"] = _pictures(solution)


def errors(solution: StateConstrainedSolution, measure: Measure | None = None) -> dict[str, float]:
    """`y` and `u` are the norms that the tables seem to use, and the others the stated ones."""
    x = SpatialCoordinate(solution.domain.mesh)
    if measure is None:
        measure = dx(solution.domain.mesh, degree=_ACCURATE_DEGREE)
    error = solution.state - exact_state(x)
    state, control = norm(error, measure), norm(solution.control - exact_control(x), measure)
    return {
        "y": math.sqrt(ALPHA * control**2 + state**2),
        "u": math.sqrt(ALPHA) * control,
        "y, L2": state,
        "y, stated norm": math.sqrt(ALPHA * norm(hessian(error), measure) ** 2 + state**2),
        "u, stated norm": control,
    }


def _errors_as_in_tables(domain: Domain, misprint: str | None = None) -> dict[str, float]:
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
        rough = _errors_as_in_tables(domain)
        sheet.record(row, {"nodes": domain.num_vertices, "y": rough["y"], "u": rough["u"]})
        solution = example_5_4(domain).solve()
        accurate = errors(solution)
        renamed = {"y": "y, accurate rule", "u": "u, accurate rule"}
        sheet.record(row, {renamed.get(key, key): value for key, value in accurate.items()})
    return solution


def _curve(label: str, numbers: Mapping[Cell, float], column: str = "u", **style: Any) -> Curve:
    """A column of errors over the numbers of nodes."""
    rows = [row for row, key in numbers if key == column]
    nodes = [numbers[row, "nodes"] for row in rows]
    return Curve(label, nodes, [numbers[row, column] for row in rows], **style)


def _plot(title: str, *curves: Curve) -> Plot:
    return Plot(title, "vertices N", "√α ‖u − u_h‖", list(curves))


def _beside_the_print(sheet: Sheet, title: str) -> Plot:
    return _plot(
        title,
        _curve("seven-point rule", sheet.numbers, slope=-0.5),
        _curve("printed", sheet.printed.values, marks_only=True),
        _curve("accurate rule", sheet.numbers, "u, accurate rule"),
    )


def table_5_1(sheet: Sheet) -> None:
    """Table 5.1 and Figure 5.4, for Example 5.4 on uniform meshes."""
    solution = _table(sheet, _UNIFORM_ROWS, table_meshes.uniform)
    sheet.figures["table-5.1"] = _beside_the_print(sheet, "Uniform meshes")
    domain, x = solution.domain, SpatialCoordinate(solution.domain.mesh)
    exact = [
        gather("Exact state", domain, exact_state(x)),
        gather("Exact control", domain, exact_control(x)),
    ]
    sheet.figures["figure-5.4"] = [*exact, *_pictures(solution)]


def table_5_2(sheet: Sheet) -> None:
    """Table 5.2 and Figure 5.5, for Example 5.4 on meshes that are refined near the origin."""
    solution = _table(sheet, _LOCAL_ROWS, table_meshes.local)
    sheet.figures["table-5.2"] = _beside_the_print(sheet, "Locally refined meshes")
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
    """Relative to the solution of (3.5)."""
    pairs = {"y": (fields.state, reference.state), "u": (fields.control, reference.control)}
    return {f"distance in {key}": norm(a - b, dx) / norm(b, dx) for key, (a, b) in pairs.items()}


def algorithms(sheet: Sheet) -> None:
    """Example 5.2 from zero, with the distance of each state from the solution of (3.5)."""
    domain = criss_cross(sheet.by_size(4, 8, 16))
    reference = example(2, domain).solve()
    sheet.record("newton", {"steps": reference.iterations, "optimality": reference.optimality})
    for algorithm in ("sor", "uzawa"):
        for stopping in ("printed", "residual"):
            log.info("%s, %s rule", algorithm, stopping)
            options = {"stopping": stopping, "tolerance": 1e-3 if stopping == "printed" else 1e-2}
            solution = example(2, domain, algorithm=algorithm, **options).solve()
            values = {"steps": solution.iterations, "optimality": solution.optimality}
            values |= _distances(solution, reference)
            sheet.record(f"{algorithm}, {stopping} rule", values)


def errata(sheet: Sheet) -> None:
    """Entries of Table 5.1 under each reading, and both algorithms as printed."""
    for row in ["N=417", "N=6273"][: sheet.by_size(1, 2, 2)]:
        domain = table_meshes.uniform(*_UNIFORM_ROWS[row])
        corrected = _errors_as_in_tables(domain)
        values = {"corrected": corrected["u"], "stated norm": corrected["u, stated norm"]}
        for misprint in ("16/9", "no alpha"):
            values[misprint] = _errors_as_in_tables(domain, misprint)["u"]
        sheet.record(row, values)
    domain = criss_cross(16)
    reference = example(2, domain).solve()
    early = example(2, domain, algorithm="sor", stopping="printed", tolerance=1e-3).solve()
    runs: dict[str, tuple[int, Any]] = {"Algorithm 5.1, TOL 0.001": (early.iterations, early)}
    for tolerance in sheet.by_size((1e-3,), (1e-3,), (1e-3, 1e-4, 1e-5)):
        runs[f"Algorithm 5.2 with (5.8), TOL {tolerance:g}"] = uzawa_as_printed(domain, tolerance)
    for row, (steps, fields) in runs.items():
        sheet.record(row, {"steps": steps, **_distances(fields, reference)})


STUDIES: dict[str, Study] = {
    **{f"example-5.{number}": partial(without_solution, number=number) for number in (1, 2, 3)},
    "table-5.1": table_5_1,
    "table-5.2": table_5_2,
    "adaptive": adaptive,
    "algorithms": algorithms,
    "errata": errata,
}
