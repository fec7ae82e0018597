"""Tables 1 to 4 in the inferred and in the literal reading, Figure 1, and Remark 5.1."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import ufl

from forms.crouzeix_raviart import bubble
from paper_problems.jeon2013.example import example, target
from paper_problems.jeon2013.inferred import Inferred
from paper_problems.jeon2013.literal import literal_errors
from paper_problems.jeon2013.untransformed import untransformed_changes
from paper_problems.output.fields import gather
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

log = logging.getLogger(__name__)

#: The weight and c of each table.
_TABLES = {1: (1e-4, 0), 2: (1e-6, 0), 3: (1e-4, 10), 4: (1e-6, 10)}


def _table(sheet: Sheet, errors: Callable[[int], dict[str, float]]) -> None:
    sizes = sheet.by_size((4, 8), (4, 8, 16, 32), (4, 8, 16, 32))
    for cells in sizes:
        log.info("n = %d", cells)
        sheet.record(f"n={cells}", errors(cells))
    sheet.record_orders([f"n={cells}" for cells in sizes], ("L2", "H1", "p"))


def inferred_table(sheet: Sheet, weight: float, c: float) -> None:
    _table(sheet, lambda cells: Inferred(cells, weight, c).errors())


def literal_table(sheet: Sheet, weight: float, c: float) -> None:
    reference = example(sheet.by_size(24, 96, 96), weight, c).solve() if c else None

    def errors(cells: int) -> dict[str, float]:
        return literal_errors(example(cells, weight, c).solve(), cells, weight, reference)

    _table(sheet, errors)


def figure_1(sheet: Sheet) -> None:
    states, controls = [], []
    low, high = (dict[str, Any](raised=True, limits=(0, top)) for top in (1, 2 * ufl.pi**2))
    for weight in (1e-1, 1e-2, 1e-4):
        solution = example(sheet.by_size(8, 32, 32), weight, 0).solve()
        domain, wanted = solution.domain, target(ufl.SpatialCoordinate(solution.domain.mesh))
        distance = norm(solution.state - wanted, ufl.dx)
        sheet.record(f"δ={weight}", {"distance to the target": distance})
        states.append(gather(f"State, weight {weight}", domain, solution.state, **low))
        controls.append(gather(f"Control, weight {weight}", domain, solution.control, **high))
    sheet.figures["figure-1-states"] = [*states, gather("Target", domain, wanted, **low)]
    controls.append(gather("Its control", domain, 2 * ufl.pi**2 * wanted, **high))
    sheet.figures["figure-1-controls"] = controls


def remark_5_1(sheet: Sheet) -> None:
    for cells in (8, 16, 32):
        changes = untransformed_changes(cells, weight=1e-4, steps=12)
        values = {
            "growth per step": changes[-1] / changes[-2],
            "last change over first": changes[-1] / changes[0],
            "transformed sweeps": example(cells, 1e-4, 0).solve().iterations,
        }
        sheet.record(f"n={cells}", values)


def errata(sheet: Sheet) -> None:
    """The sign of the bubble, the norms of the tables, and the cause of the flux error."""
    solution = example(8, 1e-4, 0).solve()
    inferred, literal = Inferred(8, 1e-4, 0).errors(), literal_errors(solution, 8, 1e-4, None)
    sheet.record("Table 1, n=8", {"L2 inferred": inferred["L2"], "L2 literal": literal["L2"]})
    laplacian = ufl.div(ufl.grad(bubble(solution.domain.mesh, ufl.Identity(2))))
    for name, sign in (("corrected", 1), ("as printed", -1)):
        sheet.record(f"bubble {name}", {"norm of ΔG + 1": norm(sign * laplacian + 1, ufl.dx)})
    for cells in sheet.by_size((8, 16), (16, 32, 64), (16, 32, 64, 128)):
        flux = literal_errors(example(cells, 1e-4, 0).solve(), cells, 1e-4, None)["flux"]
        sheet.record(f"n={cells}", {"flux error": flux})
    sheet.record("exact optimum", {"flux error": 8e-4 * ufl.pi**2 / (1 + 2e-4 * ufl.pi**2)})


STUDIES: dict[str, Study] = {
    **{f"table-{n}": partial(inferred_table, weight=w, c=c) for n, (w, c) in _TABLES.items()},
    **{
        f"table-{n}-literal": partial(literal_table, weight=w, c=c) for n, (w, c) in _TABLES.items()
    },
    "figure-1": figure_1,
    "remark-5.1": remark_5_1,
    "errata": errata,
}
