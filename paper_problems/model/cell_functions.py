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
    return cellwise(domain, mean_values(domain, *terms))


def mean_values(domain: Domain, *terms: tuple[Expr, ufl.Measure]) -> NDArray:
    """Those means as an array (owned cell, *shape)."""
    return (cell_integrals(domain, *terms).T / volumes(domain)).T


def cell_integrals(domain: Domain, *terms: tuple[Expr, ufl.Measure]) -> NDArray:
    """The integrals of such a sum over each owned cell, or over its facets in the measure."""
    first_term, _ = terms[0]
    shape = first_term.ufl_shape
    space = fem.functionspace(domain.mesh, ("DG", 0, shape or None))
    # UFL drops a term that it knows to vanish, and would leave no form. A Constant prevents that.
    zero = fem.Constant(domain.mesh, np.zeros(shape))
    integrals = sum(assemble_array(forms.load(space, term + zero, dx)) for term, dx in terms)
    return np.reshape(integrals, (-1, *shape))[domain.cell_dofs(space)[:, 0]]


def linear_in_cells(domain: Domain, vector: Expr, dx: ufl.Measure) -> fem.Function:
    """The L² projection of a vector field onto those that are linear on each cell."""
    dim = domain.dim
    space = fem.functionspace(domain.mesh, ("DG", 1, (dim,)))
    integrals = assemble_array(forms.load(space, vector, dx)).reshape(-1, dim)
    moments = integrals[domain.cell_dofs(space)]
    # A cell's mass matrix has the inverse ((n + 2) I − 11ᵀ) (n + 1) / volume.
    combined = (dim + 2) * moments - moments.sum(axis=1, keepdims=True)
    return domain.function(combined * (dim + 1) / volumes(domain)[:, None, None])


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
