"""The projected gradient method of Section 4."""

from petsc4py import PETSc

from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.solvers.blocks import product

#: The default of the option `gradient_max_it`.
_MAX_ITERATIONS = 2000
#: The cost falls if the step length times the curvature along the step stays below 2.
_STABLE = 1.9


def solve_by_projected_gradient(
    problem: LinearQuadraticProblem, weight: float, tolerance: float, prefix: str
) -> Optimum:
    """u ← project(u − τ ∇J), with τ = 1/ν as long as that is stable, and halved when it is not."""
    problem.require_projectable()
    limit = PETSc.Options(prefix).getInt("gradient_max_it", _MAX_ITERATIONS)
    controls = problem.controls
    control = controls.clip(controls.constant(0))
    gradient = problem.gradient(control)
    length = 1 / weight
    iteration = 0
    failure = None
    while not controls.is_optimal(control, controls.project(gradient / -weight), tolerance):
        if iteration == limit:
            failure = f"no convergence in {limit} iterations; a small weight needs a Newton method"
            break
        iteration += 1
        load = (1 - length * weight) * product(controls.mass, control) - length * gradient
        step = controls.project(load) - control
        action = problem.hessian_action(step)
        square = controls.square(step)
        if length * (weight * square + step.dot(action)) > _STABLE * square:
            length /= 2
        else:
            control = controls.clip(control + step)
            gradient = gradient + action
        PETSc.garbage_cleanup(control.comm)
    state = problem.state(control)
    adjoint = problem.adjoint(state)
    return Optimum(control, state, adjoint, "projected-gradient", iteration, [], failure)
