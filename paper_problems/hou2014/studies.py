"""Table 1 and Figure 1, and the errors that the paper proves but does not print."""

import logging
from collections.abc import Sequence
from functools import partial

import basix
import numpy as np
from numpy.typing import NDArray
from ufl import dx

import meshes
from forms.jit import compile_expression
from meshes.parallel import extrema
from paper_problems.hou2014.example import exact, example
from paper_problems.hou2014.problem import ControlSolution
from paper_problems.output.fields import gather
from paper_problems.output.figures import Curve, Plot
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)

#: The solution's fields, by the paper's symbols.
_FIELDS = {"y": "state", "p": "flux", "z": "adjoint", "q": "adjoint_flux"}
#: The degree of the 7-point rule.
_SEVEN_POINT_DEGREE = 5
#: The control's error needs a rule of this high degree, since it has kinks inside the cells.
_ACCURATE_DEGREE = 19
#: The other fields are smooth, so this degree is enough for their errors.
_SMOOTH_DEGREE = 10
#: The paper's table ends after so many meshes.
_PRINTED_ROWS = 4


def _solve(cells: int, **options: str | float) -> ControlSolution:
    solution = example(meshes.square(cells), **options).solve()
    log.info("%s, n = %d: %d steps", solution.method, cells, solution.iterations)
    return solution


def _control_errors(solution: ControlSolution, *, sampled: bool) -> dict[str, float]:
    """The control's error in L² and in the maximum norm.

    `sampled` takes both at the points of the 7-point rule, as the table seems to. Otherwise the
    integral is accurate, and the maximum is over the vertices.
    """
    domain = solution.domain
    error = solution.control - exact(domain)["control"]
    points: NDArray
    if sampled:
        degree = _SEVEN_POINT_DEGREE
        points, _ = basix.make_quadrature(basix.CellType.triangle, degree)
    else:
        degree = _ACCURATE_DEGREE
        points = basix.geometry(basix.CellType.triangle)
    values = compile_expression(error, points, domain.comm).eval(domain.mesh, domain.cells_in(None))
    l2_norm = norm(error, dx(domain.mesh, degree=degree))
    _, maximum = extrema(domain.comm, np.abs(values))
    return {"L2": l2_norm, "max": maximum}


def _field_errors(solution: ControlSolution) -> dict[str, float]:
    """The L² errors of the state, the adjoint and their fluxes."""
    fields = exact(solution.domain)
    measure = dx(solution.domain.mesh, degree=_SMOOTH_DEGREE)
    return {
        symbol: norm(getattr(solution, name) - fields[name], measure)
        for symbol, name in _FIELDS.items()
    }


def table(sheet: Sheet, scheme: str) -> None:
    """Table 1 for one scheme, with the errors of the other fields and the iteration counts."""
    sizes = sheet.by_size((16, 32), (16, 32, 64, 128), (16, 32, 64, 128, 256))
    rows = [f"n={cells}" for cells in sizes]
    for row, cells in zip(rows, sizes, strict=True):
        solution = _solve(cells, scheme=scheme)
        sheet.record(row, _control_errors(solution, sampled=scheme == "clipped"))
        sheet.record(row, _field_errors(solution))
        sheet.record(row, {"Newton steps": solution.iterations})
        sheet.record(row, {"Krylov per step": max(solution.inner_iterations)})
    sheet.record_orders(rows, ("L2", "max", *_FIELDS))
    curves = _error_curves(sheet, rows, sizes)
    plot = Plot(f"The {scheme} scheme", "cells per side n", "error of u", curves)
    sheet.figures[f"errors-{scheme}"] = plot


def _error_curves(sheet: Sheet, rows: Sequence[str], sizes: Sequence[int]) -> list[Curve]:
    """The control's recorded errors, beside the printed ones."""
    curves = []
    for column, slope in (("L2", -1.5), ("max", -1)):
        computed = [sheet.numbers[row, column] for row in rows]
        printed = [sheet.printed.values[row, column] for row in rows[:_PRINTED_ROWS]]
        curves.append(Curve(column, sizes, computed, slope=slope))
        curves.append(Curve(f"{column}, printed", sizes[:_PRINTED_ROWS], printed, marks_only=True))
    return curves


def figure_1(sheet: Sheet) -> None:
    """The graph of the computed control."""
    cells = sheet.by_size(16, 64, 64)
    solution = _solve(cells)
    smallest, largest = extrema(solution.domain.comm, solution.control.x.array)
    sheet.record(f"n={cells}", {"min": smallest, "max": largest})
    sheet.figures["figure-1"] = [
        gather(f"Control, n = {cells}", solution.domain, solution.control, raised=True)
    ]


def algorithms(sheet: Sheet) -> None:
    """The projected gradient method, beside Newton's method with two linear solvers."""
    for cells in sheet.by_size((16,), (16, 32), (16, 32, 64, 128)):
        for method in ("projected-gradient", "fieldsplit", "direct"):
            solution = _solve(cells, method=method, tolerance=1e-11)
            values = {
                "steps": solution.iterations,
                "optimality": solution.optimality,
                "objective": solution.objective,
            }
            sheet.record(f"{method}, n={cells}", values)


def errata(sheet: Sheet) -> None:
    """The first row of Table 1, for each scheme and each way to take the norms."""
    for scheme, name in (("clipped", "clipped"), ("variational", "(2.33)")):
        solution = _solve(16, scheme=scheme)
        sheet.record(f"{name}, 7 points", _control_errors(solution, sampled=True))
        sheet.record(f"{name}, degree 19 and vertices", _control_errors(solution, sampled=False))


STUDIES: dict[str, Study] = {
    "table-1": partial(table, scheme="clipped"),
    "table-1-variational": partial(table, scheme="variational"),
    "figure-1": figure_1,
    "algorithms": algorithms,
    "errata": errata,
}
