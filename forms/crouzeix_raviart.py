"""The Crouzeix-Raviart element, and the bubble that the cell boundary element method adds to it."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace, functionspace
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr


def crouzeix_raviart(mesh: Mesh) -> FunctionSpace:
    """The space that is linear on each triangle, and continuous at the edges' midpoints.

    Args:
        mesh: Triangles.

    Returns:
        A DOLFINx space of a custom Basix element, with one dof on each edge.
    """
    corners = basix.geometry(basix.CellType.triangle)
    midpoints = [(corners.sum(axis=0) - corner)[None] / 2 for corner in corners]
    no_point = np.zeros((0, 2))
    no_functional = np.zeros((0, 1, 0, 1))
    point_value = np.ones((1, 1, 1, 1))
    # Basix takes the points and the functionals for the vertices, the edges and the interior.
    element = basix.ufl.custom_element(
        basix.CellType.triangle,
        reference_value_shape=[],
        wcoeffs=np.eye(3),  # all of P1
        x=[[no_point] * 3, midpoints, [no_point]],
        M=[[no_functional] * 3, [point_value] * 3, [no_functional]],
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.L2,
        discontinuous=False,
        embedded_subdegree=1,
        embedded_superdegree=1,
    )
    return functionspace(mesh, element)


def bubble(mesh: Mesh, a: Expr) -> Expr:
    """The quadratic G on each triangle with −div(a∇G) = 1, and G = 0 at the edges' midpoints.

    It is F − I_h F with F = −|x|²/(2 tr a). The paper prints F without its minus sign. G is no
    element of its own, because the span of 1, x, y and |x|² is not affine invariant.

    Args:
        mesh: Triangles.
        a: The diffusion, a matrix that is constant on each cell.

    Returns:
        G as a UFL expression.
    """
    shape = Function(functionspace(mesh, ("DG", 2)))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    # At a corner with edges e and f, I_h|x|² − |x|² = −e·f/2, wherever the origin is.
    e = np.roll(corners, 1, axis=1) - corners
    f = np.roll(corners, 2, axis=1) - corners
    products = np.sum(e * f, axis=2)
    corner_dofs = shape.function_space.dofmap.list[:, :3]
    shape.x.array[corner_dofs] = -products / 2
    return shape / (2 * ufl.tr(a))
