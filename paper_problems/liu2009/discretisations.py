"""The two discretisations of the state-constrained problem, each as an `Obstacle`."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import common
from forms import liu2009 as forms
from forms.morley import Morley
from paper_problems.discrete.bounds import nodal_bounds
from paper_problems.discrete.discretisation import discretise
from paper_problems.liu2009.inequality import PREFIX
from paper_problems.model.control import FreeControl
from paper_problems.model.data import interpolated
from paper_problems.model.description import Description
from paper_problems.model.observation import only_target
from paper_problems.model.terms import Diffusion
from paper_problems.model.types import Datum
from paper_problems.optimise.inequality import Inequality
from paper_problems.optimise.obstacle import Obstacle
from paper_problems.optimise.optimality_system import OptimalitySystem
from paper_problems.solvers.assembly import Unknowns, assemble_array, integrate
from paper_problems.solvers.blocks import like

#: The keywords that `MorleyMethod` takes. Its equation is −Δy = u, with y = 0 on the boundary.
MORLEY_ACCEPTS = ("target", "control_target", "lower", "upper", "algorithm", "stopping")

#: The functions that a discretisation starts from, and leaves to a finer mesh.
type Guess = tuple[fem.Function, ...]


@dataclass(frozen=True)
class Fields:
    """`derivative` is a derivative whose jumps measure the error."""

    state: fem.Function
    control: fem.Function
    objective: float
    derivative: Expr


class MorleyMethod:
    """The paper's variational inequality (3.5).

    The bounds and the boundary condition hold at the vertices, and slopes stay free.
    """

    def __init__(
        self, description: Description[FreeControl], weight: float, guess: Guess | None
    ) -> None:
        description.equation.require_terms("morley", (Diffusion,))
        self.domain = domain = description.equation.domain
        self.morley = Morley(domain.mesh)
        nodes = self.morley.nodes
        self.unknowns = Unknowns(domain, nodes, self.morley.boundary_dofs(clamped=False))
        self._target = only_target("morley", description.observations)
        self._control_target = description.control.target
        self._weight = fem.Constant(domain.mesh, weight)

        is_vertex = np.isin(self.unknowns.owned, nodes.dofmap.list[:, :3])
        lower, upper = nodal_bounds(description.state_bounds, domain, self.unknowns)
        load = self.morley.vector(forms.plate_load(self.morley.space, *self._data()))
        start = self.unknowns.zeros()
        if guess is not None:
            start = self.unknowns.restrict(self.morley.interpolate(*guess).array_r)
        inequality = Inequality(
            self.matrix(forms.plate(self.morley.space, self._weight)),
            self.unknowns.restrict(load.array_r),
            np.where(is_vertex, lower, -np.inf),
            np.where(is_vertex, upper, np.inf),
            start,
        )
        stiffnesses = inequality.diagonal.array_r
        self.obstacle = Obstacle(inequality, 2, domain.num_vertices, self._areas(), stiffnesses)

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        free = self._free()
        return self.morley.matrix(form).createSubMatrix(free, free)

    def restricted_columns(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A matrix whose columns are `morley.space`, over the unknowns."""
        matrix = matrix.matMult(self.morley.prolongation)
        rows = PETSc.IS().createStride(matrix.local_size[0], matrix.owner_range[0], 1, matrix.comm)
        return matrix.createSubMatrix(rows, self._free())

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        """A P1 function, from values for the obstacle's unknowns."""
        nodal = self.unknowns.function(like(self.obstacle.inequality.load, values), name)
        linear = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        return interpolated(name, nodal, self.domain, linear)

    def state(self) -> fem.Function:
        nodal = self.unknowns.function(self.obstacle.inequality.unknowns, "state")
        return self.morley.function(nodal.x.petsc_vec, "state")

    def guess(self) -> Guess:
        return (self.state(),)

    def fields(self) -> Fields:
        state = self.state()
        constants = fem.functionspace(self.domain.mesh, ("DG", 0))
        control = interpolated("control", forms.control(state), self.domain, constants)
        if self._control_target is None:
            cost = forms.plate_cost(state, *self._data())
        else:  # the terms of that cost would cancel only up to O(h²), and might go negative
            control_cost = self._weight * self._control_target.squared_misfit(control)
            cost = 0.5 * (self._target.squared_misfit(state) + control_cost)
        derivative = ufl.sqrt(self._weight) * forms.hessian(state)
        return Fields(state, control, integrate(cost), derivative)

    def _data(self) -> tuple[Expr, Expr, Expr, ufl.Measure]:
        """The paper's y₀, u₀ and α, and the measure for them."""
        zero = fem.Constant(self.domain.mesh, 0.0)
        control_target = self._control_target.values if self._control_target else zero
        return self._target.values, control_target, self._weight, self._target.measure

    def _free(self) -> PETSc.IS:
        first, _ = self.morley.nodes.dofmap.index_map.local_range
        rows = (self.unknowns.owned + first).astype(PETSc.IntType)
        return PETSc.IS().createGeneral(rows, self.morley.prolongation.comm)

    def _areas(self) -> NDArray:
        """The integral of each vertex's hat function, and zero for the edges."""
        linear = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        areas = fem.Function(linear)
        areas.x.array[:] = assemble_array(ufl.TestFunction(linear) * ufl.dx)
        areas.x.scatter_forward()
        on_nodes = np.zeros(len(self.unknowns.numbers))
        on_nodes[self.morley.nodes.dofmap.list[:, :3]] = areas.x.array[linear.dofmap.list]
        return on_nodes[self.unknowns.owned]


class StateAndControl:
    """The optimality system of the shared P1 discretisation, with the bounds on its state.

    Args:
        control_target: The user's own datum. The description may have it at quadrature points only.
    """

    def __init__(
        self,
        description: Description[FreeControl],
        weight: float,
        guess: Guess | None,
        control_target: Datum,
    ) -> None:
        self.domain = domain = description.equation.domain
        self._p1 = discretise(description, PREFIX)
        self._unknowns = unknowns = self._p1.states.unknowns
        self._weight = weight
        self._control_target = control_target
        self._system = OptimalitySystem(self._p1.problem, weight)
        if guess is None:
            start = self._system.unknowns(unknowns.zeros(), unknowns.zeros())
        else:
            start = self._system.unknowns(*(unknowns.restrict(part.x.array) for part in guess))
        self.obstacle = Obstacle.of(self._system, start, domain.dim, domain.num_vertices)

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        """A P1 function, from values for the obstacle's unknowns."""
        on_state, _ = self._system.halves(like(self.obstacle.inequality.load, values))
        return self._unknowns.function(on_state, name)

    def guess(self) -> Guess:
        """The state, and the control's offset from its target."""
        state, offset = self._system.state_and_control(self.obstacle.inequality.unknowns)
        return self._p1.states.function(state), self._unknowns.function(offset, "offset")

    def fields(self) -> Fields:
        state, offset = self.guess()
        broken = fem.functionspace(self.domain.mesh, ("DG", 1))
        target = interpolated("control_target", self._control_target, self.domain, broken)
        control = fem.Function(broken, name="control")
        control.x.array[:] = target.x.array
        control.x.array[broken.dofmap.list] += offset.x.array[offset.function_space.dofmap.list]

        misfit = self._p1.squared_misfit(self._unknowns.restrict(state.x.array))
        objective = (misfit + self._weight * integrate(common.square(offset, ufl.dx))) / 2
        root = ufl.sqrt(fem.Constant(self.domain.mesh, self._weight))
        gradients = ufl.as_matrix([list(ufl.grad(state)), list(root * ufl.grad(offset))])
        return Fields(state, control, objective, gradients)
