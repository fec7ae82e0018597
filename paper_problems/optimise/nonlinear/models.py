"""The linear-quadratic problems that may give an outer step, in the order in which to try them.

The Lagrangian's second derivative makes the last steps converge quadratically. But it need only be
positive where no bound holds the optimum, and an optimiser needs it so everywhere. Where that
fails, a convex problem finds the bounds that are active, and the exact one then keeps those.
"""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paper_problems.optimise.nonlinear.problem import Linearisation
from paper_problems.optimise.problem import Optimum
from paper_problems.solvers.assembly import rows_of
from paper_problems.solvers.blocks import diagonal_matrix, like


class Kind(Enum):
    EXACT = auto()
    HELD = auto()  # exact, with the controls that rest on a bound held there
    CONVEX = auto()


class Model(NamedTuple):
    kind: Kind
    linearisation: Linearisation


def models(
    linearisation: Linearisation,
    curvature: PETSc.Mat | None,
    latest: Kind | None,
    reached: Optimum | None,
) -> Iterator[Model]:
    """Each is made only once those before it have given no step.

    Args:
        latest: The kind that gave the latest step, if that had a curvature.
        reached: Its optimum, if the step went all the way there.
    """
    if curvature is None:
        yield Model(Kind.CONVEX, linearisation)
        return
    if latest is not Kind.HELD:
        exact = linearisation.curved(curvature + _on_contact(curvature, reached))
        held = None if reached is None else _held(exact, reached.control)
        if held is None or latest is not Kind.CONVEX:
            yield Model(Kind.EXACT, exact)
        if held is not None:
            yield Model(Kind.HELD, held)
    lumped = curvature.getRowSum()
    convex_part = diagonal_matrix(like(lumped, np.maximum(lumped.array_r, 0)))
    yield Model(Kind.CONVEX, linearisation.curved(convex_part))


def _on_contact(curvature: PETSc.Mat, reached: Optimum | None) -> PETSc.Mat:
    """A diagonal that outweighs the curvature where the state rests on a bound.

    That changes no step which leaves the state there.
    """
    diagonal = like(curvature.createVecLeft(), 0)
    if reached is not None and reached.multiplier is not None:
        sizes = abs(rows_of(curvature)).sum(axis=1)
        diagonal.array[:] = sizes * (reached.multiplier.array_r != 0)
    return diagonal_matrix(diagonal)


def _held(linearisation: Linearisation, control: PETSc.Vec) -> Linearisation | None:
    """None unless some of the control is free, and some is not."""
    controls = linearisation.problem.controls
    is_free = controls.is_free(control)
    if like(control, is_free).sum() in (0, control.size):
        return None
    lower = np.where(is_free, controls.lower, control.array_r)
    upper = np.where(is_free, controls.upper, control.array_r)
    problem = replace(linearisation.problem, controls=replace(controls, lower=lower, upper=upper))
    return replace(linearisation, problem=problem)
