"""The examples, tables and figures of Section 5.2, and the three algorithms compared."""

import logging
import math
from functools import partial
from typing import Any

from ufl import SpatialCoordinate, dx

from forms.liu2009 import hessian
from meshes.parallel import extrema
from paper_problems.liu2009.example import (
    ALPHA,
    criss_cross,
    exact_control,
    exact_state,
    example,
    example_5_4,
)
from paper_problems.liu2009.printed_multipliers import uzawa_as_printed
from paper_problems.liu2009.problem import StateConstrainedSolution
from paper_problems.report.fields import View, gather
from paper_problems.report.figures import Curve, Panel, Plot
from paper_problems.report.rates import error_at
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)
_EXTENT = (-2, 2)
#: The criss-cross meshes whose sizes are nearest to those of Table 5.1.
_CELLS_FOR_NODES = {113: 7, 417: 14, 945: 21, 1601: 28, 3681: 42, 6273: 56}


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


def errors(solution: StateConstrainedSolution) -> dict[str, float]:
    """`y` and `u` are the norms that the tables seem to use, and the others the stated ones."""
    x, measure = SpatialCoordinate(solution.domain.mesh), dx(solution.domain.mesh, degree=10)
    error = solution.state - exact_state(x)
    state, control = norm(error, measure), norm(solution.control - exact_control(x), measure)
    return {
        "y": math.sqrt(ALPHA * control**2 + state**2),
        "u": math.sqrt(ALPHA) * control,
        "y, L2": state,
        "y, stated norm": math.sqrt(ALPHA * norm(hessian(error), measure) ** 2 + state**2),
        "u, stated norm": control,
    }


def _beside_the_print(sheet: Sheet, title: str, found: dict[int, dict[str, float]]) -> Plot:
    """`found` has the errors by number of vertices."""
    printed = {
        int(row[2:]): value for (row, key), value in sheet.printed.values.items() if key == "u"
    }
    curves = [
        Curve("computed", list(found), [values["u"] for values in found.values()], slope=-0.5),
        Curve("printed", list(printed), list(printed.values()), marks_only=True),
    ]
    return Plot(title, "vertices N", "√α ‖u − u_h‖", curves)


def table_5_1(sheet: Sheet) -> None:
    """Table 5.1 and Figure 5.4, for Example 5.4 on uniform meshes."""
    found = {}
    for nodes, cells in list(_CELLS_FOR_NODES.items())[: sheet.by_size(2, 6, 6)]:
        solution = example_5_4(criss_cross(cells, _EXTENT)).solve()
        log.info("n = %d: %d steps", cells, solution.iterations)
        vertices = solution.domain.num_vertices
        found[vertices] = errors(solution)
        sheet.record(f"N={nodes}", {**found[vertices], "our nodes": vertices})
    sheet.figures["table-5.1"] = _beside_the_print(sheet, "Uniform meshes", found)
    domain, x = solution.domain, SpatialCoordinate(solution.domain.mesh)
    exact = [
        gather("Exact state", domain, exact_state(x)),
        gather("Exact control", domain, exact_control(x)),
    ]
    sheet.figures["figure-5.4"] = [*exact, *_pictures(solution)]


def table_5_2(sheet: Sheet) -> None:
    """Our adaptive errors, read at the printed sizes. Also Figure 5.5."""
    levels: dict[int, dict[str, float]] = {}

    def record(solution: StateConstrainedSolution) -> None:
        levels[solution.domain.num_vertices] = errors(solution)
        values = {"nodes": solution.domain.num_vertices, "indicator": solution.error}
        sheet.record(f"level {len(levels)}", values | levels[solution.domain.num_vertices])

    problem = example_5_4(criss_cross(8, _EXTENT))
    solution = problem.adapt(max_dofs=sheet.by_size(600, 8000, 100_000), on_level=record)
    for row, column in sheet.printed.values:
        curve = [level[column] for level in levels.values()]
        sheet.record(row, {column: error_at(int(row.removeprefix("N=")), list(levels), curve)})
    sheet.figures["table-5.2"] = _beside_the_print(sheet, "Adaptive meshes", levels)
    sheet.figures["figure-5.5"] = [gather("Adaptive mesh", solution.domain), *_pictures(solution)]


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
    for nodes in sheet.by_size((417,), (417, 6273), (417, 6273)):
        domain = criss_cross(_CELLS_FOR_NODES[nodes], _EXTENT)
        corrected = errors(example_5_4(domain).solve())
        values = {"corrected": corrected["u"], "stated norm": corrected["u, stated norm"]}
        for misprint in ("16/9", "no alpha"):
            values[misprint] = errors(example_5_4(domain, misprint=misprint).solve())["u"]
        sheet.record(f"N={nodes}", values)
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
    "algorithms": algorithms,
    "errata": errata,
}
