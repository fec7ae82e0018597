"""The tables and figures of Section 5."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import create_unit_cube
from mpi4py import MPI
from ufl import dx

from meshes.geometry import spacings
from meshes.parallel import extrema
from paper_problems.core.shared_keywords import Rule
from paper_problems.langer2023.example import box, example
from paper_problems.langer2023.methods import PREFIX
from paper_problems.langer2023.problem import Tracking, TrackingSolution
from paper_problems.output.fields import gather
from paper_problems.output.figures import Curve, Plot
from paper_problems.report.rates import fitted_rate
from paper_problems.report.study import Sheet, Study
from paper_problems.report.verdicts import Cell
from paper_problems.solvers.assembly import norm
from paper_problems.solvers.linear import CHOLESKY, Options
from paper_problems.solvers.options import nested

#: The marking threshold θ, by the kind of refinement.
_THETA = {"adaptive": 0.5, "uniform": 0.0}
#: The reduction of the preconditioned residual that the text states, and the one that the printed
#: iteration counts fit.
_STATED_TOLERANCE = 1e-6
_INFERRED_TOLERANCE = 1e-5
#: The multigrid cycles for K_ρ in the Bramble-Pasciak method, by the kind of refinement.
_CYCLES = {"adaptive": 12, "uniform": 8}
#: For GMRES the text names no number of cycles. Its counts fit a nearly exact solve.
_GMRES_CYCLES = 12
#: By size: the levels of the tables' adaptive and uniform runs, and of CG without a preconditioner.
#: That takes about ten minutes on level 7, and twelve times as long on each further one.
_TABLE_LEVELS = {"adaptive": (3, 6, 11), "uniform": (2, 4, 8), "CG": (3, 5, 7)}
#: Beyond this level that CG factorises K_ρ, since it needs thousands of solves with it.
_LAST_WITHOUT_FACTORS = 5
#: The levels of Figures 2, 4 and 5: by dimension, by the kind of refinement, and by size.
_FIGURE_LEVELS = {
    1: {"adaptive": (8, 10, 22), "uniform": (4, 5, 17)},
    2: {"adaptive": (9, 9, 15), "uniform": (4, 5, 9)},
    3: {"adaptive": (4, 5, 8), "uniform": (3, 3, 5)},
}
#: The curves of those figures, each with its regularization and its kind of refinement.
_CURVES = {
    "L2, uniform": ("l2", "uniform"),
    "energy, uniform": ("energy", "uniform"),
    "variable, adaptive": ("variable", "adaptive"),
}


def _adapt(problem: Tracking, levels: int, **options: Any) -> TrackingSolution:
    """The adaptive loop, with the paper's rule of refinement."""
    return problem.adapt(max_levels=levels, rule="red-green", **options)


def _inner_options(method: str, kind: str) -> Options:
    """How the tables solve with K_ρ, where that is not the method's default."""
    if method == "gmres":
        return {"fieldsplit_adjoint_ksp_max_it": _GMRES_CYCLES}
    if method == "schur-plain":  # as in the text; with factors it takes a few steps fewer
        return {"adjoint_pc_type": "mg"}
    if method in ("bramble-pasciak", "nested"):
        return {"adjoint_ksp_max_it": _CYCLES[kind]}
    return {}


def _as_in_tables(
    method: str, kind: str = "adaptive", tolerance: float = _INFERRED_TOLERANCE
) -> Tracking:
    """The 3D example, with the inner solver that the tables use for this method."""
    return _example_3d(method, tolerance, _inner_options(method, kind))


def _example_3d(method: str, tolerance: float, inner_options: Options) -> Tracking:
    """Each solve starts from zero, unless the method is `nested`."""
    options = nested(PREFIX, inner_options)
    return example(3, method=method, tolerance=tolerance, warm_start=False, petsc_options=options)


def _counts(problem: Tracking, levels: int) -> dict[int, int]:
    """The iterations on each adaptive level."""
    return {level.number: level.iterations for level in _adapt(problem, levels).history}


def _plain_cg_counts(levels: int) -> dict[int, int]:
    """The iterations of CG without a preconditioner, with factors of K_ρ on the finer levels."""
    counts = _counts(_as_in_tables("schur-plain"), min(levels, _LAST_WITHOUT_FACTORS))
    if levels <= _LAST_WITHOUT_FACTORS:
        return counts
    with_factors = _example_3d("schur-plain", _INFERRED_TOLERANCE, nested("adjoint_", CHOLESKY))
    return _counts(with_factors, levels) | counts


