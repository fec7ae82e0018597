"""Problems on the unit box whose continuous optimum has a known cost. No mesh goes into those."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import j1
from support import irregular

import meshes
from paper_problems.model.formulas import parse


class Known(NamedTuple):
    """`mesh` takes the cells along a side."""

    mesh: object
    keywords: dict
    cost: float


SQUARE = partial(irregular, 2)
CUBE = partial(irregular, 3)


def _modes(dim, count):
    """The wave numbers of the Laplacian's modes along each axis, and its eigenvalues."""
    waves = np.meshgrid(*[np.pi * np.arange(1, count + 1)] * dim, indexing="ij", sparse=True)
    return waves, sum(wave**2 for wave in waves)


def _mode_values(waves, point):
    factors = (np.sqrt(2) * np.sin(wave * x) for wave, x in zip(waves, point, strict=True))
    return reduce(np.multiply, factors)


def _of_one(wave):
    """The coefficient of the constant 1 along one axis."""
    return np.sqrt(2) * (1 - np.cos(wave)) / wave


def _tracking(square, coefficients, eigenvalues, weight):
    """The control removes a share of each mode from a misfit with this squared norm."""
    return (square - np.sum(coefficients**2 / (1 + weight * eigenvalues**2))) / 2


def constant_target(dim, weight):
    waves, eigenvalues = _modes(dim, 1500 if dim == 2 else 100)
    cost = _tracking(1, reduce(np.multiply, map(_of_one, waves)), eigenvalues, weight)
    return Known(partial(irregular, dim), {"target": 1, "weight": weight}, cost)


def fin(thickness, weight=1e-3):
    """An insulated strip between two held ends. Its cells are flat and obtuse."""

    def mesh(cells):
        domain = SQUARE(cells)
        domain.points[:, 1] *= thickness
        return domain

    (waves,), eigenvalues = _modes(1, 10_000)
    cost = thickness * _tracking(1, _of_one(waves), eigenvalues, weight)
    ends = {"dirichlet": {("xmin", "xmax"): 0}, "neumann": 0}
    return Known(mesh, {"target": 1, "weight": weight, **ends}, cost)


def disc_target(weight=1e-5):
    waves, eigenvalues = _modes(2, 500)
    lengths = np.sqrt(eigenvalues)
    coefficients = _mode_values(waves, (0.45, 0.5)) * 2 * np.pi * 0.3 * j1(0.3 * lengths) / lengths
    cost = _tracking(np.pi * 0.3**2, coefficients, eigenvalues, weight)
    return Known(SQUARE, {"target": "hypot(x - 0.45, y - 0.5) < 0.3", "weight": weight}, cost)


def hot_side(weight=1e-2):
    """Without a control, each odd mode along that side decays like sinh(k (1 − x)) / sinh(k)."""
    (across, along), eigenvalues = _modes(2, 500)
    k = np.pi * np.arange(1, 100_000)
    decay = np.exp(-2 * k)
    squares = (1 + decay) / (1 - decay) / (2 * k) - 2 * decay / (1 - decay) ** 2
    coefficients = np.sqrt(2) * across * _of_one(along) / eigenvalues
    cost = _tracking(_of_one(k) ** 2 @ squares, coefficients, eigenvalues, weight)
    return Known(SQUARE, {"target": 0, "weight": weight, "dirichlet": {"xmin": 1, "rest": 0}}, cost)


def sensors(dim, weight=1e-3):
    points = np.array([[0.23, 0.31, 0.4], [0.71, 0.44, 0.63], [0.37, 0.73, 0.27]])[:, :dim]
    readings = np.array([1, 0.2, -0.3])

    def gram(count):
        waves, eigenvalues = _modes(dim, count)
        adjoints = np.array([(_mode_values(waves, each) / eigenvalues).ravel() for each in points])
        return adjoints @ adjoints.T

    # The series lacks a tail like count^(dim − 4).
    coarse, fine = map(gram, (500, 1000) if dim == 2 else (60, 120))
    limit = fine + (fine - coarse) / (2 ** (4 - dim) - 1)
    cost = readings @ np.linalg.solve(3 * np.eye(3) + limit / weight, readings) / 2
    keywords = {"sensors": np.column_stack([points, readings]), "weight": weight}
    return Known(partial(irregular, dim), keywords, cost)


