"""The errors of the method as described, in the norms that the tables name."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import SpatialCoordinate, dx, grad, pi

from meshes import Domain
from meshes.geometry import mapped_points
from paper_problems.jeon2013.example import lower_half, target, triangle_numbers
from paper_problems.jeon2013.solution import FluxSolution
from paper_problems.model.data import evaluated, fill_cells
from paper_problems.solvers.assembly import norm


def literal_errors(
    solution: FluxSolution, cells: int, weight: float, reference: FluxSolution | None
) -> dict[str, float]:
    """Against a solution on a nested finer mesh, or else that of Example 6.1."""
    if reference is None:
        domain = solution.domain
        share = fem.Constant(domain.mesh, 1 / (1 + 2 * pi**2 * weight))
        exact = target(SpatialCoordinate(domain.mesh)) * share
        state, control = solution.state - exact, solution.control - 2 * pi**2 * exact
    else:
        domain = reference.domain
        state = _on_finer(solution.state, solution.domain, cells, domain) - reference.state
        control = _on_finer(solution.control, solution.domain, cells, domain) - reference.control
    measure = dx(domain.mesh, degree=8)
    errors = {"L2": state, "H1": grad(state), "p": control}
    norms = {key: norm(error, measure) for key, error in errors.items()}
    return norms | {"flux": abs(solution.flux(lower_half) + 4)}


def _on_finer(function: fem.Function, coarse: Domain, cells: int, fine: Domain) -> fem.Function:
    """The fine mesh is no refinement by bisection, so go through each triangle's polynomial."""
    broken = evaluated(function, coarse, fem.functionspace(coarse.mesh, ("DG", 2)), "broken")
    nodes = broken.function_space.element.interpolation_points

    def monomials(domain: Domain) -> NDArray:
        x, y, _ = np.moveaxis(mapped_points(domain, slice(None), nodes), 2, 0)
        return np.stack([x**0, x, y, x * x, x * y, y * y], axis=2)

    values = broken.x.array[broken.function_space.dofmap.list]
    table = np.zeros((2 * cells**2, 6, 1))
    table[triangle_numbers(coarse, cells)] = np.linalg.solve(monomials(coarse), values[..., None])
    result = fem.Function(fem.functionspace(fine.mesh, ("DG", 2)))
    coefficients = coarse.comm.allreduce(table)[triangle_numbers(fine, cells)]
    fill_cells(result, slice(None), monomials(fine) @ coefficients)
    return result