def table_1(sheet: Sheet) -> None:
    """The adaptive run in 3D, with the Schur complement solved by PCG and by plain CG."""

    def record(solution: TrackingSolution) -> None:
        smallest, largest = extrema(solution.domain.comm, spacings(solution.domain))
        values = {
            "dofs": solution.dofs,
            "h min": smallest,
            "h max": largest,
            "error": solution.error,
            "PCG": solution.iterations,
        }
        sheet.record(f"adaptive {len(solution.history)}", values)

    count = sheet.by_size(*_TABLE_LEVELS["adaptive"])
    levels = _adapt(_as_in_tables("schur-lumped"), count, on_level=record).history
    rows = [f"adaptive {level.number}" for level in levels]
    curves = [
        _table_curve("computed", sheet.numbers, rows, slope=-0.25),
        _table_curve("printed", sheet.printed.values, rows, marks_only=True),
    ]
    sheet.figures["table-1"] = Plot("Adaptive refinement in 3D", "vertices", "‖u − ū‖", curves)
    for number, iterations in _plain_cg_counts(sheet.by_size(*_TABLE_LEVELS["CG"])).items():
        sheet.record(f"adaptive {number}", {"CG": iterations})


def _table_curve(
    label: str, numbers: Mapping[Cell, float], rows: Sequence[str], **style: Any
) -> Curve:
    """The errors in these rows of Table 1, over the numbers of vertices."""
    dofs = [numbers[row, "dofs"] for row in rows]
    errors = [numbers[row, "error"] for row in rows]
    return Curve(label, dofs, errors, **style)


def coupled_table(sheet: Sheet, method: str) -> None:
    """Tables 2 to 4, which count each vertex once for the state and once for the adjoint."""

    def record(solution: TrackingSolution, kind: str) -> None:
        values = {
            "dofs": 2 * solution.dofs,
            "error": solution.error,
            "iterations": solution.iterations,
        }
        sheet.record(f"{kind} {len(solution.history)}", values)

    for kind, theta in _THETA.items():
        problem = _as_in_tables(method, kind)
        levels = sheet.by_size(*_TABLE_LEVELS[kind])
        _adapt(problem, levels, theta=theta, on_level=partial(record, kind=kind))


def figure_1(sheet: Sheet) -> None:
    """The adaptive mesh in 2D. The figure counts refinements: its level 14 is the loop's 15th."""
    problem = example(2)
    level = sheet.by_size(4, 6, 14)
    solution = _adapt(problem, level + 1)
    for number in (0, min(level, 6), level):
        if number < len(solution.history):  # memory may have ended the run
            sheet.record(f"level {number}", {"cells": solution.history[number].cells})
    domain = solution.domain
    last = len(solution.history) - 1
    # The boundary has as many vertices as edges.
    interior = solution.dofs - domain.comm.allreduce(len(domain.boundary))
    sheet.record(f"level {last}", {"interior vertices": interior})
    sheet.figures["figure-1"] = [
        gather("Start mesh", problem.domain),
        gather(f"Level {last}: {domain.num_cells} cells", domain),
    ]


def figure_3(sheet: Sheet) -> None:
    """The states in 2D under the three regularizations."""
    cells = sheet.by_size(16, 64, 64)
    solutions = {
        "L2": example(2, cells, regularization="l2").solve(),
        "energy": example(2, cells, regularization="energy").solve(),
        "variable": _adapt(example(2), sheet.by_size(5, 7, 7)),
    }
    fields = []
    for name, solution in solutions.items():
        domain = solution.domain
        row = f"{name}, coarser" if sheet.size == "quick" else name
        _, largest = extrema(domain.comm, solution.state.x.array)
        values = {"cells": domain.num_cells, "error": solution.error, "max state": largest}
        sheet.record(row, values)
        title = f"State, {name} regularization, {domain.num_cells} cells"
        fields.append(gather(title, domain, solution.state, raised=True))
    sheet.figures["figure-3"] = fields


