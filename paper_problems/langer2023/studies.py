"""The tables and figures of Section 5."""

from functools import partial

import numpy as np
from dolfinx.mesh import create_unit_cube
from mpi4py import MPI
from ufl import dx

from meshes.geometry import spacings
from meshes.parallel import extrema
from paper_problems.adaptivity import Level
from paper_problems.langer2023.example import box, example
from paper_problems.langer2023.problem import Tracking, TrackingSolution
from paper_problems.report.fields import gather
from paper_problems.report.figures import Curve, Plot
from paper_problems.report.rates import error_at, fitted_rate
from paper_problems.report.study import Sheet, Study
from paper_problems.solvers.assembly import norm

ADAPTIVE, UNIFORM = 0.5, 0.0  # the marking thresholds


def _as_in_tables(method: str, cycles: int = 12) -> Tracking:
    """From zero, until the preconditioned residual has fallen by 10⁶."""
    has_cycles = method in ("bramble-pasciak", "nested")
    options = {"tracking_adjoint_ksp_max_it": cycles} if has_cycles else {}
    return example(3, method=method, tolerance=1e-6, warm_start=False, petsc_options=options)


def _record_errors_at_printed_sizes(sheet: Sheet, levels: list[Level], fields: int) -> None:
    """Bisection makes other meshes than the paper's, so compare at equal vertex counts."""
    sizes, errors = [fields * level.dofs for level in levels], [level.error for level in levels]
    for level in levels:
        row = f"adaptive {level.number}"
        sheet.record(row, {"error": error_at(sheet.printed.values[row, "dofs"], sizes, errors)})


def table_1(sheet: Sheet) -> None:
    def record(solution: TrackingSolution) -> None:
        smallest, largest = extrema(solution.domain.comm, spacings(solution.domain))
        values = {"dofs": solution.dofs, "h min": smallest, "h max": largest}
        values |= {"PCG": solution.iterations, "error on our mesh": solution.error}
        sheet.record(f"adaptive {len(solution.history)}", values)

    problem = _as_in_tables("schur-lumped")
    levels = problem.adapt(max_levels=sheet.by_size(3, 5, 11), on_level=record).history
    _record_errors_at_printed_sizes(sheet, levels, fields=1)
    rows = [f"adaptive {level.number}" for level in levels]
    sizes, errors = ([sheet.printed.values[row, key] for row in rows] for key in ("dofs", "error"))
    curves = [
        Curve("computed", [s.dofs for s in levels], [s.error for s in levels], slope=-0.25),
        Curve("printed", sizes, errors, marks_only=True),
    ]
    sheet.figures["table-1"] = Plot("Adaptive refinement in 3D", "vertices", "‖u − ū‖", curves)
    # Without a preconditioner, level 7 takes thousands of multigrid solves.
    for level in _as_in_tables("schur-plain").adapt(max_levels=sheet.by_size(3, 5, 6)).history:
        sheet.record(f"adaptive {level.number}", {"CG": level.iterations})


def coupled_table(sheet: Sheet, method: str) -> None:
    """Tables 2 to 4, which count each vertex once for the state and once for the adjoint."""

    def record(solution: TrackingSolution, kind: str, error: str) -> None:
        values = {"dofs": 2 * solution.dofs, error: solution.error}
        sheet.record(
            f"{kind} {len(solution.history)}", values | {"iterations": solution.iterations}
        )

    adaptive = _as_in_tables(method, cycles=12).adapt(
        max_levels=sheet.by_size(3, 5, 11),
        on_level=partial(record, kind="adaptive", error="error on our mesh"),
    )
    _record_errors_at_printed_sizes(sheet, adaptive.history, fields=2)
    _as_in_tables(method, cycles=8).adapt(
        max_levels=sheet.by_size(2, 4, 8),
        theta=UNIFORM,
        on_level=partial(record, kind="uniform", error="error"),
    )


def figure_1(sheet: Sheet) -> None:
    """The figures count refinements, so their level 14 is the loop's 15th."""
    problem, level = example(2), sheet.by_size(4, 6, 14)
    solution = problem.adapt(max_levels=level + 1)
    for number in (0, min(level, 6), level):
        if number < len(solution.history):  # memory may have ended the run
            sheet.record(f"level {number}", {"cells": solution.history[number].cells})
    domain, last = solution.domain, len(solution.history) - 1
    interior = solution.dofs - domain.comm.allreduce(len(domain.boundary))
    sheet.record(f"level {last}", {"interior vertices": interior})
    sheet.figures["figure-1"] = [
        gather("Start mesh", problem.domain),
        gather(f"Level {last}: {domain.num_cells} cells", domain),
    ]


