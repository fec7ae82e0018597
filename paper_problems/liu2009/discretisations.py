"""The two discretisations of the state-constrained problem, each as an `Inequality`."""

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
from meshes import Domain
from paper_problems.core.shared_keywords import Bounds
from paper_problems.discrete.bounds import nodal_bounds
from paper_problems.discrete.misfits import Distance
from paper_problems.discrete.state import StateEquation
from paper_problems.liu2009.inequality import PREFIX
from paper_problems.model.data import interpolated
from paper_problems.model.types import Datum
from paper_problems.optimise.inequality import Inequality
from paper_problems.optimise.penalty import Penalised
from paper_problems.solvers.assembly import Unknowns, assemble_array, integrate
from paper_problems.solvers.blocks import diagonal_matrix, join, like, merged, scaled, split


@dataclass
class Data:
    target: Expr
    control_target: Expr
    weight: fem.Constant
    bounds: Bounds
    dx: ufl.Measure
    has_control_target: bool = False


@dataclass
class Fields:
    """`rough` is a derivative whose jumps measure the error."""

    state: fem.Function
    control: fem.Function
    objective: float
    rough: Expr


class MorleyMethod:
    """The paper's variational inequality (3.5).

    The bounds and the boundary condition hold at the vertices, and slopes stay free.
    """

    def __init__(self, domain: Domain, data: Data, guess: tuple[fem.Function, ...] | None) -> None:
        self.domain, self.data, self.morley = domain, data, Morley(domain.mesh)
        space, nodes = self.morley.space, self.morley.nodes
        self.unknowns = Unknowns(domain, nodes, self.morley.boundary_dofs(clamped=False))
        is_vertex = np.isin(self.unknowns.owned, nodes.dofmap.list[:, :3])
        lower, upper = nodal_bounds(data.bounds, domain, self.unknowns)
        load = forms.plate_load(space, data.target, data.control_target, data.weight, data.dx)
        self.inequality = Inequality(
            self.matrix(forms.plate(space, data.weight)),
            self.unknowns.restrict(self.morley.vector(load).array_r),
            np.where(is_vertex, lower, -np.inf),
            np.where(is_vertex, upper, np.inf),
            self.unknowns.zeros(),
        )
        if guess is not None:
            start = self.morley.interpolate(guess[0])
            self.inequality.unknowns = self.unknowns.restrict(start.array_r)

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        free = self._free()
        return self.morley.matrix(form).createSubMatrix(free, free)

    def restricted_columns(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A matrix whose columns are `morley.space`, over the unknowns."""
        matrix = matrix.matMult(self.morley.prolongation)
        rows = PETSc.IS().createStride(matrix.local_size[0], matrix.owner_range[0], 1, matrix.comm)
        return matrix.createSubMatrix(rows, self._free())

    def _free(self) -> PETSc.IS:
        first = self.morley.nodes.dofmap.index_map.local_range[0]
        rows = (self.unknowns.owned + first).astype(PETSc.IntType)
        return PETSc.IS().createGeneral(rows, self.morley.prolongation.comm)

    def areas(self) -> NDArray:
        """The integral of each vertex's hat function, and zero for the edges."""
        linear = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        areas = fem.Function(linear)
        areas.x.array[:] = assemble_array(ufl.TestFunction(linear) * ufl.dx)
        areas.x.scatter_forward()
        on_nodes = np.zeros(len(self.unknowns.numbers))
        on_nodes[self.morley.nodes.dofmap.list[:, :3]] = areas.x.array[linear.dofmap.list]
        return on_nodes[self.unknowns.owned]

    def stiffnesses(self) -> NDArray:
        return self.inequality.diagonal.array_r

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        nodal = self.unknowns.function(like(self.inequality.load, values), name)
        linear = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        return interpolated(name, nodal, self.domain, linear)

    def parts(self) -> tuple[fem.Function]:
        """What a finer mesh takes as its guess."""
        nodal = self.unknowns.function(self.inequality.unknowns, "state")
        return (self.morley.function(nodal.x.petsc_vec, "state"),)

    def fields(self) -> Fields:
        data, (state,) = self.data, self.parts()
        constants = fem.functionspace(self.domain.mesh, ("DG", 0))
        control = interpolated("control", forms.control(state), self.domain, constants)
        cost = forms.plate_cost(state, data.target, data.control_target, data.weight, data.dx)
        # With one, the terms of that cost cancel only up to O(h²), and may go negative.
        if data.has_control_target:
            effort = data.weight * common.square(control - data.control_target, data.dx)
            cost = 0.5 * (common.square(state - data.target, data.dx) + effort)
        return Fields(state, control, integrate(cost), ufl.sqrt(data.weight) * forms.hessian(state))


class LagrangeMethod:
    """P1 for the state y and for c = u − u₀, which is −1/α times the adjoint.

    With the state equation's matrix A and load f, and the misfit's matrix Q and load q:

    Q y + α A c = q − multiplier,    α A y − α M c = α f + α (u₀, w).
    """

    def __init__(
        self,
        states: StateEquation,
        data: Data,
        guess: tuple[fem.Function, ...] | None,
        target_measure: ufl.Measure,
        control_target: Datum,
    ) -> None:
        """`control_target` is the user's, since `data` may have it at quadrature points only."""
        self.domain, self.data, self._control_target = states.equation.domain, data, control_target
        self.unknowns = unknowns = states.unknowns
        alpha, self.distance = (
            float(data.weight.value),
            Distance(unknowns, data.target, target_measure),
        )
        mass, operator = unknowns.matrix(common.mass(unknowns.space)), scaled(alpha, states.matrix)
        load = states.load + unknowns.vector(
            common.load(unknowns.space, data.control_target, data.dx)
        )
        lower, upper = nodal_bounds(data.bounds, self.domain, unknowns)
        free, self.states, self._mass = np.full(len(lower), np.inf), states, mass
        self._areas = mass.getDiagonal().array_r * (self.domain.dim + 2) / 2
        self._bending = 2 * operator.getDiagonal().array_r ** 2 / (alpha * self._areas)
        start = [unknowns.zeros()] * 2
        if guess is not None:
            start = [unknowns.restrict(part.x.array) for part in guess]
        # PETSc's parallel Cholesky loses rows that store no diagonal, as outside a target region.
        observation = self.distance.matrix + diagonal_matrix(unknowns.zeros())
        self.inequality = Inequality(
            merged([[observation, operator], [operator, scaled(-alpha, mass)]]),
            join(self.distance.vector, alpha * load),
            np.concatenate([lower, -free]),
            np.concatenate([upper, free]),
            join(*start),
            join(mass.getDiagonal(), alpha * mass.getDiagonal()),
        )

    def by_multigrid(self) -> Penalised:
        """Solves for y and √α c, which have the same units."""
        multigrid, root = self.states.coupled(), float(self.data.weight.value) ** 0.5
        masses = multigrid.levels(self._mass)

        def solve(penalty: PETSc.Vec, load: PETSc.Vec, rtol: float) -> PETSc.Vec:
            first, second, weights = (self.unknowns.zeros() for _ in range(3))
            split(load, first, second)
            split(penalty, weights, 0 * weights)
            observations = multigrid.levels(self.distance.matrix + diagonal_matrix(weights))
            solver = multigrid.solver(observations, root, masses, PREFIX + "multigrid_")
            state, offset = solver(first, second / root, rtol)
            return join(state, offset / root)

        return solve

    def areas(self) -> NDArray:
        """The integral of each vertex's hat function, and zero for the second field."""
        return np.pad(self._areas, (0, len(self._areas)))

    def stiffnesses(self) -> NDArray:
        """About the diagonal of the fourth-order matrix that eliminating c would leave."""
        return np.pad(self._areas + self._bending, (0, len(self._areas)))

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        vector = self.unknowns.zeros()
        return self.unknowns.function(like(vector, values[: vector.local_size]), name)

    def parts(self) -> tuple[fem.Function, fem.Function]:
        """What a finer mesh takes as its guess."""
        unknowns, state, offset = self.unknowns, self.unknowns.zeros(), self.unknowns.zeros()
        split(self.inequality.unknowns, state, offset)
        return unknowns.function(state, "state", lifted=True), unknowns.function(offset, "offset")

    def fields(self) -> Fields:
        data, (state, offset) = self.data, self.parts()
        broken = fem.functionspace(self.domain.mesh, ("DG", 1))
        control = interpolated("control_target", self._control_target, self.domain, broken)
        control.x.array[broken.dofmap.list] += offset.x.array[offset.function_space.dofmap.list]
        control.name, effort = "control", integrate(data.weight * common.square(offset, ufl.dx))
        slopes = [ufl.grad(state), ufl.sqrt(data.weight) * ufl.grad(offset)]
        objective = (self.distance.squared_misfit(state) + effort) / 2
        return Fields(state, control, objective, ufl.as_matrix(list(map(list, slopes))))
