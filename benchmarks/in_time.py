"""`OptimalControl` in time: how its steps, its time and its memory grow with the steps in time."""

from cases import on_box
from measure import judge, judge_estimate, show, solved

INSULATED = "duration = 1\nneumann = 0\ndiffusion = 0.2\ncontrol_lower = 0\n"
HEATERS = """
    actuators.left = "x < 0.25"
    actuators.corner = "(x > 0.5) * (y > 0.5)"
    actuators.lamp = "exp(-30 * ((x - 0.7)^2 + y^2))"
    final_target = 1
    weight = 1e-4
    state_upper = 1.05"""
TRACKED = 'duration = 0.5\ntarget = "4 * t * (2 * x - y)"\nweight = 1e-3\ncontrol_upper = 15\n'
#: The dimension, the cells per side and the [data] of each problem.
PROBLEMS = {
    "a bounded source": (2, 64, TRACKED),
    "a bounded source in 3D": (3, 12, TRACKED),
    "a bounded source, a cubic sink": (2, 24, TRACKED + 'source = "-state^3"'),
    "three actuators, a cap": (2, 32, INSULATED + HEATERS),
    "a source, a cap": (2, 20, TRACKED + "state_upper = 0.5"),
}


def in_time():
    """25, 100 and 400 steps in time, one run each"""
    for label, (dim, cells, data) in PROBLEMS.items():
        _once(dim, 4, data, 2)  # compiles the forms
        few, some, many = (_once(dim, cells, data, steps) for steps in (25, 100, 400))
        for run in (few, some, many):
            show("{}, {steps}: {solver} {iterations}".format(label, **run["summary"]), run)
        counts = [run["summary"]["iterations"] for run in (few, many)]
        judge("optimiser's steps, 400 over 25", counts[1] / counts[0], most=1.25)
        judge("time, 400 over 100", many["seconds"] / some["seconds"], most=4.8)
        used = [run["peak"] - run["libraries"] for run in (some, many)]
        judge("memory, 400 over 100", used[1] / used[0], most=4.8)
        judge_estimate(many)


def _once(dim, cells, data, steps):
    text = on_box("optimal-control", dim, cells, f"steps = {steps}\n{data}")
    return solved(text, "--no-pictures", once=True)
