"""Algorithm 5.2 with the multipliers of (5.8), to measure that erratum. It misses (3.5)."""

import math

import numpy as np
from dolfinx import fem

from forms import common as forms
from meshes import Domain
from paper_problems.errors import ConvergenceError
from paper_problems.liu2009.discretisations import Fields, MorleyMethod
from paper_problems.liu2009.example import WITHOUT_SOLUTION
from paper_problems.liu2009.inequality import MAX_STEPS, PREFIX, UZAWA_RHO, mass_norm
from paper_problems.liu2009.problem import StateConstrained
from paper_problems.optimise.projection import project_by_cell
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import product, transposed_product
from paper_problems.solvers.linear import CHOLESKY, LinearSolver


def uzawa_as_printed(domain: Domain, tolerance: float) -> tuple[int, Fields]:
    """Example 5.2 by (5.9) and (5.10), with λ discontinuous P1. Returns the steps too."""
    target, weight, upper = WITHOUT_SOLUTION[2]
    description = StateConstrained(domain, target, weight=weight, upper=upper)._describe()
    method = MorleyMethod(description, weight, None)
    inequality = method.obstacle.inequality
    space = method.morley.space
    multipliers = Unknowns(domain, fem.functionspace(domain.mesh, ("DG", 1)))
    mass = multipliers.matrix(forms.mass(multipliers.space))
    lumped = mass.getRowSum()
    state_mass = method.matrix(forms.mass(space))
    broken = multipliers.matrix(forms.pairing(multipliers.space, space), Unknowns(domain, space))
    pairing = method.restricted_columns(broken)
    dofs = domain.cell_dofs(multipliers.space).T
    not_negative = np.zeros(dofs.shape), np.full(dofs.shape, math.inf)

    solve = LinearSolver(inequality.matrix, PREFIX, CHOLESKY)
    state = inequality.unknowns
    multiplier = multipliers.zeros()
    for step in range(1, MAX_STEPS + 1):
        old_state = state.copy()
        old_multiplier = multiplier.copy()
        solve(inequality.load - transposed_product(pairing, multiplier)).copy(state)
        means = (product(mass, multiplier) + UZAWA_RHO * product(pairing, state)) / lumped
        shifted = means.array_r[dofs] - UZAWA_RHO * upper
        multiplier.array[dofs] = project_by_cell(shifted, *not_negative)
        change = mass_norm(state - old_state, state_mass)
        if change + mass_norm(multiplier - old_multiplier, mass) <= tolerance:
            return step, method.fields()
    raise ConvergenceError(f"Algorithm 5.2 as printed: no convergence in {MAX_STEPS} steps")
