"""Solve a case file, and save and print the result."""

import logging
import time
import warnings
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from meshes import Domain
from meshes.parallel import on_root
from paper_problems.cases import exact
from paper_problems.cases.building import build_mesh, build_problem, problem_class
from paper_problems.cases.casefile import Case
from paper_problems.cases.checkpoint import Checkpoint
from paper_problems.core.adaptivity import AdaptiveProblem, Level
from paper_problems.core.solution import Solution
from paper_problems.errors import ConvergenceError, InputError, Interrupted
from paper_problems.optimise.problem import INTERRUPTED
from paper_problems.output import drawing, results, terminal
from paper_problems.solvers.options import as_petsc_takes, petsc_options

log = logging.getLogger(__name__)


def solve_case(case: Case, out: Path, resume: bool, pictures: bool = True) -> int:
    """Solve a case, write its results to `out`, and return the exit status."""
    comm = MPI.COMM_WORLD
    start = time.perf_counter()
    _check_adaptivity(case, resume)
    on_root(comm, lambda: results.require_replaceable(out))
    with (
        terminal.progress(comm.rank == 0) as progress,
        warnings.catch_warnings(),
        ExitStack() as stack,
    ):
        warnings.showwarning = lambda message, *_: log.warning("%s", message)
        with case.blamed(), petsc_options(case.petsc_options()):
            checkpoint = Checkpoint(out, case) if case.adapt else None
            if checkpoint and resume:
                domain, earlier = checkpoint.load()
            else:
                domain = build_mesh(case)
                earlier = []
            if pictures and comm.rank == 0:
                stack.enter_context(drawing.prepared(domain.dim))
            solution = _solve(case, domain, checkpoint, earlier)
            errors = exact.errors(case, solution)
            _warn_of_unused_options(case)
        summary = results.summarise(
            solution,
            errors=errors,
            seconds=time.perf_counter() - start,
            case={"file": case.path.name, "text": case.text},
        )
        # The list itself and no copy, since drawing may still add a warning to it.
        summary["warnings"] = progress.warnings
        results.save(solution, summary, out, pictures)
    if comm.rank == 0:
        terminal.show_summary(summary, out)
    if not solution.converged:
        kind = Interrupted if solution.failure == INTERRUPTED else ConvergenceError
        raise kind(f"{solution.failure}. The last iterate is saved in {out}")
    return 0


def _check_adaptivity(case: Case, resume: bool) -> None:
    if resume and case.adapt is None:
        raise InputError(f"--resume: {case.path} has no [adapt] section")
    if case.adapt and not issubclass(problem_class(case), AdaptiveProblem):
        cause = f"'{case.problem}' has no error indicator; use mesh.refine"
        raise InputError(f"{case.path}: adapt: {cause}")


def _solve(
    case: Case, domain: Domain, checkpoint: Checkpoint | None, earlier: list[Level]
) -> Solution:
    """The solution, or the last iterate of a solver that gave up."""
    exact.exact_fields(case, domain)  # their mistakes should show before the solve
    problem = build_problem(case, domain)
    log.info("solving on %d cells", domain.num_cells)
    try:
        if case.adapt and checkpoint and isinstance(problem, AdaptiveProblem):
            return problem.adapt(**case.adapt.given(), on_level=checkpoint.save, after=earlier)
        return problem.solve()
    except (ConvergenceError, Interrupted) as error:
        if error.solution is None:
            raise
        return error.solution
    except PETSc.Error as error:
        if not case.petsc_options():
            raise
        raise InputError(f"petsc: {str(error).strip().splitlines()[-1]}") from None


def _warn_of_unused_options(case: Case) -> None:
    for option in as_petsc_takes(case.petsc_options()):
        if not PETSc.Options().used(option):
            log.warning("solver.petsc: no solver has read the option '%s'", option)