def channel(diffusion, weight=0.1):
    """A flow of speed 1 between two held ends, and the target 1. All depends on x alone.

    Then y − 1 is a sum of exp(k x), with weight (k − diffusion k²)(k + diffusion k²) = 1.
    """
    k = np.roots([weight * diffusion**2, 0, -weight, 0, 1]).astype(complex)
    at_ends = np.exp(k * (np.array([[0], [1]]) - (k.real > 0)))
    controls = k - diffusion * k**2
    amounts = np.linalg.solve(np.vstack([at_ends, at_ends * controls]), [-1, -1, 0, 0])
    # The pairs of opposite k have a constant product.
    sums = k[:, None] + k
    products = at_ends[:, :, None] * at_ends[:, None]
    is_constant = np.abs(sums) < 1e-9 * np.abs(k)
    integrals = np.where(
        is_constant, products[0], np.diff(products, axis=0)[0] / (sums + is_constant)
    )
    cost = amounts @ (integrals * (1 + weight * np.outer(controls, controls))) @ amounts / 2
    keywords = {"diffusion": diffusion, "convection": [1, 0], "target": 1, "weight": weight}
    return Known(SQUARE, keywords | {"dirichlet": {("xmin", "xmax"): 0}, "neumann": 0}, cost.real)


BUMP = "sin(pi * x) * sin(pi * y)"
WAVE = "sin(2 * pi * x) * sin(pi * y)"
WEIGHT = 0.01


def _manufactured(mesh, state, load, control, misfit, **keywords):
    """The equation's terms give the `load` for this state, and the adjoint's the `misfit`."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = (np.arange(300)[:, None] + (nodes + 1) / 2).ravel() / 300
    weights = np.tile(weights, 300) / 600
    u, d = (parse(each).to_numpy({"x": x[:, None], "y": x}) for each in (control, misfit))
    density = d**2 / 2 + WEIGHT * u**2 / 2 + keywords.get("sparsity", 0) * abs(u)
    data = {"source": f"{load} - ({control})", "target": f"{state} - ({misfit})", "weight": WEIGHT}
    if sink := keywords.pop("sink", None):
        data["source"] += f" - {sink}"
    return Known(mesh, data | keywords, weights @ density @ weights)


def _with_waves(control=f"20 * {WAVE}", load=0, misfit=0, **keywords):
    """The state is the bump, and the adjoint −0.2 waves."""
    load = f"2 * pi^2 * {BUMP} + {load}"
    return _manufactured(SQUARE, BUMP, load, control, f"-pi^2 * {WAVE} + {misfit}", **keywords)


def control_bounds():
    return _with_waves(f"min(max(20 * {WAVE}, -5), 12)", control_lower=-5, control_upper=12)


def sparsity():
    return _with_waves(f"20 * {WAVE} - min(max(20 * {WAVE}, -8), 8)", sparsity=0.08)


def state_bound(key):
    """The multiplier has a density, on the bump's top."""
    side = {"state_lower": -1, "state_upper": 1}[key]
    bound = f"{BUMP} + {side} * max(0.6 - {BUMP}, 0)"
    return _with_waves(misfit=f"{-30 * side} * max({BUMP} - 0.6, 0)", **{key: bound})


def cubic_sink():
    misfit = f"-0.2 * {WAVE} * 30 * ({BUMP})^2"
    return _with_waves(load=f"10 * ({BUMP})^3", misfit=misfit, sink="10 * state^3")


def convection():
    load = "pi * (8 * cos(pi * x) * sin(pi * y) + 4 * sin(pi * x) * cos(pi * y))"
    along = "pi * (16 * cos(2 * pi * x) * sin(pi * y) + 4 * sin(2 * pi * x) * cos(pi * y))"
    return _with_waves(load=load, misfit=f"0.2 * {along}", convection=[8, 4])


def jump(mesh, contrast=100):
    """The irregular square's cells are cut by it, and the regular one's are not."""
    diffusion = f"where(x < 0.5, 1, {contrast})"
    shape = f"{WAVE} / {diffusion}"
    load = f"5 * pi^2 * {WAVE}"
    return _manufactured(mesh, shape, load, f"20 * {shape}", f"-0.2 * {load}", diffusion=diffusion)


#: Each is made when it is called.
KNOWN = {
    "a constant target": partial(constant_target, 2, 1e-3),
    "the same in 3D": partial(constant_target, 3, 1e-3),
    "a weight of 1e-8": partial(constant_target, 2, 1e-8),
    "a target that jumps inside cells": disc_target,
    "both bounds on the control": control_bounds,
    "sparsity": sparsity,
    "an upper bound on the state": partial(state_bound, "state_upper"),
    "a lower bound on the state": partial(state_bound, "state_lower"),
    "a cubic sink": cubic_sink,
    "convection": convection,
    "an outflow layer of width 1e-4": partial(channel, 1e-4),
    "a diffusion that jumps by 100": partial(jump, meshes.square),
    "the same inside cells": partial(jump, SQUARE),
    "a plate of thickness 0.01": partial(fin, 0.01),
    "three sensors": partial(sensors, 2),
    "three sensors in 3D": partial(sensors, 3),
    "boundary values that jump at two corners": hot_side,
}
