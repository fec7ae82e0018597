"""A control's unknowns and matrices: its term in the state equation, its norm and its bounds."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain
from meshes.parallel import multiplicity
from paper_problems.discrete.bounds import nodal_bounds
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import InputError
from paper_problems.model.cell_functions import fill_cells
from paper_problems.model.clock import clock_in, following
from paper_problems.model.control import Control, FreeControl
from paper_problems.model.places import cell_measure, facet_measure
from paper_problems.model.upwinding import Upwinding, upwind_test
from paper_problems.optimise.controls import Clipping, ControlSet
from paper_problems.solvers.assembly import (
    Unknowns,
    assemble_array,
    boundary_dofs,
    from_entries,
    integrate,
)
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import MASS, LinearSolver
from paper_problems.solvers.symmetry import symmetric_part

_ELEMENTS = {"P0": ("DG", 0), "P1": ("Lagrange", 1), "broken P1": ("DG", 1)}


class ControlSpace:
    """A `Control` for a state with these unknowns. Its own dofs are unknowns only where it acts.

    Args:
        upwinding: That of the state's equation.

    Attributes:
        description: The `control` itself.
        measure: That of the cells or facets where it acts.
    """

    def __init__(
        self,
        control: Control,
        domain: Domain,
        states: Unknowns,
        prefix: str,
        upwinding: Upwinding | None = None,
    ) -> None:
        self.domain = domain
        self.cells = control.cells
        self.facets = control.facets
        self.description = control
        self._states = states
        self._prefix = prefix
        self._upwinding = upwinding if control.facets is None else None
        space = fem.functionspace(domain.mesh, _ELEMENTS[control.element])
        if control.facets is None:
            self.measure = cell_measure(domain, control.cells)
            dofs = space.dofmap.list[control.cells]
        else:
            self.measure = facet_measure(domain, control.facets)
            dofs = boundary_dofs(domain, space, control.facets)
        self.unknowns = self._numbered(space, multiplicity(space.dofmap.index_map, dofs) > 0)

    @cached_property
    def coupling(self) -> PETSc.Mat:
        """B, the matrix of (u, v) in the state equation."""
        return self.assemble_coupling()

    def assemble_coupling(self) -> PETSc.Mat:
        return self._states.matrix(self.pairing, self.unknowns)

    @cached_property
    def pairing(self) -> ufl.Form:
        test = upwind_test(self._states.space, self._upwinding)
        return ufl.inner(ufl.TrialFunction(self.unknowns.space), test) * self.measure

    @cached_property
    def admissible(self) -> ControlSet:
        """The controls within the bounds, with their L² product."""
        control = self.description
        unknowns = self.unknowns
        lower, upper = self.bounds()
        by_cell = None
        if control.element != "P1":
            by_cell = np.searchsorted(unknowns.owned, unknowns.space.dofmap.list[self.cells])
        # For a P0 control, clipping is the projection.
        is_clipped = control.is_clipped and control.element != "P0"
        return ControlSet(
            self._mass,
            lower,
            upper,
            by_cell,
            self._clipping(self._mass) if is_clipped else None,
            target=self.target() if control.target or unknowns.lift is not None else None,
            sparsity=control.sparsity * self._sizes[unknowns.owned] if control.sparsity else None,
        )

    def bounds(self) -> tuple[NDArray, NDArray]:
        return nodal_bounds(self.description.bounds, self.domain, self.unknowns, self.cells)

    def target(self) -> PETSc.Vec:
        """The unknowns of the cheapest control."""
        linear, lifted = self._target_forms
        return self.represented(self.unknowns.vector(linear) - self.unknowns.vector(lifted))

    def squared_distance(self, control: PETSc.Vec) -> float:
        """The squared L² distance from its target, which need not lie in this space."""
        function, square = self._distance
        self.unknowns.assign(function, control, lifted=True)
        return integrate(square)

    def absolute_sum(self, control: PETSc.Vec) -> float:
        """Its L¹ norm by the rule of its nodes, which gives the optimum exact zeros there."""
        values = self.unknowns.function(control, "control", lifted=True).x.array
        return self.domain.comm.allreduce(float(self._sizes @ np.abs(values[: len(self._sizes)])))

    def represented(self, load: PETSc.Vec) -> PETSc.Vec:
        """M⁻¹ load: the control whose L² products with the basis are this load."""
        return LinearSolver(self._mass, self._prefix + "mass_", MASS)(load)

    def load(self, state_load: PETSc.Vec) -> PETSc.Vec:
        """The state equation's load where the control's unknowns are zero."""
        return state_load

    def function(self, control: PETSc.Vec, *, lifted: bool = False) -> fem.Function:
        """Zero where it does not act, so that it may jump at the edge of its region."""
        domain = self.domain
        function = self.unknowns.function(control, "control", lifted=lifted)
        is_everywhere = domain.comm.allreduce(len(self.cells)) == domain.num_cells
        if self.description.element != "P1" or self.facets is not None or is_everywhere:
            return function
        broken = fem.Function(self._broken_space, name="control")
        dofs = self.unknowns.space.dofmap.list[self.cells]
        fill_cells(broken, self.cells, function.x.array[dofs])
        broken.x.scatter_forward()
        return broken

    def _numbered(self, space: fem.FunctionSpace, acts: NDArray) -> Unknowns:
        return Unknowns(self.domain, space, np.flatnonzero(~acts))

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self.unknowns.matrix(forms.mass(self.unknowns.space, 1, self.measure))

    @cached_property
    def _sizes(self) -> NDArray:
        """The integral of each owned basis function, where the control acts."""
        space = self.unknowns.space
        integrals = assemble_array(ufl.TestFunction(space) * self.measure)
        return integrals[: space.dofmap.index_map.size_local]

    @cached_property
    def _broken_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.domain.mesh, ("DG", 1))

    @cached_property
    def _distance(self) -> tuple[fem.Function, ufl.Form]:
        """A control, and the form of its squared distance."""
        function = fem.Function(self.unknowns.space)
        if target := self.description.target:
            return function, target.squared_misfit(function)
        return function, forms.square(function, self.measure)

    @cached_property
    def _target_forms(self) -> tuple[list[ufl.Form], list[ufl.Form]]:
        """The products of the basis with the target, and with the control's given values."""
        target = self.description.target
        space, lift = self.unknowns.space, self.unknowns.lift
        linear = [] if target is None else [target.linear(space)]
        mass = forms.mass(space, 1, self.measure)
        return linear, [] if lift is None else [ufl.action(mass, lift)]

    def _clipping(self, mass: PETSc.Mat) -> Clipping:
        """The clipped scheme, for a state that has the control's nodes."""
        nodes = self._states.numbers[self.unknowns.owned, None]
        inverse: Callable[[PETSc.Vec], PETSc.Vec]
        if self.description.element == "broken P1":
            inverse = partial(product, _cellwise_inverse(mass, self.domain.dim))
        else:
            inverse = LinearSolver(mass, self._prefix + "mass_", MASS)
        return Clipping(from_entries(nodes, np.ones(nodes.shape), self._states), inverse)


