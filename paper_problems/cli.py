"""The command lines. DOLFINx loads only once the arguments and the case file are checked."""

import argparse
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

try:
    from mpi4py import MPI
except ModuleNotFoundError:
    sys.exit("error: DOLFINx 0.11 and mpi4py are missing. See docs/install.md in the project")

from paper_problems import PROBLEMS, __version__
from paper_problems.core.failure import guarded
from paper_problems.errors import InputError, one_of
from paper_problems.output.paper_files import about, published
from paper_problems.report.study import SIZES


class _Parser(argparse.ArgumentParser):
    """Prints its help and its errors once, and not once for each rank."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")

    def _print_message(self, message: str, file: object = None) -> None:
        _say(message.rstrip())

    def add_out(self, purpose: str) -> None:
        self.add_argument(
            "--out",
            type=Path,
            default=Path("results"),
            metavar="DIR",
            help=f"{purpose} (default: results)",
        )

    def add_size(self) -> None:
        self.add_argument(
            "--size",
            choices=SIZES,
            default="standard",
            help="how far to refine (default: standard)",
        )


def main() -> NoReturn:
    """Run `paper-problems`, which is also `python -m paper_problems`."""
    _prefer_own_packages()
    sys.exit(guarded(_run_command))


def paper_main(paper: str) -> NoReturn:
    """Run `python -m paper_problems.PAPER`."""
    _prefer_own_packages()
    sys.exit(guarded(lambda: _run_paper(paper)))


def _prefer_own_packages() -> None:
    """`python -m` searches the working folder first, where a user may keep a `forms.py`."""
    working_folder = str(Path.cwd())
    project_folder = str(Path(__file__).parents[1])
    if sys.path[0] == working_folder and working_folder != project_folder:
        del sys.path[0]


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def _run_command() -> int:
    arguments = _command_parser().parse_args()
    return arguments.run(arguments)


def _command_parser() -> _Parser:
    parser = _Parser(
        prog="paper-problems",
        description="Reproduce five papers on optimal control, or solve your own problem.",
        epilog="One paper: python -m paper_problems.PAPER --help. All run under mpirun too.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], int], purpose: str) -> _Parser:
        subparser = commands.add_parser(name, help=purpose)
        subparser.set_defaults(run=run)
        return subparser

    reproduce = command("reproduce", _reproduce, "run all five papers, and write the report")
    reproduce.add_size()
    reproduce.add_out("write to DIR")
    report = command("report", _report, "rebuild the report from saved results")
    report.add_out("read from and write to DIR")
    new = command("new", _new, "print a commented case file that runs")
    new.add_argument("problem", metavar="PROBLEM", help=", ".join(PROBLEMS))
    _add_solve_arguments(command("solve", _solve, "solve a case file"))
    _add_simulate_arguments(
        command("simulate", _simulate, "write the readings that a source would make")
    )
    _add_info_arguments(command("info", _info, "say what is read from a mesh file"))
    return parser


def _add_solve_arguments(parser: _Parser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    parser.add_out("write to DIR")
    parser.add_argument("--resume", action="store_true", help="continue the adaptive run in DIR")
    parser.add_argument(
        "--no-pictures", action="store_true", help="write the numbers and fields only"
    )


def _add_simulate_arguments(parser: _Parser) -> None:
    parser.add_argument(
        "case", type=Path, metavar="CASE.toml", help="a source-recovery case with detectors"
    )
    parser.add_argument("--source", metavar="FORMULA", help="instead of the case's own source")
    parser.add_argument("--power", type=float, help="scale the source to this integral")
    parser.add_argument("--noise", type=float, help="add Gaussian noise of this relative size")
    parser.add_argument("--seed", type=int, help="for that noise (default: 0)")
    parser.add_out("write DIR/readings.csv, or to DIR itself if it ends in .csv")


def _add_info_arguments(parser: _Parser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--facets", type=Path, metavar="FILE", help="a second file, with the boundary's tags"
    )
    parser.add_argument(
        "--regions", metavar="NAME", help="the array of region numbers, if there are several"
    )


def _as_typed(program: str) -> str:
    """The command that would repeat this run."""
    command = shlex.join([*program.split(), *sys.argv[1:]])
    ranks = MPI.COMM_WORLD.size
    return f"mpirun -n {ranks} {command}" if ranks > 1 else command


def _reproduce(arguments: argparse.Namespace) -> int:
    from paper_problems.report.runner import reproduce

    return reproduce(arguments.size, arguments.out, _as_typed("python -m paper_problems"))


def _report(arguments: argparse.Namespace) -> int:
    from meshes.parallel import on_root
    from paper_problems.report.pages import write_report

    report = on_root(MPI.COMM_WORLD, lambda: write_report(arguments.out))
    _say(f"The report is {report}")
    return 0


def _new(arguments: argparse.Namespace) -> int:
    from paper_problems.cases.casefile import template

    _say(template(arguments.problem).rstrip())
    return 0


def _solve(arguments: argparse.Namespace) -> int:
    from paper_problems.cases.casefile import read_case

    case = read_case(arguments.case)

    from paper_problems.cases.run import solve_case

    return solve_case(case, arguments.out, arguments.resume, pictures=not arguments.no_pictures)


def _simulate(arguments: argparse.Namespace) -> int:
    from paper_problems.cases.casefile import read_case

    case = read_case(arguments.case, is_complete=False)

    from paper_problems.cases.simulation import simulate_case

    options = {key: vars(arguments)[key] for key in ("source", "power", "noise", "seed")}
    given = {key: value for key, value in options.items() if value is not None}
    simulate_case(case, arguments.out, given)
    return 0


def _info(arguments: argparse.Namespace) -> int:
    import meshes.formats
    from paper_problems.output import mesh_info, terminal

    with terminal.progress(MPI.COMM_WORLD.rank == 0):
        domain = meshes.read(arguments.file, facets=arguments.facets, regions=arguments.regions)
    title = meshes.formats.identify(arguments.file).title
    _say(f"{arguments.file}: {title}\n{mesh_info.describe(domain)}")
    return 0


def _run_paper(paper: str) -> int:
    tables = published(paper)
    description = f"Reproduce {about(paper)['citation']}"
    parser = _Parser(prog=f"python -m paper_problems.{paper}", description=description)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help="the studies to run (default: all)"
    )
    parser.add_size()
    parser.add_out(f"write to DIR/{paper}")
    parser.add_argument("--list", action="store_true", help="list the studies, and stop")
    arguments = parser.parse_intermixed_args()
    wanted = dict.fromkeys(arguments.studies or tables)  # each once, in the order given
    names = [one_of("study", name, tables) for name in wanted]
    if arguments.list:
        _say("\n".join(f"{name:<22}{tables[name]['title']}" for name in names))
        return 0

    from paper_problems.report.runner import run_studies

    return run_studies(paper, names, arguments.size, arguments.out, _as_typed(parser.prog))
