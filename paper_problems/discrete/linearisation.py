"""A `Discretisation` whose equation depends on the state, as a `NonlinearProblem`.

Each part of the equation has the residual a(y, v) − L(v). All its derivatives are UFL's.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from forms import common as forms
from meshes.parallel import extrema
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.discrete.misfits import IntegralMisfit, summed
from paper_problems.discrete.validity import Validity, require_fixed_level
from paper_problems.model.coefficients import size_without
from paper_problems.model.comparisons import HUGE
from paper_problems.model.kinks import Kinks
from paper_problems.model.observation import Observation, Target
from paper_problems.model.state import state_in
from paper_problems.optimise import thresholds
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.nonlinear.problem import Linearisation, OutsideDomain
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import product
from paper_problems.solvers.elliptic import EllipticOperator

#: Upwinding and obtuse cells let a response undershoot by less than this share of its height.
UNDERSHOOT = 0.5


class NonlinearDiscretisation:
    """All methods are collective, and leave their state in the equation's coefficients."""

    def __init__(self, p1: Discretisation[Any], kinks: Kinks) -> None:
        self.has_kinks = bool(kinks.keys)
        self.may_jump = bool(kinks.comparisons)
        self._comparisons = list(dict.fromkeys(kinks.comparisons))
        self._width = kinks.width
        self._p1 = p1
        self._states = states = p1.states
        assert states.equation.state is not None
        self._state = states.equation.state
        self._validity = Validity(states.equation)
        self._residuals = [
            (part.keyword, form)
            for part in states.equation.parts()
            for form in (
                *(ufl.action(form, self._state) for form in part.bilinear(states.space)),
                *(-form for form in part.linear(states.space)),
            )
        ]
        self._derivatives = [
            (key, derivative)
            for key, form in self._residuals
            if (derivative := self._derivative(form, ufl.TrialFunction(states.space))) is not None
        ]

    @property
    def controls(self) -> ControlSet:
        return self._p1.controls.admissible

    @property
    def state_bounds(self) -> tuple[NDArray, NDArray] | None:
        return self._p1.nodal_state_bounds

    @property
    def width(self) -> float:
        return float(self._width.value)

    @width.setter
    def width(self, width: float) -> None:
        self._width.value = width

    @property
    def is_affine(self) -> bool:
        """Whether the problem is linear after all, as for the source 1 − state."""
        return not self._curvatures

    def assume(self, state: PETSc.Vec) -> None:
        """Have the equation's coefficients hold at this state."""
        self._states.unknowns.assign(self._state, state, lifted=True)

    def anchor(self, state: PETSc.Vec | NDArray | float) -> None:
        """It may also be given by its local dofs, or as one level."""
        if isinstance(state, PETSc.Vec):
            self._states.unknowns.assign(self._validity.anchor, state, lifted=True)
        else:
            self._validity.anchor.x.array[:] = state

    def squared_misfit(self, state: PETSc.Vec) -> float:
        self.assume(state)
        return self._p1.squared_misfit(state)

    def residual(self, state: PETSc.Vec, control: PETSc.Vec) -> PETSc.Vec:
        return self.without_control(state) - product(self._p1.controls.coupling, control)

    def operator(self, state: PETSc.Vec) -> EllipticOperator:
        return self._states.operator_of(self.derivative(state))

    def derivative(self, state: PETSc.Vec) -> PETSc.Mat:
        self.assume(state)
        matrix = self._states.matrix_of([form for _, form in self._derivatives])
        if not _is_finite(matrix):
            raise OutsideDomain(f"{self._without_derivative()} has no derivative by the state")
        if self._states.equation.capacity is None:
            require_fixed_level(matrix)
        return matrix

    def spans_jump(self, state: PETSc.Vec) -> bool:
        return any(map(all, self.sides_taken(state)))

    def sides_taken(self, state: PETSc.Vec) -> list[list[bool]]:
        """For each place where F may jump, whether the state has values on either side."""
        self.assume(state)
        return [[integrate(side) != 0 for side in sides] for sides in self._sides]

    def variation(self, state: PETSc.Vec, is_counted: PETSc.Vec) -> float:
        states = self._states
        dofs = states.equation.domain.cell_dofs(states.space)
        is_near = states.unknowns.function(is_counted, "counted").x.array[dofs].any(axis=1)
        changes = np.ptp(states.function(state).x.array[dofs[is_near]], axis=1)
        total, count = states.unknowns.comm.allreduce(np.array([changes.sum(), len(changes)]))
        return float(total / (count or 1))

    def is_stable(self, state: PETSc.Vec) -> bool:
        """A stable body gets warmer everywhere if it is heated everywhere."""
        states = self._states
        response = self.operator(state)(states.uniform_heating(), rtol=thresholds.SCALE_TOLERANCE)
        low, high = extrema(states.unknowns.comm, response.array_r)
        return low >= -UNDERSHOOT * max(high, 0)

    def reached_instead(self, state: PETSc.Vec) -> None:
        """Without a time, any solution counts."""

    def linearised(self, state: PETSc.Vec) -> Linearisation:
        derivative = self.operator(state)
        pairs = zip(self._p1.observations, self._p1.misfits, strict=True)
        misfits = [misfit for observation, misfit in pairs if self.is_linear(observation)]
        misfits += [IntegralMisfit(self._states.unknowns, each) for each in self.linearised_targets]
        misfit_matrix, misfit_vector = summed(0 * state, misfits)
        problem = LinearQuadraticProblem(
            operator=derivative,
            origin=state,
            load=-self.without_control(state),
            coupling=self._p1.controls.coupling,
            misfit_matrix=misfit_matrix,
            misfit_vector=misfit_vector,
            controls=self.controls,
            state_bounds=self.state_bounds,
        )
        return Linearisation(state, problem, self.squared_misfit(state))

    def curvature(self, state: PETSc.Vec, adjoint: PETSc.Vec) -> PETSc.Mat | None:
        if self.is_affine:
            return None
        states = self._states
        self.assume(state)
        states.unknowns.assign(self._adjoint, states.without_steered(adjoint))
        matrix = states.unknowns.matrix([self._pattern, *self._curvatures])
        return matrix if _is_finite(matrix) else None

    def is_linear(self, observation: Observation) -> bool:
        return all(observation is not target for target in self._nonlinear_targets)

    @cached_property
    def linearised_targets(self) -> list[Target]:
        """What stands in for the other observations, at the state that the coefficients have."""
        return [target.linearised(self._state) for target in self._nonlinear_targets]

    def without_control(self, state: PETSc.Vec) -> PETSc.Vec:
        """F(y). Unlike a product with a matrix, its rounding creates no heat."""
        states = self._states
        self.assume(state)
        total = 0 * state
        for key, form in self._residuals:
            part = states.unknowns.vector(form)
            if not part.norm() < HUGE:
                raise OutsideDomain(f"{key} is NaN or infinite")
            total += part
        self._validity.check()
        if states.is_steered is None:
            return total
        return states.without_steered(total) + states.steering * state

    def _without_derivative(self) -> str:
        """The keyword whose derivative is not finite. A product shows that without a matrix."""
        unknowns = self._states.unknowns
        ones = unknowns.function(unknowns.zeros() + 1, "ones")
        sizes = {key: unknowns.vector(ufl.action(form, ones)) for key, form in self._derivatives}
        return next((key for key in sizes if not sizes[key].norm() < HUGE), "a coefficient")

    def _derivative(self, form: ufl.Form, direction: ufl.Argument) -> ufl.Form | None:
        if state_in(form) is None:
            return None
        derivative = expand_derivatives(ufl.derivative(form, self._state, direction))
        return None if derivative.empty() else derivative

    @cached_property
    def _sides(self) -> list[list[ufl.Form]]:
        at_vertices = ufl.dx(self._states.space.mesh, degree=1, scheme="vertex")
        return [
            [size_without(side, at_vertices) for side in (comparison, ufl.Not(comparison))]
            for comparison in self._comparisons
        ]

    @cached_property
    def _pattern(self) -> ufl.Form:
        """A matrix gets the pattern of its first form, and the others may lie on facets only."""
        space = self._states.space
        return forms.mass(space, fem.Constant(space.mesh, 0.0))

    @cached_property
    def _adjoint(self) -> fem.Function:
        return fem.Function(self._states.space, name="adjoint")

    @cached_property
    def _curvatures(self) -> list[ufl.Form]:
        """The forms of the Lagrangian's second derivative, but for the Gauss-Newton part."""
        test = ufl.TestFunction(self._states.space)
        paired = [-ufl.replace(form, {test: self._adjoint}) for _, form in self._derivatives]
        of_equation = list(filter(None, (self._derivative(form, test) for form in paired)))
        return of_equation + [target.curvature(self._state) for target in self._nonlinear_targets]

    @cached_property
    def _nonlinear_targets(self) -> list[Target]:
        """A flux is not linear in the state if the diffusion depends on that."""
        trial = ufl.TrialFunction(self._states.space)
        targets = (each for each in self._p1.observations if isinstance(each, Target))
        return [each for each in targets if each.seen and state_in(each.seen(trial)) is not None]


def _is_finite(matrix: PETSc.Mat) -> bool:
    return bool(np.isfinite(matrix.norm()))
