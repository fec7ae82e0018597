"""The two discretisations of the state-constrained problem, each as an `Inequality`."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import liu2009 as forms
from forms.morley import Morley
from meshes import Domain
from paper_problems.bounds import nodal_bounds
from paper_problems.data import Datum, interpolated
from paper_problems.liu2009.inequality import Inequality
from paper_problems.solvers.assembly import Unknowns, assemble_array
from paper_problems.solvers.blocks import join, merged, scaled, split


@dataclass
class Data:
    target: Expr
    control_target: Expr
    weight: fem.Constant
    lower: Datum
    upper: Datum
    dx: ufl.Measure


@dataclass
class Fields:
    """`rough` is a derivative whose jumps measure the error."""

    state: fem.Function
    control: fem.Function
    cost: ufl.Form
    rough: Expr


class MorleyMethod:
    """(3.5). The bounds and the boundary condition hold at the vertices, and slopes stay free."""

    def __init__(self, domain: Domain, data: Data, guess: tuple[fem.Function, ...] | None) -> None:
        self.domain, self.data, self.morley = domain, data, Morley(domain.mesh)
        space, nodes = self.morley.space, self.morley.nodes
        self.unknowns = Unknowns(domain, nodes, self.morley.boundary_dofs(clamped=False))
        is_vertex = np.isin(self.unknowns.owned, nodes.dofmap.list[:, :3])
        lower, upper = nodal_bounds(data.lower, data.upper, domain, self.unknowns)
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

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        nodal = self.unknowns.function(self.inequality.like_load(values), name)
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
        return Fields(state, control, cost, ufl.sqrt(data.weight) * forms.hessian(state))


class LagrangeMethod:
    """P1 for the state y and for c = u − u₀, which is −1/α times the adjoint:

    M y + α K c = (y₀, w) − multiplier,    α K y − α M c = α (u₀, w).
    """

    def __init__(
        self,
        domain: Domain,
        data: Data,
        guess: tuple[fem.Function, ...] | None,
        control_target: Datum,
    ) -> None:
        """`control_target` is the user's, since `data` may have it at quadrature points only."""
        self.domain, self.data, self._control_target = domain, data, control_target
        self.unknowns = unknowns = Unknowns.interior(domain)
        space, alpha = unknowns.space, data.weight
        mass, stiffness = unknowns.matrices([forms.mass(space), alpha * forms.stiffness(space)])
        loads = (data.target, alpha * data.control_target)
        lower, upper = nodal_bounds(data.lower, data.upper, domain, unknowns)
        free = np.full(len(lower), np.inf)
        start = [unknowns.zeros()] * 2
        if guess is not None:
            start = [unknowns.restrict(part.x.array) for part in guess]
        self.inequality = Inequality(
            merged([[mass, stiffness], [stiffness, scaled(-float(alpha.value), mass)]]),
            join(*(unknowns.vector(forms.load(space, datum, data.dx)) for datum in loads)),
            np.concatenate([lower, -free]),
            np.concatenate([upper, free]),
            join(*start),
        )

    def at_vertices(self, values: NDArray, name: str) -> fem.Function:
        vector = self.unknowns.zeros()
        vector.array[:] = values[: vector.local_size]
        return self.unknowns.function(vector, name)

    def parts(self) -> tuple[fem.Function, fem.Function]:
        state, offset = self.unknowns.zeros(), self.unknowns.zeros()
        split(self.inequality.unknowns, state, offset)
        return self.unknowns.function(state, "state"), self.unknowns.function(offset, "offset")

    def fields(self) -> Fields:
        data, (state, offset) = self.data, self.parts()
        broken = fem.functionspace(self.domain.mesh, ("DG", 1))
        control = interpolated("control", offset, self.domain, broken)
        wanted = interpolated("control_target", self._control_target, self.domain, broken)
        control.x.array[:] += wanted.x.array
        cost = forms.cost(state, offset, data.target, 0, data.weight, data.dx)
        slopes = [ufl.grad(state), ufl.sqrt(data.weight) * ufl.grad(offset)]
        return Fields(state, control, cost, ufl.as_matrix(list(map(list, slopes))))
