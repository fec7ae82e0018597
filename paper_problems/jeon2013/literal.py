"""The errors of the method as described, in the norms that the tables name."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import SpatialCoordinate, dx, grad, pi

from meshes import Domain
from meshes.geometry import mapped_points
from paper_problems.jeon2013.example import TARGET_FLUX, lower_half, target, triangle_numbers
from paper_problems.jeon2013.solution import FluxSolution
from paper_problems.model.cell_functions import evaluated, fill_cells
from paper_problems.solvers.assembly import norm

#: The degree of the rule for the errors. It is exact for the square of a broken P2 field.
_DEGREE = 8


def literal_errors(
    solution: FluxSolution, cells: int, weight: float, reference: FluxSolution | None
) -> dict[str, float]:
    """The errors against a solution on a nested finer mesh, or else that of Example 6.1."""
    if reference is None:
        domain = solution.domain
        amplitude = fem.Constant(domain.mesh, 1 / (1 + 2 * pi**2 * weight))
        exact_state = target(SpatialCoordinate(domain.mesh)) * amplitude
        state_error = solution.state - exact_state
        control_error = solution.control - 2 * pi**2 * exact_state
    else:
        coarse = solution.domain
        domain = reference.domain
        state_error = _on_finer(solution.state, coarse, cells, domain) - reference.state
        control_error = _on_finer(solution.control, coarse, cells, domain) - reference.control
    measure = dx(domain.mesh, degree=_DEGREE)
    return {
        "L2": norm(state_error, measure),
        "H1": norm(grad(state_error), measure),
        "p": norm(control_error, measure),
        "flux": abs(solution.flux(lower_half) - TARGET_FLUX),
    }


def _on_finer(function: fem.Function, coarse: Domain, cells: int, fine: Domain) -> fem.Function:
    """The same broken P2 field on a nested finer mesh.

    That mesh was not made by refining the coarse one, so no transfer between them exists. Instead
    all ranks get each coarse triangle's polynomial, and evaluate it at their fine nodes.
    """
    space = fem.functionspace(coarse.mesh, ("DG", 2))
    nodes = space.element.interpolation_points
    values = evaluated(function, coarse, space, "broken").x.array[space.dofmap.list]
    owned = np.linalg.solve(_monomials(coarse, nodes), values[..., None])
    coefficients = np.zeros((2 * cells**2, *owned.shape[1:]))
    coefficients[triangle_numbers(coarse, cells)] = owned
    coefficients = coarse.comm.allreduce(coefficients)

    result = fem.Function(fem.functionspace(fine.mesh, ("DG", 2)))
    fine_values = _monomials(fine, nodes) @ coefficients[triangle_numbers(fine, cells)]
    fill_cells(result, slice(None), fine_values)
    return result


def _monomials(domain: Domain, nodes: NDArray) -> NDArray:
    """The monomials up to degree 2 at each cell's nodes, as an array (cell, node, monomial)."""
    x, y, _ = np.moveaxis(mapped_points(domain, slice(None), nodes), 2, 0)
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=2)
