"""The iteration that Remark 5.1 warns of, to measure how it diverges."""

import ufl

import meshes
from forms import jeon2013 as forms
from forms.crouzeix_raviart import crouzeix_raviart
from paper_problems.jeon2013.example import target
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import CHOLESKY, LinearSolver


def untransformed_changes(cells: int, weight: float, steps: int) -> list[float]:
    """The size of each step λ ← δ (f_d + Δλ) for Example 6.1.

    They grow once δ times the largest eigenvalue passes 1.
    """
    domain = meshes.square(cells)
    space, dx, a = crouzeix_raviart(domain.mesh), ufl.dx(domain.mesh), ufl.Identity(2)
    unknowns = Unknowns.interior(domain, space)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = unknowns.matrices([trial * test * dx, forms.stiffness(space, trial, a, dx)])
    load = unknowns.vector(2 * ufl.pi**2 * target(ufl.SpatialCoordinate(domain.mesh)) * test * dx)
    solve = LinearSolver(mass, "untransformed_", CHOLESKY)
    multiplier, changes = unknowns.zeros(), []
    for _ in range(steps):
        before, multiplier = multiplier, weight * solve(load - product(stiffness, multiplier))
        changes.append((multiplier - before).norm())
    return changes
