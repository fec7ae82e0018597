"""The state equation with continuous P1 elements, which all five problems share."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.parallel import combined
from paper_problems.errors import InputError
from paper_problems.model.boundary import Dirichlet
from paper_problems.model.data import sampler
from paper_problems.model.equation import Equation
from paper_problems.solvers.assembly import Unknowns, boundary_dofs
from paper_problems.solvers.coupled import CoupledMultigrid
from paper_problems.solvers.elliptic import elliptic_solver, is_factorised
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.multigrid import Hierarchy


class StateEquation:
    """`matrix` y = `load` + the control's term, for the values y at the `unknowns`.

    The vertices of the Dirichlet parts are no unknowns. Their values are `unknowns.lift`.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, domain = equation, equation.domain
        self.space = space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        facets = np.vstack([np.empty((0, 2), int), *(part.facets for part in equation.dirichlet)])
        lift = _boundary_values(equation, space) if equation.has_boundary_values else None
        self.unknowns = Unknowns(domain, space, boundary_dofs(domain, space, facets), lift)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        matrix = self.unknowns.matrix(self.equation.bilinear(self.space))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.equation.is_symmetric)
        return matrix

    @cached_property
    def load(self) -> PETSc.Vec:
        equation = self.equation
        return self.unknowns.vector(equation.linear(self.space), equation.bilinear(self.space))

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The multigrid levels, from the coarser meshes that the domain remembers."""
        return Hierarchy.of(self.equation.domain, self.unknowns)

    @property
    def is_factorised(self) -> bool:
        return is_factorised(self.equation.domain.dim, self.unknowns.sizes[1])

    def solver(self, prefix: str) -> LinearSolver:
        """A solver for `matrix` and its transpose."""
        return elliptic_solver(
            self.matrix,
            prefix,
            None if self.is_factorised else self.hierarchy,
            self.equation.domain.dim,
        )

    def coupled(self) -> CoupledMultigrid:
        return CoupledMultigrid(self.matrix, self.hierarchy)


def _boundary_values(equation: Equation, space: fem.FunctionSpace) -> fem.Function:
    """Where parts with different values meet, a vertex gets the middle of those."""
    lift = fem.Function(space, name="lift")
    for is_named in (False, True):
        parts = [part for part in equation.dirichlet if part.is_named == is_named]
        if parts:
            dofs, values = map(
                np.concatenate, zip(*(_at_vertices(p, space) for p in parts), strict=True)
            )
            listed = equation.domain.comm, space.dofmap.index_map, dofs, values
            low, high = (
                combined(*listed, np.minimum, np.inf),
                combined(*listed, np.maximum, -np.inf),
            )
            is_set = low <= high
            lift.x.array[is_set] = (low[is_set] + high[is_set]) / 2
    return lift


def _at_vertices(part: Dirichlet, space: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
    domain, cells = part.domain, part.facets[:, 0]
    corners = domain.facet_corners(part.facets)
    at_corners = sampler("dirichlet", part.value, domain, basix.geometry(domain.mesh.basix_cell()))
    values = np.take_along_axis(at_corners(cells), corners, axis=1)
    if domain.comm.allreduce(int((~np.isfinite(values)).sum())):
        raise InputError("dirichlet: is NaN or infinite somewhere")
    return space.dofmap.list[cells[:, None], corners], values
