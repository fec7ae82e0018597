"""A recovery indicator, after Zienkiewicz and Zhu. It needs no exact solution or ghost cells."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.solvers.assembly import assemble_array


def recovery_defects(domain: Domain, tensor: Expr) -> NDArray:
    """On each owned cell, the L² distance of a piecewise constant tensor from its nodal means."""
    defect = tensor - _recovered(domain, tensor)
    constants = fem.functionspace(domain.mesh, ("DG", 0))
    squares = assemble_array(ufl.inner(defect, defect) * ufl.TestFunction(constants) * ufl.dx)
    owned = domain.cell_dofs(constants)[:, 0]
    return np.sqrt(np.abs(squares[owned]))


def _recovered(domain: Domain, tensor: Expr) -> fem.Function:
    """The P1 field with the tensor's mean around each vertex, weighted by the cells' volumes."""
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, tensor.ufl_shape))
    test = ufl.TestFunction(space)
    recovered = fem.Function(space)
    ones = ufl.as_tensor(np.ones(tensor.ufl_shape).tolist())
    load = assemble_array(ufl.inner(tensor, test) * ufl.dx)
    lumped_mass = assemble_array(ufl.inner(ones, test) * ufl.dx)
    np.divide(load, lumped_mass, out=recovered.x.array, where=lumped_mass > 0)
    recovered.x.scatter_forward()
    return recovered
