"""The command line of each paper: `python -m paper_problems.PAPER`."""

import argparse
import sys
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from paper_problems.errors import InputError, one_of
from paper_problems.failure import guarded
from paper_problems.report.study import SIZES
from paper_problems.report.verdicts import published


class _Parser(argparse.ArgumentParser):
    """Speaks once, not once for each rank."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")

    def print_help(self, file: object = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help()


def paper_main(paper: str) -> NoReturn:
    sys.exit(guarded(lambda: _run_paper(paper)))


def _run_paper(paper: str) -> int:
    tables = published(paper)
    parser = _Parser(
        prog=f"python -m paper_problems.{paper}", description=f"Reproduce {tables.pop('citation')}"
    )
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help="the studies to run (default: all)"
    )
    parser.add_argument(
        "--size", choices=SIZES, default="standard", help="how far to refine (default: standard)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help=f"write to DIR/{paper} (default: results)",
    )
    parser.add_argument("--list", action="store_true", help="list the studies, and stop")
    arguments = parser.parse_intermixed_args()
    names = [one_of("study", name, tables) for name in dict.fromkeys(arguments.studies or tables)]
    if arguments.list:
        if MPI.COMM_WORLD.rank == 0:
            print("\n".join(f"{name:<22}{tables[name]['title']}" for name in names))
        return 0

    from paper_problems.report.runner import run_studies  # loads DOLFINx

    return run_studies(paper, names, arguments.size, arguments.out)
