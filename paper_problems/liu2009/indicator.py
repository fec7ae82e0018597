"""A recovery indicator, after Zienkiewicz and Zhu. It needs no exact solution or ghost cells."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.solvers.assembly import assemble_array


def recovery_defects(domain: Domain, rough: Expr) -> NDArray:
    """On each owned cell, the L² distance of a piecewise constant tensor from its nodal means."""
    linear = fem.functionspace(domain.mesh, ("Lagrange", 1, rough.ufl_shape))
    test, smooth = ufl.TestFunction(linear), fem.Function(linear)
    ones = ufl.as_tensor(np.ones(rough.ufl_shape).tolist())
    sums, weights = (assemble_array(ufl.inner(tensor, test) * ufl.dx) for tensor in (rough, ones))
    np.divide(sums, weights, out=smooth.x.array, where=weights > 0)
    smooth.x.scatter_forward()
    constants = fem.functionspace(domain.mesh, ("DG", 0))
    defect = rough - smooth
    squares = assemble_array(ufl.inner(defect, defect) * ufl.TestFunction(constants) * ufl.dx)
    return np.sqrt(np.abs(squares[domain.cell_dofs(constants)[:, 0]]))
