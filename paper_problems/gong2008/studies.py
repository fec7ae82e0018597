"""The tables and figures of Section 5, and Remark 4.3."""

import logging
import math
from collections.abc import Callable
from functools import partial

from ufl import ds, dx

from meshes import Domain
from paper_problems.gong2008.example import Example, discs, example_5_1, example_5_2
from paper_problems.model.data import interpolated
from paper_problems.output.fields import gather
from paper_problems.output.figures import Curve, Plot
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)


def _measure(example: Example) -> dict[str, float]:
    """As the printed columns seem to be: `u` by the six-point rule, and `y` against the nodal
    interpolant."""
    solution = example.problem.solve()
    mesh, state = solution.domain.mesh, solution.state
    weight, steps = solution.weight, solution.iterations
    log.info("weight %g, %d nodes: %d Newton steps", weight, solution.dofs, steps)
    cells, boundary = dx(mesh, degree=8), ds(mesh, degree=8)
    interpolant = interpolated("y", example.state, solution.domain, state.function_space)
    values = {
        "u": norm(solution.control - example.control, dx(mesh, degree=4)),
        "y": norm(state - interpolant, boundary),
        "y, true norm": norm(state - example.state, boundary),
    }
    if example.adjoint is not None:
        values["adjoint"] = norm(solution.adjoint - example.adjoint, cells)
    return values | {"nodes": solution.dofs, "Newton steps": solution.iterations}


def _refinement(
    sheet: Sheet, name: str, domains: list[Domain], example: Callable[[Domain], Example]
) -> None:
    """The printed orders are those between the second and the third mesh."""
    rows = [_measure(example(domain)) for domain in domains]
    for number, values in enumerate(rows, start=1):
        sheet.record(f"{name}, mesh {number}", values)
    if len(rows) >= 3:
        errors = ("u", "y", "y, true norm", "adjoint")
        orders = {key: math.log2(rows[1][key] / rows[2][key]) for key in errors}
        sheet.record(f"{name}, order", orders)


def convergence_table(sheet: Sheet, space: str) -> None:
    domains = discs(sheet.by_size(1, 3, 5), on_circle=True)
    for weight in (0.1, 0.01, 0.001):
        _refinement(sheet, f"ε={weight}", domains, partial(example_5_1, weight=weight, space=space))


def remark_4_3(sheet: Sheet) -> None:
    example = partial(example_5_1, weight=0.1, space="P1", bounded=False)
    _refinement(sheet, "ε=0.1", discs(sheet.by_size(1, 3, 5), on_circle=True), example)


def table_5_3(sheet: Sheet) -> None:
    """Table 5.3 and Figure 5.1, for Example 5.2."""
    powers = sheet.by_size((1, 5, 10), tuple(range(1, 11)), tuple(range(1, 11)))
    weights, curves = [2.0**-power for power in powers], []
    domains = discs(sheet.by_size(1, 2, 2), on_circle=False)
    for size, domain in zip((0.1, 0.05), domains, strict=False):
        rows = [f"ε=2^-{power}, h={size}" for power in powers]
        for row, weight in zip(rows, weights, strict=True):
            sheet.record(row, _measure(example_5_2(domain, weight)))
        for column in ("u", "y"):
            label = f"{column}, h = {size}"
            printed = [sheet.printed.values[row, column] for row in rows]
            curves.append(Curve(label, weights, [sheet.numbers[row, column] for row in rows]))
            curves.append(Curve(f"{label}, printed", weights, printed, marks_only=True))
    curves[2].slope = 1
    sheet.figures["figure-5.1"] = Plot("Example 5.2", "weight ε", "error", curves)


def figure_5_2(sheet: Sheet) -> None:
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
        errors = {name: _measure(example)["u"] for name, example in readings.items()}
        sheet.record(f"u, mesh {number}", errors)
    errors = _measure(example_5_2(domains[0], 2.0**-10))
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