def convergence(sheet: Sheet, dim: int, name: str) -> None:
    """Figures 2, 4 and 5: the errors under the three regularizations."""
    curves = []
    for label, (regularization, kind) in _CURVES.items():
        method = "minres" if dim == 3 and regularization == "l2" else None
        problem = example(
            dim, regularization=regularization, method=method, tolerance=_STATED_TOLERANCE
        )
        count = sheet.by_size(*_FIGURE_LEVELS[dim][kind])
        levels = _adapt(problem, count, theta=_THETA[kind]).history
        cells = [level.cells for level in levels]
        errors = [level.error for level in levels]
        is_exponential = dim == 1 and kind == "adaptive"
        sheet.record(label, _decay(cells, errors, is_exponential=is_exponential))
        for level in levels:
            sheet.record(f"{label} {level.number}", {"cells": level.cells, "error": level.error})
        slope = None if regularization == "energy" else sheet.printed.values.get((label, "rate"))
        curves.append(Curve(label, cells, errors, slope=slope))
    sheet.figures[name] = Plot(f"Convergence in {dim}D", "cells N", "‖u − ū‖", curves)


def _decay(cells: list[int], errors: list[float], *, is_exponential: bool) -> dict[str, float]:
    """How fast the errors fall, fitted to the finer half of the levels."""
    finer = slice(len(cells) // 2, None)
    if is_exponential:
        slope, _ = np.polyfit(cells[finer], np.log(errors[finer]), 1)
        return {"log error per cell": slope}
    return {"rate": fitted_rate(cells[finer], errors[finer])}


def figure_6(sheet: Sheet) -> None:
    """The recovered control in 2D, on a uniform and on an adaptive mesh."""
    problems = {
        "uniform": example(2, sheet.by_size(8, 32, 32)),
        "adaptive": Tracking(_adapt(example(2), 4).domain, box, mesh_size="volume"),
    }
    fields = []
    for name, problem in problems.items():
        control = problem.recover_control()
        domain = problem.domain
        smallest, largest = extrema(domain.comm, control.x.array)
        values = {"cells": domain.num_cells, "min": smallest, "max": largest}
        is_coarser = name == "uniform" and sheet.size == "quick"
        row = f"{name}, coarser" if is_coarser else name
        sheet.record(row, values | {"L2 norm": norm(control, dx)})
        title = f"Control, {name}, {domain.num_cells} cells"
        fields.append(gather(title, domain, control, edges=True))
    sheet.figures["figure-6"] = fields


def errata(sheet: Sheet) -> None:
    """Level 1 of Table 1, level 6 of Figure 1 and the iteration counts, under each reading."""
    _first_error_in_3d(sheet)
    _cells_in_2d(sheet)
    _both_tolerances(sheet)


def _first_error_in_3d(sheet: Sheet) -> None:
    """Level 1 of Table 1, for each definition of h and each way to split the cubes."""
    kuhn = create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    readings = {
        "corrected": example(3),
        "h as printed": example(3, mesh_size="volume"),
        "Kuhn's split": Tracking(kuhn, box),
        "both of these": Tracking(kuhn, box, mesh_size="volume"),
    }
    for name, problem in readings.items():
        sheet.record(name, {"error": problem.solve().error})


def _cells_in_2d(sheet: Sheet) -> None:
    """Level 6 of Figure 1, for each definition of h and each rule of refinement."""
    readings: list[tuple[str, str, Rule]] = [
        ("level 6 in 2D", "volume", "red-green"),
        ("with the h of the 3D tables", "spacing", "red-green"),
        ("with bisection", "volume", "bisection"),
    ]
    for name, mesh_size, rule in readings:
        solution = example(2, mesh_size=mesh_size).adapt(max_levels=7, rule=rule)
        sheet.record(name, {"cells": solution.domain.num_cells})


def _both_tolerances(sheet: Sheet) -> None:
    """The iterations of Tables 1 to 3 on the first adaptive meshes."""
    solvers = {
        "CG": "schur-plain",
        "PCG": "schur-lumped",
        "GMRES": "gmres",
        "Bramble-Pasciak": "bramble-pasciak",
    }
    tolerances = {"tolerance 1e-5": _INFERRED_TOLERANCE, "tolerance 1e-6": _STATED_TOLERANCE}
    last = sheet.by_size(2, 3, 5)
    for name, method in solvers.items():
        for column, tolerance in tolerances.items():
            counts = _counts(_as_in_tables(method, tolerance=tolerance), last)
            for number in range(2, last + 1):
                sheet.record(f"{name}, level {number}", {column: counts[number]})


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