class SteeringSpace(ControlSpace):
    """A `Control` that sets the state's values. Where those are given, it has them too."""

    def __init__(self, control: Control, states: StateEquation, prefix: str) -> None:
        super().__init__(control, states.equation.domain, states.unknowns, prefix)
        self._equation = states
        if self.unknowns.sizes[1] == 0:
            raise InputError("control_dirichlet: all its vertices have given values")

    @cached_property
    def coupling(self) -> PETSc.Mat:
        """B, which repeats the one entry of each steered row of A."""
        columns = self.unknowns.numbers[self._states.owned, None]
        return from_entries(columns, self._equation.steering.array_r[:, None], self.unknowns)

    def _numbered(self, space: fem.FunctionSpace, acts: NDArray) -> Unknowns:
        states = self._states
        given = states.lift

        def on_its_facets() -> fem.Function:
            lift = fem.Function(space, name="lift")
            lift.x.array[:] = acts * cast(fem.Function, given).x.array
            return lift

        lift = None if given is None else following(clock_in(given), on_its_facets)
        return Unknowns(self.domain, space, np.flatnonzero(~acts | (states.numbers < 0)), lift)


class FreeControlSpace:
    """A `FreeControl`. Its unknowns are its distance from its target, in the state's space."""

    def __init__(self, control: FreeControl, states: Unknowns) -> None:
        self._control = control
        self._states = states

    @cached_property
    def coupling(self) -> PETSc.Mat:
        """B, which is also the matrix of the control's inner product."""
        space = self._states.space
        if self._control.product is None:
            return self._states.matrix(forms.mass(space))
        # A form such as the equation's own gives a norm by its symmetric part.
        return symmetric_part(self._states.matrix(self._control.product(space)))

    @cached_property
    def admissible(self) -> ControlSet:
        unbounded = np.full(self._states.sizes[0], np.inf)
        return ControlSet(self.coupling, -unbounded, unbounded, is_l2=self._control.product is None)

    def load(self, state_load: PETSc.Vec) -> PETSc.Vec:
        """The state equation's load where the control equals its target."""
        target = self._control.target
        if target is None:
            return state_load
        return state_load + self._states.vector(target.linear(self._states.space))


def _cellwise_inverse(mass: PETSc.Mat, dim: int) -> PETSc.Mat:
    """On a simplex, lump(M)⁻¹M = (I + 11ᵀ)/(n + 2) has the inverse (n + 2) I − 11ᵀ."""
    lumped = mass.getRowSum()
    inverse = mass.copy()
    inverse.diagonalScale(L=-(dim + 2) / lumped)
    inverse.shift(dim + 3)
    inverse.diagonalScale(L=1 / lumped)
    return inverse
