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
    space = crouzeix_raviart(domain.mesh)
    unknowns = Unknowns.interior(domain, space)
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    dx = ufl.dx(domain.mesh)
    a = ufl.Identity(2)
    f_d = 2 * ufl.pi**2 * target(ufl.SpatialCoordinate(domain.mesh))
    mass, stiffness = unknowns.matrices([trial * test * dx, forms.stiffness(space, trial, a, dx)])
    load = unknowns.vector(f_d * test * dx)
    solve_mass = LinearSolver(mass, "untransformed_", CHOLESKY)

    multiplier = unknowns.zeros()
    changes = []
    for _ in range(steps):
        previous = multiplier
        multiplier = weight * solve_mass(load - product(stiffness, previous))
        changes.append((multiplier - previous).norm())
    return changes
