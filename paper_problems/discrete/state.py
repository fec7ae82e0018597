"""The state equation with continuous P1 elements."""

from functools import cache, cached_property, partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.parallel import combined, multiplicity
from paper_problems.errors import InputError
from paper_problems.model.boundary import Dirichlet, Steered
from paper_problems.model.clock import clock_in, following
from paper_problems.model.data import sampler
from paper_problems.model.equation import Equation
from paper_problems.solvers.assembly import Terms, Unknowns, boundary_dofs, rows_of
from paper_problems.solvers.blocks import like
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.multigrid import Hierarchy, prolongation
from paper_problems.solvers.symmetry import mark_symmetry


class StateEquation:
    """`matrix` y = `load` + the control's term, for the values y at the `unknowns`.

    The vertices of the Dirichlet parts are no unknowns. Their values are `unknowns.lift`. Those
    of a `Steered` part stay unknowns, and their rows say that y is the control. Nothing is
    assembled before it is asked for.

    Args:
        prefix: That of the options of its solver.
        coarser: The same equation before the latest refinement, whose multigrid levels go on here.
            By default the levels are those of the meshes that the domain remembers.

    Attributes:
        prolongation: With `coarser`, the matrix that interpolates its unknowns.
    """

    def __init__(
        self, equation: Equation, prefix: str = "", coarser: "StateEquation | None" = None
    ) -> None:
        domain = equation.domain
        self.equation = equation
        self.space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        fixed = boundary_dofs(domain, self.space, equation.facets_with(Dirichlet))
        lift = None
        if equation.has_boundary_values:
            clock = clock_in(*(part.value for part in equation.dirichlet))
            lift = following(clock, partial(_boundary_values, equation, self.space))
        self.unknowns = Unknowns(domain, self.space, fixed, lift)
        self._prefix = prefix
        self._steering: PETSc.Vec | None = None
        self.prolongation = None
        if coarser is None:
            self._levels = cache(partial(Hierarchy.of, domain, self.unknowns))
        else:
            self.prolongation = prolongation(coarser.unknowns, self.unknowns, domain)
            self._levels = cache(partial(coarser.hierarchy.extended, self.prolongation))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self.matrix_of(self.equation.bilinear(self.space))

    def matrix_of(self, bilinear: Terms) -> PETSc.Mat:
        """That of the equation's own forms, or of their linearisation. It has the steered rows."""
        matrix = self.unknowns.matrix(bilinear)
        if self.is_steered is not None:
            if self._steering is None:
                # Such a row keeps its size, so that the solvers see no jump in it.
                self._steering = self.is_steered * like(self.is_steered, _row_sizes(matrix))
            matrix.diagonalScale(L=1 - self.is_steered)
            matrix.setDiagonal(self._steering, PETSc.InsertMode.ADD_VALUES)
        mark_symmetry(matrix)
        return matrix

    @property
    def steering(self) -> PETSc.Vec:
        """The one entry of each steered row, and 0 in the others. The first matrix sets it."""
        if self._steering is None:
            _ = self.matrix
        return self._steering

    @cached_property
    def is_steered(self) -> PETSc.Vec | None:
        """1 at the unknowns that equal the control and 0 at the others, if there are any."""
        equation = self.equation
        if not any(isinstance(condition, Steered) for condition in equation.conditions):
            return None
        dofs = boundary_dofs(equation.domain, self.space, equation.facets_with(Steered))
        return self.unknowns.restrict(multiplicity(self.space.dofmap.index_map, dofs) > 0)

    @cached_property
    def load(self) -> PETSc.Vec:
        equation = self.equation
        load = self.unknowns.vector(equation.linear(self.space), equation.bilinear(self.space))
        return self.without_steered(load)

    def uniform_heating(self) -> PETSc.Vec:
        """The load of the source 1."""
        load = self.unknowns.vector(ufl.TestFunction(self.space) * ufl.dx(self.space.mesh))
        return self.without_steered(load)

    def without_steered(self, vector: PETSc.Vec) -> PETSc.Vec:
        """With zeros in the steered rows."""
        return vector if self.is_steered is None else vector * (1 - self.is_steered)

    @cached_property
    def operator(self) -> EllipticOperator:
        return self.operator_of(self.matrix)

    def operator_of(self, matrix: PETSc.Mat) -> EllipticOperator:
        return EllipticOperator(matrix, self._prefix, self.equation.domain.dim, self._levels)

    def forget_solver(self) -> None:
        for name in ("operator", "matrix"):
            vars(self).pop(name, None)
        self._levels.cache_clear()

    @property
    def hierarchy(self) -> Hierarchy:
        return self._levels()

    @property
    def is_homogeneous(self) -> bool:
        """Whether the state is zero without a control."""
        return self.unknowns.lift is None and not self.equation.linear(self.space)

    def function(self, state: PETSc.Vec) -> fem.Function:
        """The state with its Dirichlet values."""
        return self.unknowns.function(state, "state", lifted=True)


def _row_sizes(matrix: PETSc.Mat) -> NDArray:
    """For a Laplacian, that is about its diagonal."""
    return abs(rows_of(matrix)).sum(axis=1) / 2


def _boundary_values(equation: Equation, space: fem.FunctionSpace) -> fem.Function:
    """Where parts with different values meet, a vertex gets the middle of those."""
    comm = equation.domain.comm
    index_map = space.dofmap.index_map
    lift = fem.Function(space, name="lift")
    for is_named in (False, True):  # the named parts come last, and so overwrite the rest
        parts = [part for part in equation.dirichlet if part.is_named == is_named]
        if not parts:
            continue
        dofs = np.concatenate([_corner_dofs(part, space) for part in parts])
        values = np.concatenate([_corner_values(part) for part in parts])
        low = combined(comm, index_map, dofs, values, np.minimum, np.inf)
        high = combined(comm, index_map, dofs, values, np.maximum, -np.inf)
        is_set = low <= high
        lift.x.array[is_set] = (low[is_set] + high[is_set]) / 2
    return lift


def _corner_dofs(part: Dirichlet, space: fem.FunctionSpace) -> NDArray:
    return space.dofmap.list[part.facets[:, :1], part.domain.facet_corners(part.facets)]


def _corner_values(part: Dirichlet) -> NDArray:
    domain = part.domain
    in_cells = sampler("dirichlet", part.value, domain, basix.geometry(domain.mesh.basix_cell()))
    corners = domain.facet_corners(part.facets)
    values = np.take_along_axis(in_cells(part.facets[:, 0]), corners, axis=1)
    if domain.comm.allreduce(int((~np.isfinite(values)).sum())):
        raise InputError("dirichlet: is NaN or infinite somewhere")
    return values
