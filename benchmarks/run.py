"""Measure speed, memory and growth as whole processes, and hold each against its target."""

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
MPIRUN = Path(sys.executable).with_name("mpirun")
#: The error of the paper's level 7, and bounds for those of levels 8 and 9.
LEVEL_7, LEVEL_8, LEVEL_9 = 0.0437, 0.0309, 0.0219
#: For each problem: a size that compiles its forms, the size beside the peer, and one for growth
#: on either side of that.
SIZES = {
    "tracking": (0.25, LEVEL_7, 0.09, LEVEL_7),
    "source-recovery": (64, 496, 312, 992),
    "source-recovery-3d": (16, 36, 24, 56),
    "control-constrained": (8, 125, 79, 250),
    "state-constrained": (32, 256, 160, 496),
    "flux-control": (8, 289, 183, 577),
}
repeats = 3


def timed(command, count):
    """The last run's JSON, with the medians of the time and of all ranks' peak memory."""
    times, results = [], []
    for _ in range(count):
        start = time.perf_counter()
        output = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout
        times.append(time.perf_counter() - start)
        results.append(json.loads(output.splitlines()[-1]))
    peak = statistics.median(sum(result["peaks"]) for result in results)
    return results[-1] | {"seconds": statistics.median(times), "peak": peak}


@cache
def ours(problem, size, *more, ranks=2, once=False):
    script = [sys.executable, HERE / "ours.py", problem]
    timed([MPIRUN, "-n", min(ranks, 2), *script, SIZES[problem][0], *more[:1]], 1)
    return timed([MPIRUN, "-n", ranks, *script, size, *more], 1 if once else repeats)


def show(label, run):
    size = f"{run['unknowns']:,} unknowns" if "unknowns" in run else ""
    print(f"  {label:<34}{run['seconds']:7.1f} s {run['peak']:6.2f} GiB  {size}")


def judge(label, value, *, most=math.inf, least=-math.inf):
    target = f"at most {most}" if most < math.inf else f"at least {least}"
    verdict = "met" if least <= value <= most else "MISSED"
    print(f"    {label:<32}{value:7.2f}   target {target}: {verdict}", flush=True)


def ngsolve():
    """The adaptive 3D run of Langer et al., beside NGSolve on two threads"""
    for method, system, speed, memory in (
        ("minres", "coupled", 0.33, 1.5),
        ("one-field", "primal", 0.4, 1.25),
    ):
        two, one = ours("tracking", LEVEL_7, method), ours("tracking", LEVEL_7, method, ranks=1)
        peer = timed([sys.executable, HERE / "peer_ngsolve.py", 2, LEVEL_7, system], repeats)
        for label, run in (
            (method, two),
            (f"{method}, one rank", one),
            (f"NGSolve {system}", peer),
        ):
            show(label, run)
        judge("time over NGSolve's", two["seconds"] / peer["seconds"], most=speed)
        judge("memory over NGSolve's", two["peak"] / peer["peak"], most=memory)
        judge("one rank's time over two's", one["seconds"] / two["seconds"], least=1.6)


def rules():
    """Red-green refinement to the paper's level 7, beside bisection to the same error"""
    runs = {rule: ours("tracking", 0.0438, "minres", rule) for rule in ("red-green", "bisection")}
    for rule, run in runs.items():
        show(f"{rule}, error {run['error']:.5f}", run)
    judge(
        "time over bisection's",
        runs["red-green"]["seconds"] / runs["bisection"]["seconds"],
        most=1.3,
    )


def levels():
    """The paper's levels 8 and 9, one run each"""
    for goal, method, memory in ((LEVEL_8, "minres", 8), (LEVEL_9, "one-field", 20)):
        run = ours("tracking", goal, method, once=True)
        show(f"{method}, error {run['error']:.5f}", run)
        judge("error over the paper's", run["error"] / goal, most=1)
        judge("GiB", run["peak"], most=memory)


