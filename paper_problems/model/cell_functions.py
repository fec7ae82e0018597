"""Make DOLFINx Functions from arrays by cell, or from UFL expressions."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import common as forms
from forms.jit import compile_expression
from meshes import Domain
from meshes.geometry import volumes
from paper_problems.solvers.assembly import assemble_array


def cellwise(domain: Domain, values: NDArray) -> fem.Function:
    """The piecewise constant with these values (cell, *shape) on the owned cells."""
    return domain.function(values[:, None])


def cell_means(domain: Domain, *terms: tuple[Expr, ufl.Measure]) -> fem.Function:
    """The piecewise constant with the means of a sum, each of whose terms has its own measure."""
    first_term, _ = terms[0]
    shape = first_term.ufl_shape
    space = fem.functionspace(domain.mesh, ("DG", 0, shape or None))
    # UFL drops a term that it knows to vanish, and would leave no form. A Constant prevents that.
    zero = fem.Constant(domain.mesh, np.zeros(shape))
    integrals = sum(assemble_array(forms.load(space, term + zero, dx)) for term, dx in terms)
    by_cell = np.reshape(integrals, (-1, *shape))[domain.cell_dofs(space)[:, 0]]
    return cellwise(domain, (by_cell.T / volumes(domain)).T)


def fill_cells(function: fem.Function, cells: NDArray | slice, values: NDArray) -> None:
    """Set the dofs of a discontinuous function from an array (cell, dof, *shape)."""
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells].ravel()
    function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(len(dofs), dofmap.bs)


def evaluated(
    expression: Expr, domain: Domain, space: fem.FunctionSpace, name: str
) -> fem.Function:
    """A UFL expression, interpolated into a space."""
    function = fem.Function(space, name=name)
    points = space.element.interpolation_points
    function.interpolate(compile_expression(expression, points, domain.comm))
    function.x.scatter_forward()
    return function
