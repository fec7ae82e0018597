"""The projected gradient method of Section 4."""

from petsc4py import PETSc

from paper_problems.solvers.blocks import product
from paper_problems.solvers.bounded import BoundedProblem, Optimum


def solve_by_projected_gradient(
    problem: BoundedProblem, weight: float, tolerance: float, prefix: str
) -> Optimum:
    """u ← project(u − τ ∇J), with τ = 1/ν as long as that is stable, and halved when it is not."""
    limit = PETSc.Options(prefix).getInt("gradient_max_it", 2000)
    length = 1 / weight
    control = problem.clip(0 * problem.lumped)
    slope = problem.slope(control)
    for iteration in range(limit):
        fixed_point = problem.project(slope / -weight)
        if problem.is_solved(problem.norm(control - fixed_point), control, weight, tolerance):
            return Optimum(control, "projected-gradient", iteration, [], None)
        load = (1 - length * weight) * product(problem.mass, control) - length * slope
        step = problem.project(load) - control
        curvature, square = problem.curvature(step), step.dot(product(problem.mass, step))
        # The cost falls if the step is shorter than twice the inverse of its curvature.
        if length * (weight * square + step.dot(curvature)) > 1.9 * square:
            length /= 2
        else:
            control, slope = problem.clip(control + step), slope + curvature
        PETSc.garbage_cleanup(control.comm)
    failure = f"no convergence in {limit} iterations; a small weight needs a Newton method"
    return Optimum(control, "projected-gradient", limit, [], failure)
