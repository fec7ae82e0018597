"""The edges of the settings in which a paper's method is the default.

Inside them it agrees with P1 on a much finer mesh, extremes included. Outside them `lagrange`
runs, and the paper's method is indeed off.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import WORLD, irregular, sines
from test_soundness import warned

import meshes
from meshes.distribution import MeshArrays, from_root
from paper_problems import ControlConstrained, FluxControl, StateConstrained
from paper_problems.core import keywords as kinds
from paper_problems.hou2014 import soundness as mixed_soundness
from paper_problems.jeon2013 import soundness as flux_soundness
from paper_problems.solvers import memory

pytestmark = pytest.mark.filterwarnings("error::paper_problems.errors.AccuracyWarning")
serial = pytest.mark.serial

OWN = {ControlConstrained: "mixed", StateConstrained: "morley", FluxControl: "cell-boundary"}
#: On these coarse meshes, P1 makes errors up to this size too.
SOUND = {"state": 0.03, "integral": 0.03, "control": 0.1}


def refined(domain, times):
    for _ in range(times):
        domain = meshes.refine(domain)
    return domain


def polygon(corners, refinements):
    """A fan of triangles round the middle, refined."""
    points = np.vstack([corners, np.mean(corners, axis=0)])
    first = np.arange(len(corners))
    cells = np.column_stack([first, np.roll(first, -1), np.full(len(first), len(first))])
    return refined(from_root(WORLD, lambda: MeshArrays.unlabelled(points, cells)), refinements)


def regular(sides, refinements):
    angles = 2 * np.pi * np.arange(sides) / sides
    return polygon(np.column_stack([np.cos(angles), np.sin(angles)]), refinements)


def box(length, cells=16, angle=0):
    """A rectangle with as many cells along as across, turned and moved off the origin."""
    domain = meshes.square(cells)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    domain.points[:] = domain.points * [length, 1] @ turn + [3, -2]
    return domain


def errors(found, reference):
    """Those of the extremes, as shares of the range, and the relative one of the integral."""
    ours, theirs = found.details(), reference.details()
    result = {"integral": abs(ours["state"]["integral"] / theirs["state"]["integral"] - 1)}
    for name in ("state", "control"):
        gaps = [abs(ours[name][key] - theirs[name][key]) for key in ("min", "max")]
        result[name] = max(gaps) / (theirs[name]["max"] - theirs[name]["min"])
    return result


def on_a_fine_mesh(cls, domain, data):
    return cls(refined(domain, 2), discretisation="lagrange", **data).solve()


FREE = {"target": 1, "weight": 1e-3}
CAPPED = {"target": 1, "weight": 0.1, "upper": 0.9}
BOWL = {"target": "x^2", "weight": 1e-3}
INCLUSION = "where(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25, {}, 1)"
WALL = {
    "target": 330,
    "weight": 1e-6,
    "diffusion": 400,
    "robin": {"coefficient": 900, "value": 293},
    "lower": 0,
}
INSIDE = {
    "mixed, coarse": (ControlConstrained, lambda: box(1, angle=0.5), FREE),
    "mixed, a disc in kelvin": (ControlConstrained, lambda: meshes.disc(0.12), WALL),
    "mixed, a mild layer": (ControlConstrained, lambda: box(1, 24), FREE | {"reaction": 30}),
    "mixed, a small jump": (
        ControlConstrained,
        lambda: meshes.square(16),
        {"target": 50, "weight": 1, "dirichlet": {"ymax": "5 + 100 * sin(pi * x)", "rest": 0}},
    ),
    "morley, slanted": (StateConstrained, lambda: box(1, angle=0.5), CAPPED),
    "morley, stretched": (StateConstrained, lambda: box(3.7, 32), CAPPED),
    "morley, a triangle": (StateConstrained, lambda: regular(3, 4), CAPPED),
    "morley, the least weight": (
        StateConstrained,
        lambda: meshes.square(16),
        {"target": "x > 0.5", "weight": 4 / 16**4},
    ),
    "cell-boundary, a hexagon": (FluxControl, lambda: regular(6, 3), BOWL | {"weight": 0.1}),
    "cell-boundary, a disc": (FluxControl, lambda: meshes.disc(0.12), BOWL | {"weight": 0.1}),
    "cell-boundary, contrast": (
        FluxControl,
        lambda: meshes.square(16),
        {"target": sines, "weight": 0.1, "diffusion": INCLUSION.format(20)},
    ),
}


@serial
@pytest.mark.parametrize("name", INSIDE)
def test_the_papers_method_is_sound_where_it_is_the_default(name):
    cls, mesh, data = INSIDE[name]
    found = cls(mesh(), **data).solve()
    assert found.discretisation == OWN[cls]
    error = errors(found, on_a_fine_mesh(cls, mesh(), data))
    assert error["state"] < (0.05 if cls is FluxControl else SOUND["state"])
    assert error["integral"] < SOUND["integral"]
    assert error["control"] < SOUND["control"]


@serial
def test_on_its_coarsest_mesh_morley_is_no_worse_than_p1():
    reference = on_a_fine_mesh(StateConstrained, box(1, 32), CAPPED)
    found = StateConstrained(box(1, 8), **CAPPED).solve()
    linear = StateConstrained(box(1, 8), discretisation="lagrange", **CAPPED).solve()
    assert found.discretisation == "morley"
    assert errors(found, reference)["integral"] < errors(linear, reference)["integral"]


@serial
def test_mixed_stays_where_p1_misses_the_extremes_by_more():
    data = {"target": sines, "weight": 1e-2, "upper": 3}
    reference = on_a_fine_mesh(ControlConstrained, meshes.cube(6), data)
    found = ControlConstrained(meshes.cube(6), **data).solve()
    linear = ControlConstrained(meshes.cube(6), discretisation="lagrange", **data).solve()
    assert found.discretisation == "mixed"
    assert SOUND["state"] < errors(found, reference)["state"] < errors(linear, reference)["state"]


@serial
def test_mixed_stays_with_a_bound_next_to_the_boundary():
    """Its control dips by a tenth in the corners, but its state is the better one."""
    data = FREE | {"upper": 3}
    reference = on_a_fine_mesh(ControlConstrained, box(1, 32), data)
    found = ControlConstrained(box(1), **data).solve()
    linear = ControlConstrained(box(1), discretisation="lagrange", **data).solve()
    assert found.discretisation == "mixed"
    assert errors(found, reference)["state"] < SOUND["state"]
    assert errors(found, reference)["integral"] < errors(linear, reference)["integral"]


#: Each with the words of its objection, and the error that the paper's method makes there.
OUTSIDE = {
    "mixed, boundary values that jump": (
        ControlConstrained,
        lambda: meshes.square(16),
        {"target": 50, "weight": 1e6, "dirichlet": {"ymax": 100, "rest": 0}},
        "state's extremes",
        "state",
    ),
    "mixed, a re-entrant corner": (
        ControlConstrained,
        lambda: meshes.l_shape(24),
        FREE,
        "state's extremes",
        "state",
    ),
    "mixed, a layer": (
        ControlConstrained,
        lambda: box(1),
        FREE | {"reaction": 1e3},
        "state's extremes",
        "state",
    ),
    "mixed, anisotropy": (
        ControlConstrained,
        lambda: box(1),
        FREE | {"weight": 1, "diffusion": [[1, 0], [0, 1e-3]]},
        "state's extremes",
        "state",
    ),
    "mixed, stretched cells": (
        ControlConstrained,
        lambda: box(100),
        FREE | {"weight": 1},
        "state's extremes",
        "state",
    ),
    "mixed, a layer of the adjoint alone": (
        ControlConstrained,
        lambda: meshes.square(16),
        {"target": 5, "weight": 1, "reaction": 2e3, "source": "2e3 * x", "dirichlet": "x"},
        "control's extremes",
        "control",
    ),
    "morley, long edges": (StateConstrained, lambda: box(3.7), CAPPED, "24% of", "state"),
    "morley, a hexagon": (StateConstrained, lambda: regular(6, 3), CAPPED, "120°", "integral"),
    "morley, an octagon": (StateConstrained, lambda: regular(8, 3), CAPPED, "135°", "integral"),
    "cell-boundary, a re-entrant corner": (
        FluxControl,
        lambda: meshes.l_shape(32),
        BOWL,
        "state's extremes",
        "state",
    ),
    "cell-boundary, a smooth formula with a sharp bend": (
        FluxControl,
        lambda: meshes.square(32),
        {
            "target": "(0.5 - (x - 0.5) * atan(1e6 * (x - 0.5)) * 2 / pi) * sin(pi * y)",
            "weight": 1e-3,
        },
        "too sharp",
        "integral",
    ),
}


@serial
@pytest.mark.parametrize("name", OUTSIDE)
def test_lagrange_runs_where_the_papers_method_is_off(name):
    cls, mesh, data, words, key = OUTSIDE[name]
    found = cls(mesh(), **data).solve()
    assert found.discretisation == "lagrange" and words in found.reason
    with warned(words):
        own = cls(mesh(), discretisation=OWN[cls], **data).solve()
    reference = on_a_fine_mesh(cls, mesh(), data)
    assert errors(found, reference)[key] < SOUND[key] < errors(own, reference)[key]


@serial
def test_a_layer_far_thinner_than_the_cells_keeps_its_boundary_value():
    found = ControlConstrained(box(1), reaction=1e6, source=1e6, **FREE).solve().details()
    assert "misses the boundary values" in found["reason"]
    assert found["state"]["min"] == 0


def pyramid(x):
    return (0.5 - np.abs(x[0] - 0.5)) * np.sin(np.pi * x[1])


def as_function(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(pyramid)
    return function


def by_region(domain):
    """Smooth on either side of x = 1/2, where a piecewise constant switches between the two."""
    is_right = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    is_right.interpolate(lambda x: x[0] > 0.5)
    x = ufl.SpatialCoordinate(domain.mesh)
    return (x[0] + is_right * (1 - 2 * x[0])) * ufl.sin(ufl.pi * x[1])


@pytest.mark.parametrize("target", [lambda _: pyramid, as_function, by_region])
def test_a_flux_target_of_unknown_smoothness_keeps_its_kink(target):
    domain = meshes.square(32)
    found = FluxControl(domain, target(domain), weight=1e-3).solve().details()
    assert found["discretisation"] == "lagrange" and "kinks" in found["reason"]
    assert found["state"]["integral"] == pytest.approx(0.15635, rel=0.01)  # P2 on 96 × 96 squares


@serial
@pytest.mark.parametrize("cls", OWN)
def test_an_unknown_keyword_falls_to_lagrange(cls):
    class Extended(cls):
        wind: float = kinds.keyword(kinds.DATUM, "A term that no test has seen.", default=0)

    data = {"target": sines, "weight": 1e-3}
    assert Extended(meshes.square(16), **data).solve().discretisation == OWN[cls]
    found = Extended(meshes.square(16), wind=1, **data).solve()
    assert found.discretisation == "lagrange" and "wind" in found.reason


@pytest.mark.parametrize(("data", "name"), [({}, "mixed"), ({"reaction": 1e3}, "lagrange")])
def test_the_choice_depends_on_neither_memory_nor_ranks(monkeypatch, data, name):
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    for comm in (MPI.COMM_SELF, WORLD):
        found = ControlConstrained(meshes.square(16, comm), **FREE, **data).solve()
        assert found.discretisation == name


@serial
@pytest.mark.parametrize(
    ("dim", "cells", "data", "words"),
    [
        (3, 14, {"weight": 1}, "16464 tetrahedra"),
        (2, 48, {"weight": 1e-7, "upper": 100}, "4608 triangles with this weight"),
        # Many modes are about as stiff as the first, and CG must find them all.
        (2, 56, {"weight": 1e-8, "upper": 1e3, "reaction": 300}, "6272 triangles with this weight"),
    ],
)
def test_lagrange_runs_where_the_mixed_method_would_take_long(dim, cells, data, words):
    found = ControlConstrained(irregular(dim, cells), sines, **data).solve()
    assert found.discretisation == "lagrange" and found.reason.endswith(words)


@serial
@pytest.mark.parametrize("cls", [ControlConstrained, FluxControl])
def test_cost_changes_the_default_but_gives_no_warning(cls, monkeypatch):
    monkeypatch.setitem(mixed_soundness._AFFORDABLE, 2, 500)
    monkeypatch.setattr(flux_soundness, "_AFFORDABLE", 500)
    data = {"target": sines, "weight": 1e-3}
    assert "longer on 512 triangles" in cls(meshes.square(16), **data).solve().reason
    asked = cls(meshes.square(16), discretisation=OWN[cls], **data).solve()
    assert asked.discretisation == OWN[cls]


@pytest.mark.parametrize("cls", OWN)
def test_the_choice_with_more_ranks_than_cells(cls):
    alone, together = (
        cls(meshes.square(1, comm), "x^2", weight=1).solve() for comm in (MPI.COMM_SELF, WORLD)
    )
    assert together.reason == alone.reason
    assert together.objective == pytest.approx(alone.objective)


def test_state_constrained_chooses_at_each_solve():
    problem = StateConstrained(meshes.square(24), sines, weight=1e-3)
    assert problem.solve().discretisation == "morley"
    problem.diffusion = 5
    exact = 1 / (1 + 1e-3 * (5 * 2 * np.pi**2) ** 2)  # the target is an eigenfunction
    assert problem.solve().details()["state"]["max"] == pytest.approx(exact, rel=0.01)
