"""Look for a way down from a point where the optimality conditions hold.

Steps from a symmetric start stay symmetric, and so can end on a saddle, as between two like heaters
of which one alone would do better. With the response S = A⁻¹B and the equation's curvature K, only
SᵀK S can make the reduced Hessian negative. Its strongest modes lie in a small Krylov space.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg

from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.problem import Start
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum, state_range
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.rounding import ASSEMBLY_ROUNDING, with_random_signs


def beside_saddle(
    problem: LinearQuadraticProblem, curvature: PETSc.Mat, optimum: Optimum, weight: float
) -> Start | None:
    """A start some way off in a direction of negative curvature, if there is one. Collective."""
    directions, responses = _krylov_space(problem, curvature, optimum.control)
    if not directions:
        return None
    controls = problem.controls
    of_equation = _gram(responses, [product(curvature, each) for each in responses])
    of_control = _gram(directions, [product(controls.mass, each) for each in directions])
    of_misfit = _gram(responses, [product(problem.misfit_matrix, each) for each in responses])
    hessian = of_equation + weight * of_control + of_misfit
    if optimum.multiplier is not None:
        in_contact = like(optimum.state, optimum.multiplier.array_r != 0)
        holding = _gram(responses, [in_contact * each for each in responses])
        strength = thresholds.HOLDING_CONTACT * linalg.norm(of_equation)
        hessian += strength * holding / (linalg.norm(holding) or 1)
    values, vectors = linalg.eigh(hessian)
    shares = vectors[:, 0]
    errors = thresholds.SADDLE_SHARE * abs(shares @ of_equation @ shares)
    if values[0] >= -max(errors, ASSEMBLY_ROUNDING * abs(values).max()):
        return None
    state_change = _combined(responses, shares)
    length = thresholds.SADDLE_MOVE * (state_range(optimum.state) or 1)
    length /= state_change.norm(PETSc.NormType.INFINITY)
    control = controls.clip(optimum.control + length * _combined(directions, shares))
    return Start(optimum.state + problem.response(control - optimum.control), control)


def _krylov_space(
    problem: LinearQuadraticProblem, curvature: PETSc.Mat, control: PETSc.Vec
) -> tuple[list[PETSc.Vec], list[PETSc.Vec]]:
    """Orthonormal changes of the controls that are free, and the state's response to each."""
    controls = problem.controls
    is_free = controls.constant(controls.is_free(control))
    rtol = thresholds.SCALE_TOLERANCE
    directions: list[PETSc.Vec] = []
    responses: list[PETSc.Vec] = []
    # Random signs alone could be symmetric, if there are only a few amplitudes.
    sizes = np.random.default_rng(0).uniform(1, 2, is_free.local_size)
    direction = with_random_signs(is_free * like(is_free, sizes))
    for _ in range(thresholds.SADDLE_MODES):
        size = controls.norm(direction)
        for earlier in directions:
            direction -= direction.dot(earlier * controls.lumped) * earlier
        if not controls.norm(direction) > thresholds.NEW_MODE * size:
            break
        directions.append(direction / controls.norm(direction))
        responses.append(problem.response(directions[-1], rtol))
        adjoint = problem.operator(product(curvature, responses[-1]), transpose=True, rtol=rtol)
        direction = is_free * problem.on_control(adjoint) / controls.lumped
    return directions, responses


def _gram(vectors: list[PETSc.Vec], images: list[PETSc.Vec]) -> NDArray:
    return np.array([image.mDot(vectors) for image in images])


def _combined(vectors: list[PETSc.Vec], shares: NDArray) -> PETSc.Vec:
    combination = like(vectors[0], 0)
    combination.maxpy(shares, vectors)
    return combination
