"""The error estimate against the true error, its cost, and what `adapt` gains. Run it on one rank.

usage: python error_estimate.py [table] [cost] [l-shape] [sooner]
"""

import statistics
import sys
import time
from pathlib import Path
from unittest.mock import patch

from paper_problems import OptimalControl  # first, to set up MPI and BLAS

import numpy as np  # isort: skip
import meshes  # isort: skip
from paper_problems.estimate.estimate import Estimate  # isort: skip

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_costs import CUBE, KNOWN, SQUARE, Known, sensors  # noqa: E402

L_SHAPE = {"source": 1, "target": 0, "weight": 1}
LEFT_HELD = {"dirichlet": {"xmin": 0}, "neumann": 0}
#: Problems without a known cost.
CONVERGED = {
    "a re-entrant corner": L_SHAPE,
    "a bounded boundary control, and a diffusion 1 + y²": {
        **LEFT_HELD,
        "diffusion": "1 + state^2",
        "control_boundary": "xmax",
        "control_upper": 12,
        "target": "1 + 2 * y",
        "weight": 1e-3,
    },
    "a Dirichlet control": {
        "control_dirichlet": "rest",
        "target": "sin(3 * x) * y",
        "weight": 0.01,
    },
    "two actuators": {
        "actuators": {"left": "exp(-40 * x^2)", "spot": "exp(-40 * ((x - 0.7)^2 + y^2))"},
        "robin": {"coefficient": 5, "value": 20},
        "target": 25,
        "weight": 0,
    },
    "a flux target": {"flux_target": ["sin(3 * x)", "x * y"], "weight": 0.01},
    "no weight, and a control that jumps": {
        "target": "sin(2 * pi * x) * sin(2 * pi * y)",
        "weight": 0,
        "control_lower": -10,
        "control_upper": 10,
    },
    "radiation in kelvin, and a table": {
        "diffusion": {"state": [293, 1073, 1473], "value": [53.3, 27.3, 27.3]},
        "neumann": "4.5e-8 * (293^4 - state^4)",
        "target": 1000,
        "weight": 1e-9,
        "control_lower": 0,
    },
    "four materials that meet in a point": {
        **LEFT_HELD,
        "diffusion": "where((x - 0.5) * (y - 0.5) > 0, 10, 1)",
        "target": 1,
        "weight": 0.01,
    },
}
_REGULAR = {
    "a re-entrant corner": meshes.l_shape,
    "four materials that meet in a point": meshes.square,
}


def converged(name):
    """By Aitken's extrapolation from three regular grids."""
    keywords = CONVERGED[name]
    grid = _REGULAR.get(name, meshes.square)
    costs = [OptimalControl(grid(cells), **keywords).solve().objective for cells in (64, 128, 256)]
    first, second = np.diff(costs)
    return Known(_REGULAR.get(name, SQUARE), keywords, costs[-1] + second**2 / (first - second))


def table():
    """The estimate over the true error, on 8 to 64 cells per side, or in 3D on 4 to 32"""
    for name in (*KNOWN, *CONVERGED):
        known = KNOWN[name]() if name in KNOWN else converged(name)
        ratios = []
        for cells in (4, 8, 16, 32) if "3D" in name else (8, 16, 32, 64):
            solution = OptimalControl(known.mesh(cells), **known.keywords).solve()
            error = abs(solution.objective - known.cost)
            ratios.append(f"{solution.error_estimate / error:.2f}")
        print(
            f"| {name} | {' | '.join(ratios)} | {error / known.cost:.0e} |", known.cost, flush=True
        )


def cost():
    """The estimate's time over the rest of the solve, as medians of three"""
    plain = {"target": "x - y", "weight": 1e-3, "control_lower": 0, "control_upper": 5}
    capped = {"target": "1 + x", "weight": 1e-3, "control_upper": 18, "state_upper": 0.8}
    for label, mesh, sizes, keywords in (
        ("a bounded control", SQUARE, (32, 512), plain),
        ("the same in 3D", CUBE, (16, 56), plain),
        ("on a regular cube", meshes.cube, (16, 56), plain),
        ("with convection", CUBE, (32,), plain | {"convection": [5, 2, 1]}),
        ("with a cubic sink", CUBE, (32,), plain | {"source": "-10 * state^3"}),
        ("both bounds", CUBE, (26,), capped),
    ):
        _share(mesh(4), keywords)  # compiles the forms
        for cells in sizes:
            runs = [_share(mesh(cells), keywords) for _ in range(3)]
            share, seconds = map(statistics.median, zip(*runs, strict=True))
            print(f"  {label}, {cells} per side: {share:.2f} of {seconds:.2f} s", flush=True)


def _share(domain, keywords):
    times = []

    def timed(*arguments, estimate=Estimate.of):
        start = time.perf_counter()
        result = estimate(*arguments)
        times.append(time.perf_counter() - start)
        return result

    with patch.object(Estimate, "of", timed):
        rest = OptimalControl(domain, **keywords).solve().seconds - times[0]
    return times[0] / rest, rest


def l_shape():
    """The true error on the L-shape, and its order in the vertices from 1000 on"""
    # A regular grid's error is a h^(4/3) + b h² + c h^(8/3) and less.
    sides = np.array([64, 128, 256, 512])
    costs = [OptimalControl(meshes.l_shape(int(n)), **L_SHAPE).solve().objective for n in sides]
    exact, *_ = np.linalg.solve((sides[:, None] / 64) ** -np.array([0, 4 / 3, 2, 8 / 3]), costs)
    print(f"  the cost is {exact:.10g}")
    for label, limits in (("adapt", {}), ("uniform", {"theta": 0})):
        levels = OptimalControl(meshes.l_shape(8), **L_SHAPE).adapt(max_dofs=3e5, **limits).history
        rows = np.array(
            [(level.dofs, abs(level.objective - exact), level.error) for level in levels]
        )
        order, _ = np.polyfit(*np.log(rows[rows[:, 0] > 1000, :2].T), 1)
        print(f"  {label}: order {order:.2f}")
        for dofs, error, estimate in rows:
            print(f"    {dofs:8.0f} {error:.2e}, estimated {estimate:.2e}", flush=True)


def sooner():
    """Three sensors in the cube: all levels of `adapt`, against one solve on a uniform mesh"""
    known = sensors(3)
    OptimalControl(meshes.cube(4), **known.keywords).adapt(max_levels=2)  # compiles the forms
    for cells in (16, 32, 64):
        start = time.perf_counter()
        uniform = OptimalControl(meshes.cube(cells), **known.keywords).solve()
        seconds = time.perf_counter() - start
        error = abs(uniform.objective - known.cost)
        print(
            f"  {error / known.cost:.1%}: uniform {uniform.dofs} vertices, {seconds:.2f} s", end=""
        )
        problem = OptimalControl(meshes.cube(4), **known.keywords)
        levels = problem.adapt(goal=error / 3).history
        count = next(each.number for each in levels if abs(each.objective - known.cost) <= error)
        start = time.perf_counter()
        adapted = problem.adapt(max_levels=count)
        print(f"; adapt {adapted.dofs} vertices, {time.perf_counter() - start:.2f} s", flush=True)


PARTS = {part.__name__.replace("_", "-"): part for part in (table, cost, l_shape, sooner)}
if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name]()
