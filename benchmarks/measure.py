"""Time whole processes, and print the figures."""

import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
MPIRUN = Path(sys.executable).with_name("mpirun")
#: The commit of version 0.2.0.
RELEASE = "f439e6c"
#: For each problem of ours.py, a small size that compiles its forms.
WARM_UP = {
    "tracking": 0.25,
    "source-recovery": 64,
    "source-recovery-3d": 16,
    "control-constrained": 8,
    "state-constrained": 64,
    "flux-control": 8,
    "heater-2d": 8,
    "heater-3d": 4,
}
#: The runs behind each median. `run.py --repeats` sets it.
repeats = 3
_scratch = tempfile.TemporaryDirectory(prefix="benchmarks-")
SCRATCH = Path(_scratch.name)
_case_numbers = itertools.count()


def timed(command, *, once=False):
    """The last run's JSON, with the medians of the time and of all ranks' peak memory."""
    return _medians([_run(command) for _ in range(1 if once else repeats)])


def beside_release(command, warm_up):
    """`timed` for this version and for the last release, after a small command compiles the forms.

    The two take turns, so that a change in the machine's speed meets both alike.
    """
    released = os.environ | {"PYTHONPATH": str(_release())}
    _run(warm_up)
    _run(warm_up, released)
    pairs = [(_run(command), _run(command, released)) for _ in range(repeats)]
    new, old = zip(*pairs, strict=True)
    return _medians(new), _medians(old)


def _medians(runs):
    varying = runs[0].keys() & {"seconds", "peak", "solving", "saving"}
    return runs[-1] | {key: statistics.median(run[key] for run in runs) for key in varying}


def _run(command, environment=None):
    """The JSON in the command's last line, with its seconds and the sum of its ranks' peaks."""
    words = [str(word) for word in command]
    start = time.perf_counter()
    process = subprocess.run(words, capture_output=True, env=environment)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{process.stderr.decode()}")
    result = json.loads(process.stdout.splitlines()[-1])
    return result | {"seconds": seconds, "peak": sum(result["peaks"])}


@cache
def _release():
    """A folder with the code of the last release."""
    folder = SCRATCH / "release"
    folder.mkdir()
    archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def ours_command(problem, size, *more, ranks=2):
    """A problem of ours.py, which writes nothing. `more` are its further arguments."""
    return [MPIRUN, "-n", ranks, sys.executable, HERE / "ours.py", problem, size, *more]


@cache
def ours(problem, size, *more, ranks=2, once=False):
    _warm_up(problem, more[:1])
    return timed(ours_command(problem, size, *more, ranks=ranks), once=once)


@cache
def _warm_up(problem, method):
    """Compile the forms. `method` is a tuple of the method's name, or empty."""
    _run(ours_command(problem, WARM_UP[problem], *method))


def solve_command(case, *flags):
    """`paper-problems solve` on two ranks, for a case file with this text."""
    path = SCRATCH / f"case-{next(_case_numbers)}.toml"
    path.write_text(case)
    return [MPIRUN, "-n", 2, sys.executable, HERE / "command.py", path, *flags]


@cache
def solved(case, *flags, once=False):
    return timed(solve_command(case, *flags), once=once)


def show(label, run):
    size = f"{run['unknowns']:,} unknowns" if "unknowns" in run else ""
    print(f"  {label:<42}{run['seconds']:7.1f} s {run['peak']:6.2f} GiB  {size}", flush=True)


def judge(label, value, *, most=math.inf, least=-math.inf):
    """A figure beside the range that a change should keep it in."""
    limits = []
    if least > -math.inf:
        limits.append(f"at least {least}")
    if most < math.inf:
        limits.append(f"at most {most}")
    verdict = "met" if least <= value <= most else "MISSED"
    print(f"    {label:<40}{value:7.2f}   {', '.join(limits)}: {verdict}", flush=True)


def judge_estimate(run):
    """The memory guard's estimate, over what the run used beyond its libraries."""
    used = run["peak"] - run["libraries"]
    per_cell = 2**30 * used / run["summary"]["cells"]
    judge(
        f"estimate over {per_cell:.0f} bytes a cell", run["estimate"] / used, least=0.67, most=1.5
    )


def judge_against_release(run, old):
    show("the last release", old)
    judge("time over the last release's", run["seconds"] / old["seconds"], most=1)
    judge("memory over the last release's", run["peak"] / old["peak"], most=1.1)


def require_same_objective(one, other, tolerance):
    if not math.isclose(one["objective"], other["objective"], rel_tol=tolerance):
        sys.exit(f"the objectives differ: {one['objective']}, {other['objective']}")
