"""The projected gradient method of Section 4."""

from petsc4py import PETSc

from paper_problems.optimise.problem import BoundedProblem, Optimum
from paper_problems.solvers.blocks import product


def solve_by_projected_gradient(
    problem: BoundedProblem, weight: float, tolerance: float, prefix: str
) -> Optimum:
    """u ← project(u − τ ∇J), with τ = 1/ν as long as that is stable, and halved when it is not."""
    limit = PETSc.Options(prefix).getInt("gradient_max_it", 2000)
    controls, length = problem.controls, 1 / weight
    control = controls.clip(controls.constant(0))
    slope, iteration, failure = problem.slope(control), 0, None
    while not controls.is_optimal(control, controls.project(slope / -weight), tolerance):
        if iteration == limit:
            failure = f"no convergence in {limit} iterations; a small weight needs a Newton method"
            break
        iteration += 1
        load = (1 - length * weight) * product(controls.mass, control) - length * slope
        step = controls.project(load) - control
        curvature, square = problem.curvature(step), controls.square(step)
        # The cost falls if the step is shorter than twice the inverse of its curvature.
        if length * (weight * square + step.dot(curvature)) > 1.9 * square:
            length /= 2
        else:
            control, slope = controls.clip(control + step), slope + curvature
        PETSc.garbage_cleanup(control.comm)
    state, adjoint = problem.state_and_adjoint(control)
    return Optimum(control, state, adjoint, "projected-gradient", iteration, [], failure)
