"""Where a paper's method would be wrong, `lagrange` runs. Asked for by name, it gets a warning."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import WORLD, irregular, norm, sines

import meshes
from meshes.distribution import MeshArrays, from_root
from meshes.parallel import extrema
from paper_problems import (
    AccuracyWarning,
    ConvergenceError,
    FluxControl,
    StateConstrained,
    Tracking,
)


@contextmanager
def warned(words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    found = [str(w.message) for w in caught if w.category is AccuracyWarning]
    assert sum(words in text for text in found) == (WORLD.rank == 0), found


def strip():
    domain = meshes.square(16)
    domain.points[:, 1] /= 100
    return domain


def slit():
    """From the middle of the square to its right side."""

    def arrays():
        whole = MeshArrays.of(meshes.square(32, MPI.COMM_SELF))
        x, y = whole.points.T
        is_above = y[whole.cells].mean(axis=1, keepdims=True) > 0.5
        cells = whole.cells + len(x) * (((x > 0.5) & (y == 0.5))[whole.cells] & is_above)
        used, cells = np.unique(cells, return_inverse=True)
        return MeshArrays.unlabelled(whole.points[used % len(x)], cells.reshape(-1, 3))

    return from_root(WORLD, arrays)


def square(cells):
    return lambda: meshes.square(cells)


MODE, EIGENVALUE = "sin(pi*x) * sin(100*pi*y)", 10001 * np.pi**2
INCLUSION = "where(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25, 1e6, 1)"
#: The references are conforming P2 on 96 × 96 squares, Fourier series, or a single eigenmode.
CASES = {
    "kinks": (
        FluxControl,
        square(64),
        {"target": "(0.5 - abs(x - 0.5)) * sin(pi*y)", "weight": 1e-3},
        "objective",
        0.0223,
        0.04,
    ),
    "varies by": (
        FluxControl,
        square(32),
        {"target": sines, "weight": 1e-3, "diffusion": INCLUSION},
        "max",
        0.7584,
        0.01,
    ),
    "as long as high": (
        FluxControl,
        strip,
        {"target": MODE, "weight": 1 / EIGENVALUE},
        "max",
        0.5,
        0.01,
    ),
    "its own error": (
        FluxControl,
        square(16),
        {"target": sines, "weight": 100},
        "max",
        1 / (1 + 200 * np.pi**2),
        0.02,
    ),
    "weight below": (
        StateConstrained,
        square(16),
        {"target": 1, "weight": 1e-8, "upper": 0.5},
        "max",
        0.5,
        1e-12,
    ),
    "between the vertices": (
        StateConstrained,
        square(16),
        {"target": 100, "weight": 1e-3, "upper": 0.5},
        "max",
        0.5,
        1e-12,
    ),
    "control_target": (
        StateConstrained,
        square(16),
        {"target": 0, "weight": 1, "control_target": 4},
        "objective",
        0.01359,
        0.025,
    ),
    "times as long": (
        StateConstrained,
        strip,
        {"target": MODE, "weight": 1e-3},
        "max",
        1 / (1e-3 * EIGENVALUE**2),
        0.03,
    ),
    "non-convex": (
        StateConstrained,
        slit,
        {"target": 1, "weight": 1e-3, "upper": 0.5},
        "objective",
        0.356,
        0.01,
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_lagrange_takes_over(words):
    cls, mesh, data, key, expected, slack = CASES[words]
    found = cls(mesh(), **data).solve().details()
    assert found["discretisation"] == "lagrange" and words in found["reason"]
    assert (found | found["state"])[key] == pytest.approx(expected, rel=slack)


@pytest.mark.parametrize(
    "words", ["kinks", "as long as high", "between the vertices", "control_target"]
)
def test_the_papers_method_by_name_gets_a_warning(words):
    cls, mesh, data, *_ = CASES[words]
    own = "morley" if cls is StateConstrained else "cell-boundary"
    with warned(words):
        try:
            found = cls(mesh(), discretisation=own, **data).solve()
        except ConvergenceError as error:  # the last check may refuse it too
            found = error.solution
    assert found.discretisation == own and found.objective > 0


@pytest.mark.parametrize("target", ["x > 0.5", lambda x: np.greater(x[0], 0.47) * 1.0])
def test_a_flux_target_that_jumps_gets_a_warning(target):
    with warned("target: jumps"):
        FluxControl(irregular(2, 8), target, weight=1e-3, discretisation="lagrange").solve()


def test_one_refinement_gives_a_stable_control_too():
    control = Tracking(meshes.square(8), sines).recover_control(1)
    assert extrema(WORLD, control.x.array) == pytest.approx((0, 2 * np.pi**2), abs=0.5)


def test_on_a_graded_mesh_the_control_is_steady_or_gets_a_warning():
    domain = meshes.square(16)
    domain.points[:, 0] **= 2
    with warned("oscillates"):
        Tracking(domain, sines).recover_control()
    control = Tracking(domain, sines, regularization="energy", weight=1e-3).recover_control()
    exact = sines(ufl.SpatialCoordinate(domain.mesh)) / (1e-3 + 1 / (2 * np.pi**2))
    assert norm(control - exact, domain) < 0.12 * norm(exact, domain)
