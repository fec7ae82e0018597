"""The control z that belongs to a computed state."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain
from meshes.parallel import fetch
from paper_problems.discrete.state import StateEquation
from paper_problems.model.equation import Equation
from paper_problems.solvers.assembly import Unknowns, from_entries
from paper_problems.solvers.blocks import join, merged, product, scaled, split
from paper_problems.solvers.linear import LU, MASS, LinearSolver

_PREFIX = "tracking_control_"


def nodal_control(unknowns: Unknowns, load: PETSc.Vec, mass: PETSc.Mat | None) -> fem.Function:
    """The z in V_h that moves the discrete state by exactly u: M z = K u, which is the `load`.

    M is assembled here, unless the solve has left it as `mass`.
    """
    solve = LinearSolver(mass or unknowns.matrix(forms.mass(unknowns.space)), _PREFIX, MASS)
    return unknowns.function(solve(load), "control")


def coarse_control(
    coarse: Domain, fine: Domain, state: fem.Function, states: StateEquation | None = None
) -> fem.Function:
    """The piecewise constant z on `coarse` whose state has the same mean on each of its cells.

    This is (5.1). `state` is the part that the control causes, in `states` or the paper's equation.
    """
    states = states or StateEquation(Equation.of(fine, {}, 0))
    nodes = states.unknowns
    fine_cells = Unknowns(fine, fem.functionspace(fine.mesh, ("DG", 0)))
    cells = Unknowns(coarse, fem.functionspace(coarse.mesh, ("DG", 0)))

    # The unknown of the coarse cell that holds each fine cell.
    holders = cells.numbers[coarse.cell_dofs(cells.space)]
    levels = fine.hierarchy()
    coarse_level = [level.mesh for level in levels].index(coarse.mesh)
    for level in levels[coarse_level + 1 :]:
        assert level.parents is not None
        holders = fetch(fine.comm, holders, level.parents)
    by_dof = np.argsort(fine.cell_dofs(fine_cells.space)[:, 0])
    spread = from_entries(holders[by_dof], np.ones(holders.shape), cells)
    by_fine_cell = fine_cells.matrix(forms.pairing(fine_cells.space, nodes.space), nodes)
    coupling = spread.transposeMatMult(by_fine_cell)

    # Rows of means instead of integrals keep the pivots of a graded mesh comparable.
    inverse_sizes = 1 / coupling.getRowSum()
    coupling.diagonalScale(L=inverse_sizes)
    transposed = scaled(-1, coupling.copy().transpose())
    matrix = merged([[states.matrix, transposed], [coupling, None]])
    load = join(nodes.zeros(), product(coupling, nodes.restrict(state.x.array)))
    integrals = cells.zeros()
    split(LinearSolver(matrix, _PREFIX, LU)(load), nodes.zeros(), integrals)
    return cells.function(integrals * inverse_sizes, "control")