def figure_3(sheet: Sheet) -> None:
    cells = sheet.by_size(16, 64, 64)
    solutions = {
        "L2": example(2, cells, regularization="l2").solve(),
        "energy": example(2, cells, regularization="energy").solve(),
        "variable": example(2).adapt(max_levels=sheet.by_size(5, 7, 7)),
    }
    fields = []
    for name, solution in solutions.items():
        domain, state = solution.domain, solution.state
        row = f"{name}, coarser" if sheet.size == "quick" else name
        values = {"cells": domain.num_cells, "error": solution.error}
        sheet.record(row, values | {"max state": extrema(domain.comm, state.x.array)[1]})
        title = f"State, {name} regularization, {domain.num_cells} cells"
        fields.append(gather(title, domain, state, raised=True))
    sheet.figures["figure-3"] = fields


#: By dimension and size: the levels of the adaptive and of the uniform runs.
_LEVELS = {
    1: ((8, 4), (10, 5), (22, 17)),
    2: ((9, 4), (9, 5), (15, 9)),
    3: ((4, 3), (5, 3), (8, 5)),
}


def convergence(sheet: Sheet, dim: int, name: str) -> None:
    """Figures 2, 4 and 5. Rates are fitted to the finer half of the levels."""
    adaptive, uniform = sheet.by_size(*_LEVELS[dim])
    curves = []
    for label, regularization, theta, count in (
        ("L2, uniform", "l2", UNIFORM, uniform),
        ("energy, uniform", "energy", UNIFORM, uniform),
        ("variable, adaptive", "variable", ADAPTIVE, adaptive),
    ):
        method = "minres" if dim == 3 and regularization == "l2" else None
        problem = example(dim, regularization=regularization, method=method, tolerance=1e-6)
        levels = problem.adapt(max_levels=count, theta=theta).history
        cells, errors = [level.cells for level in levels], [level.error for level in levels]
        finer = slice(len(levels) // 2, None)
        if dim == 1 and theta == ADAPTIVE:
            decay = np.polyfit(cells[finer], np.log(errors[finer]), 1)[0]
            sheet.record(label, {"log error per cell": decay})
        else:
            sheet.record(label, {"rate": fitted_rate(cells[finer], errors[finer])})
        for level in levels:
            sheet.record(f"{label} {level.number}", {"cells": level.cells, "error": level.error})
        slope = sheet.printed.values.get((label, "rate")) if regularization != "energy" else None
        curves.append(Curve(label, cells, errors, slope=slope))
    sheet.figures[name] = Plot(f"Convergence in {dim}D", "cells N", "‖u − ū‖", curves)


def figure_6(sheet: Sheet) -> None:
    coarse = example(2).adapt(max_levels=4).domain
    problems = {"uniform": example(2, sheet.by_size(8, 32, 32)), "adaptive": Tracking(coarse, box)}
    fields = []
    for name, problem in problems.items():
        control, domain = problem.recover_control(), problem.domain
        smallest, largest = extrema(domain.comm, control.x.array)
        values = {"cells": domain.num_cells, "min": smallest, "max": largest}
        row = "uniform, coarser" if (name, sheet.size) == ("uniform", "quick") else name
        sheet.record(row, values | {"L2 norm": norm(control, dx)})
        title = f"Control, {name}, {domain.num_cells} cells"
        fields.append(gather(title, domain, control, edges=True))
    sheet.figures["figure-6"] = fields


def errata(sheet: Sheet) -> None:
    """Level 1 of Table 1, under each reading. There ρ is constant, so `energy` can set it."""
    kuhn = create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    volume = 1 / 384
    readings = {
        "corrected": example(3),
        "h as printed": example(3, regularization="energy", weight=volume ** (2 / 3)),
        "Kuhn's split": Tracking(kuhn, box),
        "both of these": Tracking(kuhn, box, regularization="energy", weight=volume ** (2 / 3)),
    }
    for name, problem in readings.items():
        sheet.record(name, {"error": problem.solve().error})


STUDIES: dict[str, Study] = {
    "table-1": table_1,
    "table-2": partial(coupled_table, method="gmres"),
    "table-3": partial(coupled_table, method="bramble-pasciak"),
    "table-4": partial(coupled_table, method="nested"),
    "figure-1": figure_1,
    "figure-2": partial(convergence, dim=2, name="figure-2"),
    "figure-3": figure_3,
    "figure-4": partial(convergence, dim=3, name="figure-4"),
    "figure-5": partial(convergence, dim=1, name="figure-5"),
    "figure-6": figure_6,
    "errata": errata,
}