def skfem():
    """The other four, beside scikit-fem and SciPy"""
    for problem, (_, size, *_) in list(SIZES.items())[1:]:
        with tempfile.TemporaryDirectory() as folder:
            mesh = Path(folder) / "cube.npz" if problem.endswith("3d") else size
            if mesh != size:
                subprocess.run(
                    [sys.executable, HERE / "ours.py", "save-cube", str(size), mesh], check=True
                )
            peer = timed([sys.executable, HERE / "peer_skfem.py", problem, mesh], repeats)
        run = ours(problem, size)
        if not math.isclose(run["objective"], peer["objective"], rel_tol=1e-7):
            sys.exit(f"{problem}: objectives differ: {run['objective']}, {peer['objective']}")
        show(problem, run)
        show("scikit-fem, same objective", peer)
        judge("times as fast", peer["seconds"] / run["seconds"], least=3 if mesh == size else 10)


def growth():
    """Ten times the unknowns, from the two outer sizes by a power law"""
    from paper_problems.report.drawing import draw
    from paper_problems.report.figures import Curve, Plot

    curves = []
    for problem, (_, *sizes) in SIZES.items():
        more = ("minres",) * (problem == "tracking")
        runs = sorted(
            (ours(problem, size, *more) for size in set(sizes)), key=lambda run: run["unknowns"]
        )
        small, large = runs[0], runs[-1]
        decades = math.log10(large["unknowns"] / small["unknowns"])
        show(problem, small)
        show("", large)
        judge(
            "time", (large["seconds"] / small["seconds"]) ** (1 / decades), most=14 if more else 25
        )
        judge("memory", (large["peak"] / small["peak"]) ** (1 / decades), most=12)
        if problem.endswith("3d"):
            judge(f"seconds for {sum(large['cells']):,} cells", large["seconds"], most=120)
            judge("GiB for them", large["peak"], most=6)
        curves.append(
            Curve(problem, *([run[key] for run in runs] for key in ("unknowns", "seconds")))
        )
    curves[-1].slope = 1
    folder = Path("results")
    folder.mkdir(exist_ok=True)
    draw({"growth": Plot("Whole processes on two ranks", "unknowns", "seconds", curves)}, folder)
    print(f"  drawn in {folder / 'growth.png'}")


def ranks():
    """The share of each rank, one run each"""
    for problem, size, *more in (("tracking", 0.06, "minres"), ("source-recovery-3d", 24)):
        counts = []
        for number in (1, 2, 4, 8, 16):
            run = ours(problem, size, *more, ranks=number, once=True)
            counts.append(run["iterations"])
            print(
                f"  {problem}, {number:2} ranks: {min(run['cells']):,} to {max(run['cells']):,}",
                f"cells, at most {max(run['peaks']):.2f} GiB, {run['iterations']} iterations",
            )
        judge(
            "iterations, % off one rank's",
            max(abs(100 * n / counts[0] - 100) for n in counts),
            most=20,
        )


def methods():
    """The Newton steps of the active-set method, one run each"""
    for problem, size in (("source-recovery", 128), ("control-constrained", 64)):
        for weight in (1e-2, 1e-5, 1e-8):
            times = {
                m or "default": ours(problem, size, m, weight, once=True)["seconds"]
                for m in ("fieldsplit", "direct", "")
            }
            print(
                f"  {problem}, weight {weight:g}:",
                ", ".join(f"{m} {s:.1f} s" for m, s in times.items()),
            )


def start():
    """Seconds to an answer"""
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as case:
        print(
            'problem = "tracking"\nmesh = { shape = "square", cells = 8 }\ndata.taget = 1',
            file=case,
            flush=True,
        )
        for label, arguments in (("--help", ["--help"]), ("a bad case file", ["solve", case.name])):
            times = []
            for _ in range(repeats):
                begin = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "paper_problems", *arguments], capture_output=True
                )
                times.append(time.perf_counter() - begin)
            judge(label, statistics.median(times), most=1)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (start, ngsolve, rules, levels, skfem, growth, ranks, methods)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, metavar="PART", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=repeats)
    arguments = parser.parse_args()
    repeats = arguments.repeats
    for name in arguments.parts or parts:
        print(f"{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
