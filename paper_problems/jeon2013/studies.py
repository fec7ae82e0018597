"""Tables 1 to 4 in the inferred and in the literal reading, Figure 1, and Remark 5.1."""

import logging
from collections.abc import Callable
from functools import partial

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
#: The weight of Table 1, which the studies of Remark 5.1 and of the errata use too.
_WEIGHT = 1e-4


def _table(sheet: Sheet, errors: Callable[[int], dict[str, float]]) -> None:
    """Record the errors and their orders. `errors` takes the cells per side."""
    sizes = sheet.by_size((4, 8), (4, 8, 16, 32), (4, 8, 16, 32))
    for cells in sizes:
        log.info("n = %d", cells)
        sheet.record(f"n={cells}", errors(cells))
    sheet.record_orders([f"n={cells}" for cells in sizes], ("L2", "H1", "p"))


def inferred_table(sheet: Sheet, weight: float, c: float) -> None:
    """A table by the scheme and the norms that fit the print."""
    _table(sheet, lambda cells: Inferred(cells, weight, c).errors())


def literal_table(sheet: Sheet, weight: float, c: float) -> None:
    """A table by `FluxControl`, in the norms that the paper names."""
    # Example 6.2 has no exact solution.
    reference = example(sheet.by_size(24, 96, 96), weight, c).solve() if c else None

    def errors(cells: int) -> dict[str, float]:
        return literal_errors(example(cells, weight, c).solve(), cells, weight, reference)

    _table(sheet, errors)


def figure_1(sheet: Sheet) -> None:
    """States and controls of Example 6.1, which near the target's as the weight falls."""
    eigenvalue = 2 * ufl.pi**2  # −Δu_d is this multiple of u_d
    state_panel = partial(gather, raised=True, limits=(0, 1))
    control_panel = partial(gather, raised=True, limits=(0, eigenvalue))
    states = []
    controls = []
    for weight in (1e-1, 1e-2, 1e-4):
        solution = example(sheet.by_size(8, 32, 32), weight, c=0).solve()
        domain = solution.domain
        u_d = target(ufl.SpatialCoordinate(domain.mesh))
        sheet.record(f"δ={weight}", {"distance to the target": norm(solution.state - u_d, ufl.dx)})
        states.append(state_panel(f"State, weight {weight}", domain, solution.state))
        controls.append(control_panel(f"Control, weight {weight}", domain, solution.control))
    states.append(state_panel("Target", domain, u_d))
    controls.append(control_panel("Its control", domain, eigenvalue * u_d))
    sheet.figures["figure-1-states"] = states
    sheet.figures["figure-1-controls"] = controls


def remark_5_1(sheet: Sheet) -> None:
    """How fast the untransformed iteration diverges, beside the sweeps of the transformed one."""
    for cells in (8, 16, 32):
        changes = untransformed_changes(cells, _WEIGHT, steps=12)
        values = {
            "growth per step": changes[-1] / changes[-2],
            "last change over first": changes[-1] / changes[0],
            "transformed sweeps": example(cells, _WEIGHT, c=0).solve().iterations,
        }
        sheet.record(f"n={cells}", values)


def errata(sheet: Sheet) -> None:
    """The norms of the tables, the sign of the bubble, and the cause of the flux error."""
    solution = example(8, _WEIGHT, c=0).solve()
    inferred = Inferred(8, _WEIGHT, c=0).errors()
    literal = literal_errors(solution, 8, _WEIGHT, reference=None)
    sheet.record("Table 1, n=8", {"L2 inferred": inferred["L2"], "L2 literal": literal["L2"]})

    laplacian = ufl.div(ufl.grad(bubble(solution.domain.mesh, ufl.Identity(2))))
    for name, sign in (("corrected", 1), ("as printed", -1)):
        sheet.record(f"bubble {name}", {"norm of ΔG + 1": norm(sign * laplacian + 1, ufl.dx)})

    for cells in sheet.by_size((8, 16), (16, 32, 64), (16, 32, 64, 128)):
        solution = example(cells, _WEIGHT, c=0).solve()
        errors = literal_errors(solution, cells, _WEIGHT, reference=None)
        sheet.record(f"n={cells}", {"flux error": errors["flux"]})
    bias = 8 * _WEIGHT * ufl.pi**2 / (1 + 2 * _WEIGHT * ufl.pi**2)
    sheet.record("exact optimum", {"flux error": bias})


def _table_studies(study: Callable[..., None], suffix: str = "") -> dict[str, Study]:
    return {
        f"table-{number}{suffix}": partial(study, weight=weight, c=c)
        for number, (weight, c) in _TABLES.items()
    }


STUDIES: dict[str, Study] = {
    **_table_studies(inferred_table),
    **_table_studies(literal_table, suffix="-literal"),
    "figure-1": figure_1,
    "remark-5.1": remark_5_1,
    "errata": errata,
}
