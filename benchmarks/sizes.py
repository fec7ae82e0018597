"""How time and memory grow with the mesh, the data and the ranks."""

import math
import statistics
import subprocess
import sys
import time

import measure
import numpy as np
from cases import DATA, case, fine_body, phantom, solver
from comparisons import LEVEL_7
from measure import (
    SCRATCH,
    beside_release,
    judge,
    judge_against_release,
    judge_estimate,
    ours,
    require_same_objective,
    show,
    solve_command,
    solved,
)

LAGRANGE = solver(discretisation="lagrange")
MIXED = solver(discretisation="mixed")


def start():
    """Seconds to an answer"""
    path = SCRATCH / "misspelt.toml"
    path.write_text(case("tracking", 2, 8, taget=1))
    for label, arguments in (("--help", ["--help"]), ("a bad case file", ["solve", path])):
        times = [_seconds_of_command(arguments) for _ in range(measure.repeats)]
        judge(label, statistics.median(times), most=1)


def _seconds_of_command(arguments):
    begin = time.perf_counter()
    subprocess.run([sys.executable, "-m", "paper_problems", *arguments], capture_output=True)
    return time.perf_counter() - begin


def _judge_growth(small, large):
    decades = math.log10(large["unknowns"] / small["unknowns"])
    for label, key, most in (("time", "seconds", 14), ("memory", "peak", 12)):
        factor = (large[key] / small[key]) ** (1 / decades)
        judge(f"{label}, for ten times the unknowns", factor, most=most)


def million():
    """The command `solve` on 105,456 and 1,053,696 irregular tetrahedra from a file"""
    for problem in DATA:
        warm_up = solve_command(case(problem, 3, 4, from_file=True))
        large, old = beside_release(solve_command(case(problem, 3, 56, from_file=True)), warm_up)
        require_same_objective(large, old, 1e-6)
        small = solved(case(problem, 3, 26, from_file=True))
        show(problem, small)
        show("{discretisation}, {solver}".format(**large["summary"]), large)
        judge("minutes", large["seconds"] / 60, most=5)
        judge("GiB", large["peak"], most=6)
        judge("writing and drawing over solving", large["saving"] / large["solving"], most=0.25)
        _judge_growth(small, large)
        judge_estimate(large)
        judge_against_release(large, old)


def contrast():
    """A diffusion that jumps by 10⁶ and a weight of 10⁻⁸, on 105,456 tetrahedra, one run each"""
    jump = '"1 + 999999 * ((x - 0.5)^2 + (y - 0.4)^2 + (z - 0.5)^2 < 0.06)"'
    for problem in DATA:
        data = {"diffusion": jump, "weight": 1e-8}
        if problem == "tracking":
            data["regularization"] = '"l2"'
        more = LAGRANGE if problem == "control-constrained" else ""
        text = case(problem, 3, 26, from_file=True, more=more, **data)
        run = solved(text, "--no-pictures", once=True)
        show("{problem}: {solver}, {iterations} steps".format(**run["summary"]), run)


def growth():
    """The papers' own methods, at two sizes that are a factor of ten apart"""
    for problem, small_size, large_size in (
        ("tracking", 0.09, LEVEL_7),
        ("source-recovery", 312, 992),
        ("control-constrained", 79, 250),
        ("state-constrained", 160, 496),
        ("flux-control", 183, 577),
    ):
        method = ["minres"] if problem == "tracking" else []
        small = ours(problem, small_size, *method)
        large = ours(problem, large_size, *method)
        show(problem, small)
        show("", large)
        _judge_growth(small, large)


def memory():
    """The memory guard's estimates for the methods that `million` does not run, one run each"""
    direct = solver(discretisation="lagrange", method="direct")
    for problem, dim, cells, keys in (
        ("tracking", 2, 600, {}),
        ("tracking", 2, 300, {"more": solver(method="direct")}),
        ("tracking", 3, 40, {"more": solver(method="one-field")}),
        ("tracking", 3, 40, {"regularization": '"l2"'}),
        ("source-recovery", 2, 500, {}),
        ("control-constrained", 2, 250, {"more": MIXED}),
        ("control-constrained", 3, 16, {"more": MIXED}),
        ("control-constrained", 2, 500, {"more": LAGRANGE}),
        ("control-constrained", 2, 250, {"more": direct}),
        ("control-constrained", 3, 20, {"more": direct}),
        ("state-constrained", 2, 200, {}),
        ("state-constrained", 2, 200, {"more": LAGRANGE}),
        ("flux-control", 2, 400, {"more": solver(discretisation="cell-boundary")}),
        ("flux-control", 2, 400, {"more": LAGRANGE}),
    ):
        run = solved(case(problem, dim, cells, **keys), "--no-pictures", once=True)
        summary = run["summary"]
        show(f"{problem}, {dim}D, {summary['discretisation']}, {summary['method']}", run)
        judge_estimate(run)


def light():
    """The phantom with four bands and an automatic weight; the two large cases run once"""
    solved(phantom(), once=True)  # compiles the forms
    for label, text, once, seconds, gibibytes in (
        ("the example", phantom(), False, 30, 2),
        ("a fine mesh", phantom(fine_body(), refine=1), True, 300, 8),
        ("20,000 readings", phantom(detectors=_camera_readings()), True, 600, 8),
    ):
        run = solved(text, once=once)
        summary = run["summary"]
        show(f"{label}: {summary['cells']:,} cells, {summary['method']}", run)
        source = summary["sources"][0]
        print(f"    power {source['power']:.3f} at {np.round(source['centre'], 2)}")
        judge("seconds", run["seconds"], most=seconds)
        judge("GiB", run["peak"], most=gibibytes)


def _camera_readings():
    """5000 pixels in four bands, simulated on a finer mesh than they are solved on."""
    radius = 10
    around = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    angles, heights = np.meshgrid(around, np.linspace(1, 23, 50))
    x = radius * np.cos(angles.flat)
    y = radius * np.sin(angles.flat)
    pixels = np.column_stack([x, y, heights.flat])
    positions = SCRATCH / "pixels.csv"
    plan = SCRATCH / "plan.toml"
    table = SCRATCH / "camera.csv"
    np.savetxt(positions, pixels, delimiter=",", header="x,y,z", comments="")
    plan.write_text(phantom(refine=1, detectors=positions))
    ball = "(x - 3)^2 + (y + 2)^2 + (z - 7.5)^2 < 1"
    options = ["--source", ball, "--power", "1", "--noise", "0.02", "--out", table]
    command = [sys.executable, "-m", "paper_problems", "simulate", plan, *options]
    subprocess.run(command, check=True, capture_output=True)
    return table


def levels():
    """The errors of levels 8 and 9 of Langer et al., one run each"""
    for goal, method, gibibytes in ((0.0309, "minres", 8), (0.0219, "one-field", 20)):
        run = ours("tracking", goal, method, once=True)
        show(f"{method}, error {run['error']:.5f}", run)
        judge("GiB", run["peak"], most=gibibytes)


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
        spread = max(abs(100 * count / counts[0] - 100) for count in counts)
        judge("iterations, % off one rank's", spread, most=20)
