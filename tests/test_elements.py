import runpy
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, irregular, norm, sines
from ufl import dx, grad, inner

import meshes
from forms.crouzeix_raviart import bubble, crouzeix_raviart
from forms.morley import Morley
from paper_problems.solvers.options import petsc_options


def quadratic(domain):
    x, y = ufl.SpatialCoordinate(domain.mesh)
    return 1 + x - 2 * y + 3 * x**2 - x * y + 0.5 * y**2


def plate(morley):
    y, w = ufl.TrialFunction(morley.space), ufl.TestFunction(morley.space)
    return inner(grad(grad(y)), grad(grad(w))) * dx


def test_morley_is_unisolvent():
    """Both cells of an edge must find the same slope, or their mean would differ."""
    domain = irregular(2, 5)
    morley = Morley(domain.mesh)
    unknowns = morley.interpolate(quadratic(domain))
    assert norm(morley.function(unknowns) - quadratic(domain), domain) < 1e-12
    unknowns.array[:] = np.random.default_rng(WORLD.rank).normal(size=unknowns.local_size)
    assert (morley.interpolate(morley.function(unknowns)) - unknowns).norm() < 1e-10


def test_morley_passes_the_patch_test():
    domain = irregular(2, 5)
    morley = Morley(domain.mesh)
    no_load = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(morley.space) * dx
    solution = morley.solve(plate(morley), no_load, boundary=quadratic(domain))
    assert norm(solution - quadratic(domain), domain) < 1e-10


@pytest.mark.parametrize("clamped", [True, False])
def test_morley_has_orders_two_and_one(clamped):
    errors = []
    for cells in (16, 32):
        domain = irregular(2, cells)
        morley, exact = (
            Morley(domain.mesh),
            sines(ufl.SpatialCoordinate(domain.mesh)) ** (1 + clamped),
        )
        load = ufl.div(grad(ufl.div(grad(exact)))) * ufl.TestFunction(morley.space) * dx(degree=6)
        error = morley.solve(plate(morley), load, clamped=clamped) - exact
        errors.append([norm(error, domain), norm(grad(grad(error)), domain)])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 1], abs=0.12)
    assert errors[1][0] < 0.01


def test_morley_functions_move_to_a_refined_mesh():
    coarse = irregular(2, 4)
    fine = meshes.refine(coarse, coarse.cells_in(None)[::3])
    before, after = Morley(coarse.mesh), Morley(fine.mesh)
    function = before.function(before.interpolate(quadratic(coarse)))
    moved = after.function(after.interpolate(meshes.transfer(function, fine)))
    assert norm(moved - quadratic(fine), fine) < 1e-11


def test_clamped_plate_example():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/clamped_plate.py"))
    assert example["largest"] == pytest.approx(0.00126532, rel=0.01)


def test_crouzeix_raviart_is_the_built_in_element():
    domain = irregular(2, 5)
    ours, theirs = (
        fem.Function(crouzeix_raviart(domain.mesh)),
        fem.Function(fem.functionspace(domain.mesh, ("CR", 1))),
    )
    for function in (ours, theirs):
        function.interpolate(lambda x: np.sin(3 * x[0]) * np.exp(x[1]))
    assert norm(ours, domain) > 0.5
    assert norm(ours - theirs, domain) < 1e-13


def test_bubble_is_the_papers():
    domain = irregular(2, 5)
    a, x = ufl.as_matrix([[3, 1], [1, 0.5]]), ufl.SpatialCoordinate(domain.mesh)
    interpolant = fem.Function(crouzeix_raviart(domain.mesh))
    interpolant.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
    G = bubble(domain.mesh, a)
    assert norm(G + (inner(x, x) - interpolant) / 7, domain) < 1e-14
    assert norm(ufl.div(a * grad(G)) + 1, domain) < 1e-11


@pytest.mark.serial
def test_morley_refuses_other_cells_and_reports_a_failed_solve():
    with pytest.raises(ValueError, match="straight triangles in the plane"):
        Morley(meshes.cube(1).mesh)
    mesh = meshes.square(2).mesh
    morley = Morley(mesh)
    load = fem.Constant(mesh, 1.0) * ufl.TestFunction(morley.space) * dx
    one_step = {"morley_ksp_type": "cg", "morley_pc_type": "none", "morley_ksp_max_it": 1}
    with petsc_options(one_step), pytest.raises(RuntimeError, match="system was not solved"):
        morley.solve(plate(morley), load)
