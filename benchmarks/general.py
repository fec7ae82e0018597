"""`OptimalControl`: its steps on finer meshes, its two methods, and large problems."""

from cases import on_box, solver
from measure import judge, judge_estimate, require_same_objective, show, solved

BOTH_BOUNDS = 'target = "1 + x"\nweight = 1e-3\ncontrol_upper = 18\nstate_upper = 0.8'
#: The [data] of problems on the unit square.
PLANE = {
    "both bounds": BOTH_BOUNDS,
    "both bounds, convection": """
        diffusion = 0.1
        convection = ["4 * y * (1 - y)", 0]
        dirichlet = { xmin = 0 }
        neumann = 0
        target = 1
        target_region = "x > 0.75"
        control_region = "x < 0.5"
        weight = 1e-2
        control_upper = 1.6
        state_upper = 0.85""",
    "sparsity": """
        target = "sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6"
        weight = 1e-4
        sparsity = 2e-3
        control_lower = -30
        control_upper = 30""",
    "Dirichlet control, no weight, both bounds": """
        source = 20
        control_dirichlet = "rest"
        target = "3 + 5 * x * (x - 1) * y * (y - 1)"
        weight = 0
        control_lower = 1.6
        control_upper = 2.3
        state_upper = 3.2""",
}
#: Those with nonlinear equations.
NONLINEAR = {
    "a cubic sink, both bounds": BOTH_BOUNDS + '\nsource = "-10 * state^3"',
    "a conductivity, a bounded boundary control": """
        diffusion = "1 + state^2"
        dirichlet = { xmin = 0.5 }
        neumann = 0
        control_boundary = "xmax"
        target = "1 + 2 * y"
        weight = 1e-3
        control_upper = 12""",
    "radiation and a table, in kelvin": """
        diffusion = { state = [293, 1073, 1473], value = [53.3, 27.3, 27.3] }
        neumann = "4.5e-8 * (293^4 - state^4)"
        control_region = "x < 0.5"
        target = 1000
        weight = 1e-9
        control_lower = 0
        state_upper = 1200""",
}
CAPPED_CONTROL = 'target = "x - y"\ncontrol_lower = 0\ncontrol_upper = 5\nweight = '
CAPPED_WALL = """
    target = "x * z"
    weight = 1e-5
    control_dirichlet = "x > 0.999"
    neumann = 0
    control_upper = 0.7"""


def steps():
    """Interior-point steps on 32 and on 256 squares per side, one run each"""
    for label, data in PLANE.items():
        coarse, fine = (_once(2, cells, data) for cells in (32, 256))
        counts = [run["summary"]["iterations"] for run in (coarse, fine)]
        show(f"{label}: {counts[0]} and {counts[1]}", fine)
        judge("their ratio", counts[1] / counts[0], most=2)
        judge_estimate(fine)


def outer_steps():
    """Outer steps for nonlinear equations on 32 and on 256 squares per side, one run each"""
    for label, data in NONLINEAR.items():
        coarse, fine = (_once(2, cells, data) for cells in (32, 256))
        counts = [run["summary"]["outer_steps"] for run in (coarse, fine)]
        show(f"{label}: {counts[0]} and {counts[1]}", fine)
        judge("their ratio", counts[1] / counts[0], most=1)
    data = NONLINEAR["a cubic sink, both bounds"]
    _once(3, 4, data)  # compiles the forms
    for cells in (26, 40):
        run = _once(3, cells, data)
        _show("a cubic sink in 3D: {outer_steps} outer steps".format(**run["summary"]), run)
        judge_estimate(run)


def optimisers():
    """Active sets against interior points, for bounds on the control alone, one run each"""
    for label, dim, cells, data in (
        ("2D, 1e-3", 2, 256, CAPPED_CONTROL + "1e-3"),
        ("2D, 1e-7", 2, 256, CAPPED_CONTROL + "1e-7"),
        ("3D, 1e-3", 3, 32, CAPPED_CONTROL + "1e-3"),
        ("3D, 1e-7", 3, 32, CAPPED_CONTROL + "1e-7"),
        ("3D, Dirichlet", 3, 24, CAPPED_WALL),
    ):
        _once(dim, 4, data)  # compiles the forms
        methods = ("active-set", "interior-point")
        runs = [_once(dim, cells, data, solver(method=method)) for method in methods]
        require_same_objective(*runs, 1e-7)
        for run in runs:
            _show(label, run)


def general():
    """Large problems for the interior-point method, one run each"""
    for dim in (2, 3):
        _once(dim, 4, BOTH_BOUNDS + _lamps(2))  # compiles the forms
    for label, dim, cells, data in (
        ("300 actuators", 2, 128, BOTH_BOUNDS + _lamps(300)),
        ("10 actuators", 3, 56, BOTH_BOUNDS + _lamps(10)),
        ("both bounds", 3, 26, BOTH_BOUNDS),
        ("both bounds", 3, 56, BOTH_BOUNDS),
        ("Dirichlet control", 3, 26, PLANE["Dirichlet control, no weight, both bounds"]),
    ):
        run = _once(dim, cells, data)
        _show(label, run)
        if "multigrid" in run["summary"]["solver"]:  # the others are checked as they run
            judge_estimate(run)


def _lamps(count):
    """Narrow Gaussians, which multiples of the golden ratio spread evenly."""
    places = [((number + 0.5) / count, number * 0.618034 % 1) for number in range(count)]
    shapes = [f'"exp(-{8 * count} * ((x - {x})^2 + (y - {y})^2))"' for x, y in places]
    return "".join(f"\nactuators.a{number} = {shape}" for number, shape in enumerate(shapes))


def _once(dim, cells, data, more=""):
    text = on_box("optimal-control", dim, cells, data, from_file=dim == 3, more=more)
    return solved(text, "--no-pictures", once=True)


def _show(label, run):
    show("{}: {solver}, {iterations} steps".format(label, **run["summary"]), run)
