"""A preconditioner for amplitudes in time: the exact step of a `ReducedModel`.

Riccati's recursion goes back through the steps. It carries the cost of all later steps, as a matrix
of the state, and finds each step's best amplitudes as a feedback of the state at its start. So its
work grows with the number of steps, where a dense Hessian's would grow with the cube.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise.interior.dense_system import DownhillInverse
from paper_problems.optimise.interior.reduced_model import ReducedModel
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import like
from paper_problems.solvers.space_time import by_time, flattened


class _Step(NamedTuple):
    """The state at its end is `transition` times its amplitudes and the state at its start."""

    transition: NDArray
    inverse: DownhillInverse
    feedback: NDArray


class Riccati:
    """Rank 0 owns the amplitudes, and so does the recursion. All methods are collective."""

    name = "riccati"

    def __init__(self, problem: LinearQuadraticProblem) -> None:
        self._model = ReducedModel(problem)
        self._lumped = problem.controls.lumped
        self._steps: list[_Step] = []

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        model = self._model
        count = model.count
        own_costs = by_time(weight * self._lumped + on_control, model.steps)
        later = np.zeros((model.size, model.size))
        self._steps = []
        for curvature, response, own_cost in zip(
            model.curvatures(on_state), model.responses[::-1], own_costs[::-1], strict=True
        ):
            if len(own_cost) == 0:
                continue
            transition = response[-model.size :]
            cost = curvature + transition.T @ later @ transition
            cost[:count, :count] += np.diag(own_cost)
            inverse = DownhillInverse(cost[:count, :count])
            feedback = -inverse(cost[:count, count:])
            # In this form, an error of the feedback cannot make the cost negative.
            inputs = np.vstack([feedback, np.eye(model.size)])
            later = inputs.T @ (cost + cost.T) @ inputs / 2
            self._steps.append(_Step(transition, inverse, feedback))
        self._steps.reverse()

    def __call__(self, load: PETSc.Vec) -> PETSc.Vec:
        count = self._model.count
        rows = by_time(load, self._model.steps)
        on_state = np.zeros(self._model.size)
        for step, row in zip(self._steps[::-1], rows[::-1], strict=False):
            on_inputs = on_state @ step.transition
            row += on_inputs[:count]
            on_state = on_inputs[count:] + row @ step.feedback
        state = np.zeros(self._model.size)
        for step, row in zip(self._steps, rows, strict=False):
            row[:] = step.inverse(row) + step.feedback @ state
            state = step.transition @ np.concatenate([row, state])
        return like(load, flattened(rows))
