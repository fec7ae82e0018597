"""The control z = −Δu that belongs to a computed state."""

import numpy as np
from dolfinx import fem

from forms import langer2023 as forms
from meshes import Domain
from meshes.parallel import fetch
from paper_problems.solvers.assembly import Unknowns, from_entries
from paper_problems.solvers.blocks import join, merged, product, scaled, split
from paper_problems.solvers.linear import LU, MASS, LinearSolver

_PREFIX = "tracking_control_"


def nodal_control(domain: Domain, state: fem.Function) -> fem.Function:
    """The z in V_h whose discrete state is exactly u: M z = K u."""
    unknowns = Unknowns.interior(domain, state.function_space)
    space = unknowns.space
    stiffness, mass = unknowns.matrices([forms.stiffness(space), forms.mass(space)])
    solve = LinearSolver(mass, _PREFIX, MASS)
    return unknowns.function(solve(product(stiffness, unknowns.restrict(state.x.array))), "control")


def coarse_control(coarse: Domain, fine: Domain, state: fem.Function) -> fem.Function:
    """(5.1): the piecewise constant z on `coarse` whose state has u's mean on each of its cells."""
    nodes = Unknowns.interior(fine, state.function_space)
    fine_cells, cells = (Unknowns(d, fem.functionspace(d.mesh, ("DG", 0))) for d in (fine, coarse))

    # The unknown of the coarse cell that holds each fine cell.
    holders = cells.numbers[coarse.cell_dofs(cells.space)]
    levels = fine.hierarchy()
    for level in levels[levels.index(coarse) + 1 :]:
        assert level.parents is not None
        holders = fetch(fine.comm, holders, level.parents)
    by_dof = np.argsort(fine.cell_dofs(fine_cells.space)[:, 0])
    spread = from_entries(holders[by_dof], np.ones(holders.shape), cells)
    by_fine_cell = fine_cells.matrix(forms.control_coupling(fine_cells.space, nodes.space), nodes)
    coupling = spread.transposeMatMult(by_fine_cell)

    # Rows of means instead of integrals keep the pivots of a graded mesh comparable.
    inverse_sizes = 1 / coupling.getRowSum()
    coupling.diagonalScale(L=inverse_sizes)
    transposed = scaled(-1, coupling.copy().transpose())
    matrix = merged([[nodes.matrix(forms.stiffness(nodes.space)), transposed], [coupling, None]])
    load = join(nodes.zeros(), product(coupling, nodes.restrict(state.x.array)))
    integrals = cells.zeros()
    split(LinearSolver(matrix, _PREFIX, LU)(load), nodes.zeros(), integrals)
    return cells.function(integrals * inverse_sizes, "control")
