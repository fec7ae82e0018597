"""Laws that need no reference: no optimum changes with units, position, handedness or numbering,
or if the equation is multiplied by a constant."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import WORLD, as_if_large, irregular, norm, serial, sines, solvers_that_run, wedge

import meshes
from meshes.distribution import MeshArrays, from_root
from paper_problems import (
    ControlConstrained,
    FluxControl,
    SourceRecovery,
    StateConstrained,
    Tracking,
)

CLASSES = [Tracking, SourceRecovery, ControlConstrained, StateConstrained, FluxControl]


@dataclass(frozen=True)
class View:
    """One way to write a problem down."""

    length: float = 1
    size: float = 1
    shift: float = 0
    mirrored: bool = False
    numbering: int | None = None
    factor: float = 1

    def mesh(self, dim, cells):
        def arrays():
            plain = serial_mesh(dim, cells)
            points = self.shift + self.length * plain.points * self.signs[:dim]
            if self.numbering is None:
                return replace(plain, points=points)
            random = np.random.default_rng(self.numbering)
            nodes, rows = random.permutation(len(points)), random.permutation(len(plain.cells))
            corners = random.permuted(np.indices(plain.cells.shape)[1], axis=1)
            listed, sides = (
                np.take_along_axis(a[rows], corners, 1) for a in (plain.cells, plain.sides)
            )
            return replace(
                plain, points=points[nodes], cells=np.argsort(nodes)[listed], sides=sides
            )

        return from_root(WORLD, arrays)

    @property
    def signs(self):
        return np.array([-1 if self.mirrored else 1, 1, 1])

    def datum(self, function, dim, factor):
        def here(x):
            x = (x[:dim].astype(float) - self.shift) / self.length * self.signs[:dim, None]
            return factor * function(x)

        return here


@cache
def serial_mesh(dim, cells):
    """`cells` is the number along a side of the unit box, or the name of another shape."""
    if cells == "round":
        return MeshArrays.of((meshes.disc, meshes.ball)[dim - 2](0.15 * dim, MPI.COMM_SELF))
    if cells == "slanted":
        return MeshArrays.of(wedge(9, MPI.COMM_SELF))
    return MeshArrays.of(irregular(dim, cells, MPI.COMM_SELF))


def two_parts(domain, cells, view):
    """One to hold and one to heat. Off the box, they are comparisons that meet the wall exactly."""
    if not isinstance(cells, str):
        return "xmin", "xmax"
    shift, units = view.shift, view.length * view.signs[: domain.dim]
    shift, units = (fem.Constant(domain.mesh, np.array(n, float)) for n in (shift, units))
    x = [
        (c - shift) / unit
        for c, unit in zip(ufl.SpatialCoordinate(domain.mesh), units, strict=True)
    ]
    if cells == "slanted":
        return x[0] <= 0, x[0] / 3 + x[1] >= 1
    wall = sum(coordinate**2 for coordinate in x) >= 1
    return ufl.And(wall, x[0] < -0.41), ufl.And(wall, x[0] > 0.13)


def wave(x):
    return np.sin(3 * x[0] + 1) * np.prod(np.sin(np.pi * x), axis=0) + x[0] / 5


def step(height, x):
    return 1 + height * np.greater(x[0].astype(float), 0.5)


def solve(cls, dim, cells, view, is_plain=True, **more):
    """In the units of the plain view: the objective, and the norms of state and control."""
    L, S, K, domain = view.length, view.size, view.factor, view.mesh(dim, cells)
    data = {"target": view.datum(wave, dim, S)}
    held, heated = two_parts(domain, cells, view)
    diffusion = view.datum(lambda x: 1 + 5 * x[0] ** 2, dim, K)
    if not is_plain:
        data |= {"dirichlet": {held: 0.05 * S}, "neumann": {heated: K * S / L}}
    power, cost_unit, U = dim, 1, K * S / L**2
    if cls is ControlConstrained:
        data |= {"weight": 1e-4 * L**4 / K**2, "lower": -2 * U, "upper": 9 * U}
    elif cls is StateConstrained:
        data |= {"weight": 1e-3 * L**4 / K**2, "upper": 0.25 * S}
    elif cls is FluxControl:
        data, power, cost_unit = data | {"weight": 1e-2 * L**2 / K}, dim - 2, K
    elif cls is SourceRecovery:
        data, power = {"measured": view.datum(lambda x: 1 + x[0] ** 2, dim, S)}, dim - 1
        data |= {"absorption": 3 * K / L**2, "weight": 1e-4 * L**3 / K**2, "lower": 0}
        if isinstance(cells, str):
            data["boundary"] = heated
    elif not is_plain:
        data["upper"] = 0.25 * S
    if not is_plain:
        data["diffusion"] = diffusion
    found = cls(domain, **data | more).solve()
    norms = [norm(field, domain) / L ** (dim / 2) for field in (found.state, found.control)]
    return found, [found.objective / (cost_unit * S**2 * L**power), norms[0] / S, norms[1] / U]


@cache
def plain(cls, dim, cells, is_plain):
    found, numbers = solve(cls, dim, cells, View(), is_plain)
    return found.discretisation, numbers


def assert_same(cls, dim, cells, view, is_plain=True):
    found, numbers = solve(cls, dim, cells, view, is_plain)
    name, expected = plain(cls, dim, cells, is_plain)
    # Basix's quadrature rules are not symmetric, so their errors go with the numbering.
    slack = 1e-6 if view.numbering is None else 1e-4
    assert (found.discretisation, numbers) == (name, pytest.approx(expected, rel=slack)), view
    return found


def views(seed, count):
    random = np.random.default_rng(seed)
    for _ in range(count):
        length, size = 10 ** random.uniform([-6, -12], [3, 12])
        yield View(length, size, mirrored=bool(random.integers(2)), numbering=random.integers(99))


EXTREMES = [View(1e-6, 1e-12), View(1e3, 1e12), View(1e-6, 1e12), View(1e3, 1e-12), View(shift=5e6)]


# In 3D and with other data than the plain ones, the ball below runs in parallel.
@pytest.mark.parametrize(
    ("dim", "cells", "is_plain"), [(2, 16, True), serial(2, 9, False), serial(3, 4, True)]
)
@pytest.mark.parametrize("cls", CLASSES)
def test_on_small_meshes(cls, dim, cells, is_plain):
    for view in [*EXTREMES, *views(dim, 3)] if WORLD.size == 1 else views(0, 1):
        assert_same(cls, dim, cells, view, is_plain)


@pytest.mark.parametrize(
    ("dim", "cells"),
    [
        serial(2, "round"),
        (3, "round"),
        serial(2, "slanted"),  # the ball runs in parallel
        serial(2, 9),
    ],
)
@pytest.mark.parametrize("cls", CLASSES)
def test_on_curved_and_slanted_walls_with_the_equation_multiplied(cls, dim, cells):
    factors = 10 ** np.random.default_rng(dim).uniform(-6, 6, 3)
    seeded = [replace(v, factor=f) for v, f in zip(views(dim, 3), factors, strict=True)]
    for view in [*seeded, View(shift=5e6, factor=400)] if WORLD.size == 1 else seeded[:1]:
        assert_same(cls, dim, cells, view, is_plain=False)


@pytest.mark.serial
@pytest.mark.parametrize("regularization", ["variable", "energy", "l2"])
def test_trackings_automatic_weight_follows_the_equations_scale(regularization):
    def numbers(factor):
        data = {"regularization": regularization, "diffusion": factor, "reaction": 300 * factor}
        return solve(Tracking, 2, 9, View(factor=factor), **data)[1]

    for factor in (1e-7, 400):
        assert numbers(factor) == pytest.approx(numbers(1), rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("cls", [Tracking, StateConstrained])
def test_on_a_mesh_for_minres_and_for_the_start_by_penalties(cls, caplog):
    for view in EXTREMES[2:]:
        with caplog.at_level("DEBUG", "paper_problems"):
            found = assert_same(cls, 2, 52, view)
    assert found.solver == "minres" if cls is Tracking else "penalty" in caplog.text


@pytest.mark.parametrize("cls", CLASSES)
def test_with_algebraic_multigrid(cls, monkeypatch):
    """The reference is factorised. Lower thresholds stand in for a mesh of 200,000 cells."""
    more = {"discretisation": "lagrange"} if cls is ControlConstrained else {}
    _, expected = solve(cls, 3, 10, View(), False, **more)
    as_if_large(monkeypatch)
    for view in EXTREMES[2:] if WORLD.size == 1 else EXTREMES[:1]:
        with solvers_that_run() as solvers:
            _, numbers = solve(cls, 3, 10, view, False, **more)
        assert solvers >= {"gamg", "smoother"} and "cholesky" not in solvers
        assert numbers == pytest.approx(expected, rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("cls", CLASSES[2:])
def test_a_papers_method_agrees_with_lagrange_wherever_it_is_chosen(cls):
    random, chosen = np.random.default_rng(4), 0
    for _ in range(12):
        domain, stretch = irregular(2, 32), 2 ** random.uniform(-0.5, 2)
        domain.points[:, 1] /= stretch
        data = {
            "weight": 10 ** random.uniform(-7, 1),
            "target": lambda x, s=stretch: wave(x[:2] * [[1], [s]]),
        }
        if cls is FluxControl:
            x, y = ufl.SpatialCoordinate(domain.mesh)
            y *= fem.Constant(domain.mesh, stretch)  # as a number, it would make every form new
            data["target"] = ufl.sin(3 * x + 1) * sines([x, y]) + x / 5
            data["diffusion"] = partial(step, 10 ** random.uniform(-1, 2))
        else:
            data["upper"] = random.uniform(0.1, 1) * (20 if cls is ControlConstrained else 1)
        own = cls(domain, **data).solve()
        if own.discretisation != "lagrange":
            other, chosen = cls(domain, discretisation="lagrange", **data).solve(), chosen + 1
            assert norm(own.state - other.state, domain) < 0.06 * norm(other.state, domain), data
    assert chosen >= 2
