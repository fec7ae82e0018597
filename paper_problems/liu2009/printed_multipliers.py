"""Algorithm 5.2 with the multipliers of (5.8), to measure that erratum. It misses (3.5)."""

import math

import numpy as np
import ufl
from dolfinx import fem

from forms import common as forms
from meshes import Domain
from paper_problems.core.shared_keywords import Bounds
from paper_problems.errors import ConvergenceError
from paper_problems.liu2009.discretisations import Data, Fields, MorleyMethod
from paper_problems.liu2009.example import WITHOUT_SOLUTION
from paper_problems.liu2009.inequality import PREFIX, mass_norm
from paper_problems.model.data import shaped
from paper_problems.optimise.projection import project_by_cell
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import CHOLESKY, LinearSolver

_RHO, _MAX_STEPS = 0.9, 50_000


def uzawa_as_printed(domain: Domain, tolerance: float) -> tuple[int, Fields]:
    """Example 5.2 by (5.9) and (5.10), with λ discontinuous P1. Returns the steps too."""
    target, weight, upper = WITHOUT_SOLUTION[2]
    mesh, dx = domain.mesh, ufl.dx(domain.mesh, degree=20)
    zero, alpha = fem.Constant(mesh, 0.0), fem.Constant(mesh, weight)
    data = Data(shaped("target", target, domain, 20), zero, alpha, Bounds(upper=upper), dx)
    method = MorleyMethod(domain, data, None)
    problem, morley = method.inequality, method.morley
    multipliers = Unknowns(domain, fem.functionspace(mesh, ("DG", 1)))
    mass = multipliers.matrix(forms.mass(multipliers.space))
    state_mass = method.matrix(forms.mass(morley.space))
    product_form = forms.load(multipliers.space, ufl.TrialFunction(morley.space), ufl.dx)
    broken = multipliers.matrix(product_form, Unknowns(domain, morley.space))
    pairing = method.restricted_columns(broken)
    transposed, lumped = pairing.copy().transpose(), mass.getRowSum()
    dofs = domain.cell_dofs(multipliers.space).T
    bounds = np.zeros(dofs.shape), np.full(dofs.shape, math.inf)

    solve = LinearSolver(problem.matrix, PREFIX, CHOLESKY)
    state, multiplier = problem.unknowns, multipliers.zeros()
    for step in range(1, _MAX_STEPS + 1):
        old_state, old_multiplier = state.copy(), multiplier.copy()
        solve(problem.load - product(transposed, multiplier)).copy(state)
        means = (product(mass, multiplier) + _RHO * product(pairing, state)) / lumped
        multiplier.array[dofs] = project_by_cell(means.array_r[dofs] - _RHO * upper, *bounds)
        change = mass_norm(state - old_state, state_mass)
        if change + mass_norm(multiplier - old_multiplier, mass) <= tolerance:
            return step, method.fields()
    raise ConvergenceError(f"Algorithm 5.2 as printed: no convergence in {_MAX_STEPS} steps")
