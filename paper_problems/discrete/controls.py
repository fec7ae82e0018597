"""A control that acts in some cells or through some boundary facets, and its bounded problem."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain
from meshes.parallel import multiplicity
from paper_problems.core.shared_keywords import Bounds
from paper_problems.discrete.bounds import nodal_bounds
from paper_problems.model.data import fill_cells
from paper_problems.model.places import cell_measure, facet_measure
from paper_problems.optimise.problem import Clipping, ControlSet
from paper_problems.solvers.assembly import Unknowns, boundary_dofs, from_entries
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import MASS, LinearSolver

_ELEMENTS = {"P0": ("DG", 0), "P1": ("Lagrange", 1), "broken P1": ("DG", 1)}


@dataclass(frozen=True)
class Control:
    """The control's space. Its dofs are unknowns only where it acts, which is in `measure`.

    Attributes:
        element: `P0`, `P1` or `broken P1`.
        cells: Those that it acts in, or through whose `facets` it acts.
    """

    domain: Domain
    element: str
    unknowns: Unknowns
    cells: NDArray
    measure: ufl.Measure
    facets: NDArray | None = None

    @classmethod
    def in_cells(cls, domain: Domain, element: str, cells: NDArray) -> "Control":
        space = fem.functionspace(domain.mesh, _ELEMENTS[element])
        unknowns = _only(domain, space, space.dofmap.list[cells])
        return cls(domain, element, unknowns, cells, cell_measure(domain, cells))

    @classmethod
    def on_facets(cls, domain: Domain, facets: NDArray) -> "Control":
        space = fem.functionspace(domain.mesh, _ELEMENTS["P1"])
        unknowns = _only(domain, space, boundary_dofs(domain, space, facets))
        return cls(domain, "P1", unknowns, facets[:, 0], facet_measure(domain, facets), facets)

    def coupling(self, states: Unknowns) -> PETSc.Mat:
        """B, the matrix of (u, v) in the state equation."""
        return states.matrix(
            forms.pairing(states.space, self.unknowns.space, self.measure), self.unknowns
        )

    def admissible(self, bounds: Bounds) -> ControlSet:
        """The controls within these bounds, with their L² product."""
        unknowns, cells = self.unknowns, None
        lower, upper = nodal_bounds(bounds, self.domain, unknowns, self.cells)
        if self.element != "P1":
            cells = np.searchsorted(unknowns.owned, unknowns.space.dofmap.list[self.cells])
        return ControlSet(
            unknowns.matrix(forms.mass(unknowns.space, 1, self.measure)), lower, upper, cells
        )

    def clipping(self, states: Unknowns, mass: PETSc.Mat, prefix: str) -> Clipping | None:
        """The clipped scheme, for a state with the control's nodes. A P0 control needs none."""
        if self.element == "P0":
            return None
        nodes = states.numbers[self.unknowns.owned, None]
        inverse: Any = (
            partial(product, _cellwise_inverse(mass, self.domain.dim))
            if self.element == "broken P1"
            else LinearSolver(mass, prefix + "mass_", MASS)
        )
        return Clipping(from_entries(nodes, np.ones(nodes.shape), states), inverse)

    def function(self, control: PETSc.Vec) -> fem.Function:
        """Zero where it does not act, so that it may jump at the edge of its region."""
        domain, function = self.domain, self.unknowns.function(control, "control")
        is_everywhere = domain.comm.allreduce(len(self.cells)) == domain.num_cells
        if self.element != "P1" or self.facets is not None or is_everywhere:
            return function
        broken = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)), name="control")
        fill_cells(
            broken, self.cells, function.x.array[self.unknowns.space.dofmap.list[self.cells]]
        )
        broken.x.scatter_forward()
        return broken


def _only(domain: Domain, space: fem.FunctionSpace, dofs: NDArray) -> Unknowns:
    return Unknowns(domain, space, np.flatnonzero(multiplicity(space.dofmap.index_map, dofs) == 0))


def _cellwise_inverse(mass: PETSc.Mat, dim: int) -> PETSc.Mat:
    """On a simplex, lump(M)⁻¹M = (I + 11ᵀ)/(n + 2) has the inverse (n + 2) I − 11ᵀ."""
    inverse, lumped = mass.copy(), mass.getRowSum()
    inverse.diagonalScale(L=-(dim + 2) / lumped)
    inverse.shift(dim + 3)
    inverse.diagonalScale(L=1 / lumped)
    return inverse
