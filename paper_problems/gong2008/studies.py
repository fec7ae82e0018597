"""The tables and figures of Section 5, and Remark 4.3."""

import logging
import math
from collections.abc import Callable
from functools import partial

from ufl import ds, dx

from meshes import Domain
from paper_problems.core.shared_keywords import ControlElement
from paper_problems.gong2008.example import Example, discs, example_5_1, example_5_2
from paper_problems.model.data import interpolated
from paper_problems.output.fields import gather
from paper_problems.output.figures import Curve, Plot
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)

#: The degree of the six-point rule.
_SIX_POINT_DEGREE = 4
#: The degree of the rule for all other errors, whose integrands are smooth.
_ACCURATE_DEGREE = 8


def _solve_and_measure(example: Example) -> dict[str, float]:
    """A row of a table: the errors, and the work.

    The printed columns seem to take `u` by the six-point rule, and `y` against the nodal
    interpolant. So do these.
    """
    solution = example.problem.solve()
    log.info(
        "weight %g, %d nodes: %d Newton steps", solution.weight, solution.dofs, solution.iterations
    )
    domain = solution.domain
    boundary = ds(domain.mesh, degree=_ACCURATE_DEGREE)
    interpolant = interpolated("y", example.state, domain, solution.state.function_space)
    values = {
        "u": norm(solution.control - example.control, dx(domain.mesh, degree=_SIX_POINT_DEGREE)),
        "y": norm(solution.state - interpolant, boundary),
        "y, true norm": norm(solution.state - example.state, boundary),
    }
    if example.adjoint is not None:
        cells = dx(domain.mesh, degree=_ACCURATE_DEGREE)
        values["adjoint"] = norm(solution.adjoint - example.adjoint, cells)
    return values | {"nodes": solution.dofs, "Newton steps": solution.iterations}


def _record_refinement(
    sheet: Sheet, name: str, domains: list[Domain], example: Callable[[Domain], Example]
) -> None:
    """A row for each mesh, and as in the print the orders between the second and the third."""
    rows = [_solve_and_measure(example(domain)) for domain in domains]
    for number, values in enumerate(rows, start=1):
        sheet.record(f"{name}, mesh {number}", values)
    if len(rows) >= 3:
        columns = ("u", "y", "y, true norm", "adjoint")
        orders = {column: math.log2(rows[1][column] / rows[2][column]) for column in columns}
        sheet.record(f"{name}, order", orders)


def convergence_table(sheet: Sheet, space: ControlElement) -> None:
    """Table 5.1 or 5.2: Example 5.1 with the control in this space."""
    domains = discs(sheet.by_size(1, 3, 5), on_circle=True)
    for weight in (0.1, 0.01, 0.001):
        example = partial(example_5_1, weight=weight, space=space)
        _record_refinement(sheet, f"ε={weight}", domains, example)


def remark_4_3(sheet: Sheet) -> None:
    """Example 5.1 without its bound."""
    domains = discs(sheet.by_size(1, 3, 5), on_circle=True)
    example = partial(example_5_1, weight=0.1, space="P1", bounded=False)
    _record_refinement(sheet, "ε=0.1", domains, example)


def table_5_3(sheet: Sheet) -> None:
    """Table 5.3 and Figure 5.1, for Example 5.2."""
    powers = sheet.by_size((1, 5, 10), tuple(range(1, 11)), tuple(range(1, 11)))
    weights = [2.0**-power for power in powers]
    domains = discs(sheet.by_size(1, 2, 2), on_circle=False)
    curves = []
    for h, domain in zip((0.1, 0.05), domains, strict=False):
        rows = [f"ε=2^-{power}, h={h}" for power in powers]
        for row, weight in zip(rows, weights, strict=True):
            sheet.record(row, _solve_and_measure(example_5_2(domain, weight)))
        for column in ("u", "y"):
            label = f"{column}, h = {h}"
            computed = [sheet.numbers[row, column] for row in rows]
            printed = [sheet.printed.values[row, column] for row in rows]
            # One reference line is enough: that of y on the coarse mesh.
            slope = 1 if column == "y" and domain is domains[0] else None
            curves.append(Curve(label, weights, computed, slope=slope))
            curves.append(Curve(f"{label}, printed", weights, printed, marks_only=True))
    sheet.figures["figure-5.1"] = Plot("Example 5.2", "weight ε", "error", curves)


def figure_5_2(sheet: Sheet) -> None:
    """The source of Example 5.2, and its error at the smallest weight."""
    (domain,) = discs(1, on_circle=False)
    example = example_5_2(domain, 2.0**-10)
    error = example.problem.solve().control - example.control
    edges = domain.comm.allreduce(len(domain.boundary))
    sheet.record("mesh", {"nodes": domain.num_vertices, "boundary edges": edges})
    sheet.figures["figure-5.2"] = [
        gather("Exact source", domain, example.control, raised=True),
        gather("Error at weight 2^-10, h = 0.1", domain, error, raised=True),
    ]


def errata(sheet: Sheet) -> None:
    """A row of Table 5.2 under each reading, and one entry of Table 5.3 in both norms of y."""
    domains = discs(sheet.by_size(1, 3, 3), on_circle=True)
    for number, domain in enumerate(domains, start=1):
        readings = {
            "g1 corrected": example_5_1(domain, 0.1, "P1"),
            "g1 as printed": example_5_1(domain, 0.1, "P1", as_printed=True),
            "by (3.4)": example_5_1(domain, 0.1, "P1", scheme="variational"),
        }
        errors = {name: _solve_and_measure(example)["u"] for name, example in readings.items()}
        sheet.record(f"u, mesh {number}", errors)
    errors = _solve_and_measure(example_5_2(domains[0], 2.0**-10))
    norms = {"against the interpolant": errors["y"], "true norm": errors["y, true norm"]}
    sheet.record("y, ε=2^-10", norms)


STUDIES: dict[str, Study] = {
    "table-5.1": partial(convergence_table, space="P0"),
    "table-5.2": partial(convergence_table, space="P1"),
    "table-5.3": table_5_3,
    "figure-5.2": figure_5_2,
    "remark-4.3": remark_4_3,
    "errata": errata,
}
