"""The mixed method (2.29) and (2.30), hybridised: the same solution from a small, definite system.

Let the flux p jump, and join it again by a multiplier λ, which is the state on the facets. With
x = (y, λ), Darcy's law is R p = Gᵀx on each cell, where G has the rows (div p, w) and −⟨p·n, μ⟩.
That leaves (G R⁻¹Gᵀ + reaction and Robin terms) x = load, in which y too couples to one cell only.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import hou2014 as forms
from meshes.distribution import MeshArrays, distribute
from meshes.geometry import chunks, determinants
from paper_problems.model.boundary import Part
from paper_problems.model.cell_functions import fill_cells
from paper_problems.model.coefficients import rule_for
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Target
from paper_problems.model.terms import Diffusion, Reaction, Source
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import Unknowns, assemble_array, boundary_dofs
from paper_problems.solvers.blocks import join, merged, product, split, transposed_product
from paper_problems.solvers.cellwise import CellDofs, cell_matrices
from paper_problems.solvers.linear import LinearSolver, factorisation


class MixedEquation:
    """The state equation for x = (y, λ). Called with a load, it solves for x.

    A cell's row of x has y at its corners, and then λ at the corners of each facet.

    Attributes:
        scalars: The unknowns of y.
        load: The right side without the control.
    """

    is_iterative = False

    def __init__(self, equation: Equation, prefix: str) -> None:
        equation.require_terms("mixed", (Diffusion, Reaction, Source))
        domain = equation.domain
        self.equation = equation
        self._cells = domain.cells_in(None)
        self._corners = domain.dim + 1
        self._broken, scalars = forms.spaces(domain.mesh, broken=True)
        self.scalars = Unknowns(domain, scalars)
        self._y = CellDofs(self.scalars, domain.cell_dofs(scalars), 1)
        self._traces = _traces(equation)
        dx = rule_for(equation.diffusion, equation.dx, 4)
        resistance = forms.resistance(self._broken, equation.diffusion, dx)
        self._resistance = cell_matrices(resistance, self._cells)
        self._pairing = _pairing(domain.dim)
        self._fixed = self._dirichlet_values()

        blocks = self._blocks()
        self.load = self._lifted_vector(self._loads(), blocks)
        # Eliminate y cell by cell. It is `_inverse` times its load, minus `_extension` times λ.
        inner = slice(self._corners)
        outer = slice(self._corners, None)
        inverses = np.linalg.inv(blocks[:, inner, inner])
        extensions = inverses @ blocks[:, inner, outer]
        self._inverse = self._y.matrix(inverses, self._y)
        self._extension = self._y.matrix(extensions, self._traces)
        blocks[:, outer, outer] -= blocks[:, outer, inner] @ extensions
        condensed = self._traces.matrix(blocks[:, outer, outer], self._traces)
        condensed.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = LinearSolver(condensed, prefix, factorisation(domain.dim, symmetric=True))

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        """The terms that this method accepts are symmetric, so the transpose is the same."""
        inner, outer = self._split(load)
        traces = self._solver(outer - transposed_product(self._extension, inner))
        return join(product(self._inverse, inner) - product(self._extension, traces), traces)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix for y and λ together, before y is eliminated."""
        return self._matrix(self._blocks())

    @property
    def traces(self) -> Unknowns:
        """The unknowns of λ."""
        return self._traces.unknowns

    def scalar(self, x: PETSc.Vec, name: str) -> fem.Function:
        """The state y of x, as a function."""
        return self.scalars.function(self._split(x)[0], name)

    def flux(self, x: PETSc.Vec) -> fem.Function:
        """The flux p of x, as a Raviart-Thomas function."""
        return self._flux((self._values(x) + self._fixed) @ self._pairing, "flux")

    def adjoint_flux(
        self, adjoint: PETSc.Vec, flux: fem.Function, target: Target | None
    ) -> fem.Function:
        """The adjoint flux q of (2.31), whose load is the misfit p − p_d of the state's `flux`."""
        load = 0 if target is None else self._flux_load(flux - target.values, target.measure)
        return self._flux(self._values(adjoint) @ self._pairing - load, "adjoint_flux")

    def flux_observation(self, target: Target, cells: NDArray) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Q and q of ‖p − p_d‖², for a target on these cells."""
        to_flux = np.linalg.solve(self._resistance[cells], self._pairing.T[None])
        mass = cell_matrices(forms.mass(self._broken, 1, target.measure(degree=4)), cells)
        blocks = np.zeros((*self._fixed.shape, len(self._pairing)))
        blocks[cells] = to_flux.mT @ mass @ to_flux
        loads = np.zeros(self._fixed.shape)
        flux_loads = self._flux_load(target.values, target.measure)[cells]
        loads[cells] = np.einsum("cfi,cf->ci", to_flux, flux_loads)
        return self._matrix(blocks), self._lifted_vector(loads, blocks)

    def _blocks(self) -> NDArray:
        """Each cell's matrix for x."""
        equation = self.equation
        space = self.scalars.space
        blocks = np.empty((*self._fixed.shape, len(self._pairing)))
        for some in chunks(len(blocks)):
            to_flux = np.linalg.solve(self._resistance[some], self._pairing.T[None])
            blocks[some] = self._pairing @ to_flux
        if (reaction := equation.reaction) is not None:
            sink = forms.reaction(space, reaction, rule_for(reaction, equation.dx, 2))
            blocks[:, : self._corners, : self._corners] += cell_matrices(sink, self._cells)
        for part, cells, corners, places in _by_local_facet(equation.fluxes):
            for term in part.bilinear(space):
                on_facet = cell_matrices(term, cells)[:, corners[:, None], corners]
                blocks[np.ix_(cells, places, places)] += on_facet
        return blocks

    def _loads(self) -> NDArray:
        """Each cell's load for x."""
        equation = self.equation
        space = self.scalars.space
        loads = np.zeros(self._fixed.shape)
        if equation.source is not None:
            source = assemble_array(forms.load(space, equation.source, equation.dx))
            loads[:, : self._corners] = source[self._y.dofs]
        for part, cells, corners, places in _by_local_facet(equation.fluxes):
            for term in part.linear(space):
                loads[np.ix_(cells, places)] += self._at_corners(term, cells, corners)
        return loads

    def _dirichlet_values(self) -> NDArray:
        """x with the L² projection of the data on the Dirichlet facets, and zero elsewhere."""
        values = np.zeros((len(self._cells), len(self._pairing)))
        if not self.equation.has_boundary_values:
            return values

        def moments(part: Part, datum: Datum) -> ufl.Form:
            return forms.load(self.scalars.space, part.field("dirichlet", datum), part.ds)

        for part, cells, corners, places in _by_local_facet(self.equation.dirichlet):
            loads = self._at_corners(moments(part, part.value), cells, corners)
            lumped = self._at_corners(moments(part, 1), cells, corners)
            # A facet's mass matrix is a multiple of I + 11ᵀ, whose inverse is known.
            totals = loads.sum(axis=1, keepdims=True)
            values[np.ix_(cells, places)] = (self._corners * loads - totals) / lumped
        return values

    def _at_corners(self, form: ufl.Form, cells: NDArray, corners: NDArray) -> NDArray:
        """A linear form in y's space, at some corners of some cells."""
        return assemble_array(form)[self._y.dofs[np.ix_(cells, corners)]]

    @cached_property
    def _signs(self) -> NDArray:
        """G is the reference cell's, times the sign of a cell's orientation."""
        corners = self.equation.domain.points[self.equation.domain.cell_nodes]
        return np.sign(determinants(corners[:, 1:] - corners[:, :1]))[:, None]

    def _flux_load(self, datum: Expr, dx: ufl.Measure) -> NDArray:
        dofs = self.equation.domain.cell_dofs(self._broken)
        return self._signs * assemble_array(forms.load(self._broken, datum, dx))[dofs]

    def _flux(self, loads: NDArray, name: str) -> fem.Function:
        broken = fem.Function(self._broken)
        values = np.linalg.solve(self._resistance, loads[..., None])[..., 0]
        fill_cells(broken, self._cells, self._signs * values)
        flux = fem.Function(self.traces.space, name=name)
        flux.interpolate(broken, self._cells)
        flux.x.scatter_forward()
        return flux

    def _split(self, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        parts = self.scalars.zeros(), self.traces.zeros()
        split(x, *parts)
        return parts

    def _values(self, x: PETSc.Vec) -> NDArray:
        y, traces = self._split(x)
        return np.hstack([self._y.values(y), self._traces.values(traces)])

    def _lifted_vector(self, loads: NDArray, blocks: NDArray) -> PETSc.Vec:
        """The sum of the cells' loads, less their blocks times the Dirichlet values."""
        y, traces = np.hsplit(loads - np.einsum("cij,cj->ci", blocks, self._fixed), [self._corners])
        return join(self._y.vector(y), self._traces.vector(traces))

    def _matrix(self, blocks: NDArray) -> PETSc.Mat:
        fields = (self._y, slice(self._corners)), (self._traces, slice(self._corners, None))
        return merged(
            [[rows.matrix(blocks[:, i, j], columns) for columns, j in fields] for rows, i in fields]
        )


def _facet_corners(dim: int) -> NDArray:
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


def _by_local_facet[P: Part](parts: Sequence[P]) -> Iterator[tuple[P, NDArray, NDArray, NDArray]]:
    """Pieces with one facet in a cell: each with its cells, its corners, and their places in x."""
    for part in parts:
        dim = part.domain.dim
        for facet, corners in enumerate(_facet_corners(dim)):
            piece = part.where(part.facets[:, 1] == facet)
            yield piece, piece.facets[:, 0], corners, dim + 1 + facet * dim + np.arange(dim)


def _traces(equation: Equation) -> CellDofs:
    """λ borrows the numbers of the flux's facet dofs, in the order of the facet's vertices."""
    domain = equation.domain
    dim = domain.dim
    space, _ = forms.spaces(domain.mesh)
    dofs = domain.cell_dofs(space)
    nodes = domain.cell_nodes
    vertices = domain.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    order = np.argsort(np.argsort(vertices[:, _facet_corners(dim)], axis=2), axis=2)
    places = (order + dim * np.arange(dim + 1)[:, None]).reshape(-1, dim * (dim + 1))
    fixed = [boundary_dofs(domain, space, part.facets) for part in equation.dirichlet]
    interior = dofs[:, dim * (dim + 1) :].ravel()
    unknowns = Unknowns(domain, space, np.concatenate([interior, *fixed]))
    return CellDofs(unknowns, np.take_along_axis(dofs, places, axis=1), 2)


@cache
def _pairing(dim: int) -> NDArray:
    """G on the reference cell. The Piola map keeps it on any other."""
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    cell = distribute(MPI.COMM_SELF, MeshArrays.unlabelled(corners, np.arange(dim + 1)[None]))
    fluxes, scalars = forms.spaces(cell.mesh, broken=True)
    rows = [cell_matrices(forms.divergence(scalars, fluxes), cell.cells_in(None))[0]]
    for piece, cells, corners, _ in _by_local_facet([Part(cell, cell.facets_in(None))]):
        rows.append(-cell_matrices(forms.outflow(scalars, fluxes, piece.ds), cells)[0, corners])
    return np.vstack(rows)
