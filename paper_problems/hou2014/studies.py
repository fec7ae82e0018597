"""Table 1 and Figure 1, and the errors that the paper proves but does not print."""

import logging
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

_FIELDS = {"y": "state", "p": "flux", "z": "adjoint", "q": "adjoint_flux"}


def _solve(cells: int, **options: str | float) -> ControlSolution:
    solution = example(meshes.square(cells), **options).solve()
    log.info("%s, n = %d: %d steps", solution.method, cells, solution.iterations)
    return solution


def _control_errors(solution: ControlSolution, *, sampled: bool) -> dict[str, float]:
    """`sampled` takes both norms at the points of the 7-point rule, as the table seems to."""
    domain, triangle = solution.domain, basix.CellType.triangle
    error = solution.control - exact(domain)["control"]
    points: NDArray = basix.make_quadrature(triangle, 5)[0] if sampled else basix.geometry(triangle)
    values = compile_expression(error, points, domain.comm).eval(domain.mesh, domain.cells_in(None))
    return {
        "L2": norm(error, dx(domain.mesh, degree=5 if sampled else 19)),
        "max": extrema(domain.comm, np.abs(values))[1],
    }


def table(sheet: Sheet, scheme: str) -> None:
    sizes = sheet.by_size((16, 32), (16, 32, 64, 128), (16, 32, 64, 128, 256))
    rows = [f"n={cells}" for cells in sizes]
    for row, cells in zip(rows, sizes, strict=True):
        solution = _solve(cells, scheme=scheme)
        sheet.record(row, _control_errors(solution, sampled=scheme == "clipped"))
        fields, measure = exact(solution.domain), dx(solution.domain.mesh, degree=10)
        for key, name in _FIELDS.items():
            sheet.record(row, {key: norm(getattr(solution, name) - fields[name], measure)})
        steps, inner = solution.iterations, max(solution.inner_iterations)
        sheet.record(row, {"Newton steps": steps, "Krylov per step": inner})
    sheet.record_orders(rows, ("L2", "max", *_FIELDS))

    curves = []
    for key, slope in (("L2", -1.5), ("max", -1)):
        printed = [sheet.printed.values[row, key] for row in rows[:4]]
        curves.append(Curve(key, sizes, [sheet.numbers[row, key] for row in rows], slope=slope))
        curves.append(Curve(f"{key}, printed", sizes[:4], printed, marks_only=True))
    plot = Plot(f"The {scheme} scheme", "cells per side n", "error of u", curves)
    sheet.figures[f"errors-{scheme}"] = plot


def figure_1(sheet: Sheet) -> None:
    cells = sheet.by_size(16, 64, 64)
    solution = _solve(cells)
    smallest, largest = extrema(solution.domain.comm, solution.control.x.array)
    sheet.record(f"n={cells}", {"min": smallest, "max": largest})
    sheet.figures["figure-1"] = [
        gather(f"Control, n = {cells}", solution.domain, solution.control, raised=True)
    ]


def algorithms(sheet: Sheet) -> None:
    for cells in sheet.by_size((16,), (16, 32), (16, 32, 64, 128)):
        for method in ("projected-gradient", "fieldsplit", "direct"):
            solution = _solve(cells, method=method, tolerance=1e-11)
            values = {"steps": solution.iterations, "optimality": solution.optimality}
            sheet.record(f"{method}, n={cells}", values | {"objective": solution.objective})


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
