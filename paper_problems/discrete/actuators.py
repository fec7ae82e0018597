"""Actuators as matrices. The unknowns are their amplitudes, all of which rank 0 owns."""

from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from meshes.geometry import chunks, volumes
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import InputError
from paper_problems.model.cell_functions import cellwise, fill_cells
from paper_problems.model.clock import clock_in
from paper_problems.model.control import Actuators
from paper_problems.model.data import DEGREE, sampler
from paper_problems.model.upwinding import upwind_test
from paper_problems.optimise.controls import ControlSet
from paper_problems.solvers.assembly import from_rows
from paper_problems.solvers.blocks import diagonal_matrix, like


class Assembled(NamedTuple):
    """`sizes` are the integrals of the shapes' absolute values."""

    coupling: PETSc.Mat
    integrals: NDArray
    sizes: NDArray
    cells: NDArray


class ActuatorSpace:
    """The amplitudes of `Actuators`, for a state equation. All methods are collective.

    A shape enters the equation only through its products with linear functions on each cell. So
    its projection onto those stands in for it, and one compiled form serves all shapes.

    Attributes:
        description: The `actuators` themselves.
        measure: The whole mesh's, since a shape may act anywhere.
    """

    def __init__(self, actuators: Actuators, states: StateEquation) -> None:
        self.domain = domain = states.equation.domain
        self.names = list(actuators.shapes)
        self.measure = ufl.dx(domain.mesh)
        self.description = actuators
        self._states = states
        self._owned = slice(None if domain.comm.rank == 0 else 0)

    @property
    def coupling(self) -> PETSc.Mat:
        """B, with a column for each shape."""
        return self._assembled.coupling

    @property
    def integrals(self) -> NDArray:
        """That of each shape, on all ranks."""
        return self._assembled.integrals

    @property
    def cells(self) -> NDArray:
        """The owned cells in which some shape is not zero."""
        return self._assembled.cells

    @cached_property
    def admissible(self) -> ControlSet:
        """The amplitudes within their bounds. M is the identity."""
        actuators = self.description
        owned = self._owned
        ones = self.vector(np.ones(len(self.names)))
        return ControlSet(
            diagonal_matrix(ones),
            actuators.lower[owned],
            actuators.upper[owned],
            np.arange(ones.local_size)[:, None],
            target=self.vector(actuators.target) if actuators.target.any() else None,
            sparsity=actuators.sparsity * ones.array_r if actuators.sparsity else None,
            are_amplitudes=True,
        )

    def load(self, state_load: PETSc.Vec) -> PETSc.Vec:
        """The state equation's load where all amplitudes are zero."""
        return state_load

    def vector(self, amplitudes: NDArray) -> PETSc.Vec:
        return like(self.coupling.createVecRight(), amplitudes[self._owned])

    def amplitudes(self, control: PETSc.Vec) -> NDArray:
        """All of them, on all ranks."""
        return self.domain.comm.bcast(control.array_r.copy())

    def squared_distance(self, control: PETSc.Vec) -> float:
        return float(np.sum((self.amplitudes(control) - self.description.target) ** 2))

    def absolute_sum(self, control: PETSc.Vec) -> float:
        return float(np.abs(self.amplitudes(control)).sum())

    def source(self, amplitudes: NDArray) -> fem.Function:
        """The sum of amplitude × shape as the equation has it, which is linear on each cell."""
        total = np.zeros(self.domain.cell_nodes.shape)
        for name, amplitude in zip(self.names, amplitudes, strict=True):
            if amplitude != 0:
                total += amplitude * self._projected(name)
        return self.domain.function(total, "control")

    def cell_means(self, source: fem.Function) -> fem.Function:
        """Unlike the `source` itself, these do not overshoot where a shape jumps inside a cell."""
        by_corner = source.x.array[self.domain.cell_dofs(source.function_space)]
        return cellwise(self.domain, by_corner.mean(axis=1))

    def shape_means(self, name: str) -> NDArray:
        """Those of one shape, on the owned cells."""
        return self._projected(name).mean(axis=1)

    def is_constant(self, name: str) -> bool:
        """Whether a shape is the same at all times."""
        return clock_in(self.description.shapes[name]) is None

    @cached_property
    def load_form(self) -> ufl.Form:
        """That of one shape."""
        states = self._states
        return self._shape * upwind_test(states.space, states.equation.upwinding) * self.measure

    @cached_property
    def _shape(self) -> fem.Function:
        return self.domain.function(np.zeros(self.domain.cell_nodes.shape))

    @cached_property
    def _assembled(self) -> Assembled:
        assembled = self.assemble()
        require_effect(self.names, assembled.sizes)
        return assembled

    def assemble(self) -> Assembled:
        """With the shapes as they are now."""
        domain = self.domain
        cell_volumes = volumes(domain)
        columns = []
        integrals = []
        is_reached = np.zeros(domain.num_owned_cells, bool)
        for name in self.names:
            values = self._projected(name)
            is_reached |= values.any(axis=1)
            fill_cells(self._shape, slice(len(values)), values)
            columns.append(sparse.csc_array(self._states.unknowns.array(self.load_form)[:, None]))
            integrals.append([cell_volumes @ each.mean(axis=1) for each in (values, abs(values))])
        signed, absolute = domain.comm.allreduce(np.array(integrals)).T
        sizes = len(self.names[self._owned]), len(self.names)
        coupling = from_rows(domain.comm, sparse.hstack(columns).tocsr(), sizes)
        return Assembled(coupling, signed, absolute, np.flatnonzero(is_reached))

    def _projected(self, name: str) -> NDArray:
        """A shape's L² projection onto the linear functions of each cell, as (cell, corner)."""
        domain = self.domain
        key = f"actuators: '{name}'"
        points, weights = basix.make_quadrature(domain.mesh.basix_cell(), DEGREE)
        hats = np.column_stack([1 - points.sum(axis=1), points])
        weighted = weights[:, None] * hats
        projection = weighted @ np.linalg.inv(hats.T @ weighted)
        sample = sampler(key, self.description.shapes[name], domain, points)
        cells = domain.cells_in(None)
        values = np.empty(domain.cell_nodes.shape)
        with np.errstate(invalid="ignore"):
            # The empty part lets a rank without cells find a faulty datum too.
            for part in (slice(0), *chunks(len(values))):
                values[part] = sample(cells[part]) @ projection
        if domain.comm.allreduce(int((~np.isfinite(values)).sum())):
            raise InputError(f"{key}: is NaN or infinite somewhere")
        return values


def require_effect(names: list[str], sizes: NDArray) -> None:
    if not sizes.all():
        name = names[np.argmin(sizes)]
        raise InputError(f"actuators: '{name}' is zero on this mesh, or far smaller than a cell")
