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
from paper_problems.model.coefficients import rule_for
from paper_problems.model.data import fill_cells
from paper_problems.model.equation import Equation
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

    def __init__(self, equation: Equation, prefix: str) -> None:
        self.equation, domain = equation, equation.domain
        self._cells, self._corners = domain.cells_in(None), domain.dim + 1
        self._broken, scalars = forms.spaces(domain.mesh, broken=True)
        self.scalars = Unknowns(domain, scalars)
        self._y, self._traces = (
            CellDofs(self.scalars, domain.cell_dofs(scalars), 1),
            _traces(equation),
        )
        diffusion = equation.diffusion
        resistance = forms.resistance(self._broken, diffusion, rule_for(diffusion, equation.dx, 4))
        self._resistance, self._pairing = (
            cell_matrices(resistance, self._cells),
            _pairing(domain.dim),
        )
        self._fixed = self._dirichlet_values()

        blocks, n = self._blocks(), self._corners
        self.load = self._vector(self._loads() - np.einsum("cij,cj->ci", blocks, self._fixed))
        inverses = np.linalg.inv(blocks[:, :n, :n])
        extensions = inverses @ blocks[:, :n, n:]
        self._inverse = self._y.matrix(inverses, self._y)
        self._extension = self._y.matrix(extensions, self._traces)
        blocks[:, n:, n:] -= blocks[:, n:, :n] @ extensions
        condensed = self._traces.matrix(blocks[:, n:, n:], self._traces)
        condensed.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = LinearSolver(condensed, prefix, factorisation(domain.dim, symmetric=True))

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        inner, outer = self._split(load)
        traces = self._solver(outer - transposed_product(self._extension, inner))
        return join(product(self._inverse, inner) - product(self._extension, traces), traces)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix for y and λ together, before y is eliminated."""
        return self._matrix(self._blocks())

    @property
    def trace_count(self) -> int:
        """The unknowns of λ on this rank."""
        return self._traces.unknowns.sizes[0]

    def scalar(self, x: PETSc.Vec, name: str) -> fem.Function:
        """The state y of x, as a function."""
        return self.scalars.function(self._split(x)[0], name)

    def flux(self, x: PETSc.Vec) -> fem.Function:
        """The flux p of x, as a Raviart-Thomas function."""
        return self._flux((self._values(x) + self._fixed) @ self._pairing, "flux")

    def adjoint_flux(
        self, adjoint: PETSc.Vec, misfit: Expr | None, dx: ufl.Measure
    ) -> fem.Function:
        """The adjoint flux q of (2.31), whose load is the flux's `misfit` p − p_d."""
        load = 0 if misfit is None else self._flux_load(misfit, dx)
        return self._flux(self._values(adjoint) @ self._pairing - load, "adjoint_flux")

    def flux_observation(
        self, target: Expr, cells: NDArray, dx: ufl.Measure
    ) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Q and q of ‖p − target‖² on some cells, which `dx` integrates over."""
        to_flux = np.linalg.solve(self._resistance[cells], self._pairing.T[None])
        mass = cell_matrices(forms.mass(self._broken, 1, dx(degree=4)), cells)
        blocks, loads = (
            np.zeros((*self._fixed.shape, len(self._pairing))),
            np.zeros(self._fixed.shape),
        )
        blocks[cells] = to_flux.mT @ mass @ to_flux
        loads[cells] = np.einsum("cfi,cf->ci", to_flux, self._flux_load(target, dx)[cells])
        return self._matrix(blocks), self._vector(
            loads - np.einsum("cij,cj->ci", blocks, self._fixed)
        )

    def _blocks(self) -> NDArray:
        equation, space, n = self.equation, self.scalars.space, self._corners
        blocks = np.empty((*self._fixed.shape, len(self._pairing)))
        for some in chunks(len(blocks)):
            blocks[some] = self._pairing @ np.linalg.solve(
                self._resistance[some], self._pairing.T[None]
            )
        if (reaction := equation.reaction) is not None:
            sink = forms.reaction(space, reaction, rule_for(reaction, equation.dx, 2))
            blocks[:, :n, :n] += cell_matrices(sink, self._cells)
        for part, cells, corners, places in _by_local_facet(equation.fluxes):
            for term in part.bilinear(space):
                blocks[np.ix_(cells, places, places)] += cell_matrices(term, cells)[:, corners][
                    ..., corners
                ]
        return blocks

    def _loads(self) -> NDArray:
        equation, space, dofs = self.equation, self.scalars.space, self._y.dofs
        loads = np.zeros(self._fixed.shape)
        if equation.source is not None:
            loads[:, : self._corners] = assemble_array(
                forms.load(space, equation.source, equation.dx)
            )[dofs]
        for part, cells, corners, places in _by_local_facet(equation.fluxes):
            for term in part.linear(space):
                loads[np.ix_(cells, places)] += assemble_array(term)[dofs[np.ix_(cells, corners)]]
        return loads

    def _dirichlet_values(self) -> NDArray:
        """x with the L² projection of the data on the Dirichlet facets, and zero elsewhere."""
        values, n = np.zeros((len(self._cells), len(self._pairing))), self._corners
        parts = self.equation.dirichlet if self.equation.has_boundary_values else []
        for part, cells, corners, places in _by_local_facet(parts):
            moments, sizes = (
                assemble_array(
                    forms.load(self.scalars.space, part.field("dirichlet", datum), part.ds)
                )[self._y.dofs[np.ix_(cells, corners)]]
                for datum in (part.value, 1)
            )
            # A facet's mass matrix is a multiple of I + 11ᵀ.
            values[np.ix_(cells, places)] = (
                n * moments - moments.sum(axis=1, keepdims=True)
            ) / sizes
        return values

    @cached_property
    def _signs(self) -> NDArray:
        """G is the reference cell's, times the sign of a cell's orientation."""
        corners = self.equation.domain.points[self.equation.domain.cell_nodes]
        return np.sign(determinants(corners[:, 1:] - corners[:, :1]))[:, None]

    def _flux_load(self, datum: Expr, dx: ufl.Measure) -> NDArray:
        dofs = self.equation.domain.cell_dofs(self._broken)
        return self._signs * assemble_array(forms.load(self._broken, datum, dx))[dofs]

    def _flux(self, loads: NDArray, name: str) -> fem.Function:
        broken, flux = (
            fem.Function(self._broken),
            fem.Function(self._traces.unknowns.space, name=name),
        )
        fill_cells(
            broken,
            self._cells,
            self._signs * np.linalg.solve(self._resistance, loads[..., None])[..., 0],
        )
        flux.interpolate(broken, self._cells)
        flux.x.scatter_forward()
        return flux

    def _split(self, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        parts = self.scalars.zeros(), self._traces.unknowns.zeros()
        split(x, *parts)
        return parts

    def _values(self, x: PETSc.Vec) -> NDArray:
        return np.hstack(list(map(CellDofs.values, (self._y, self._traces), self._split(x))))

    def _vector(self, rows: NDArray) -> PETSc.Vec:
        return join(
            self._y.vector(rows[:, : self._corners]), self._traces.vector(rows[:, self._corners :])
        )

    def _matrix(self, blocks: NDArray) -> PETSc.Mat:
        sides = (self._y, slice(self._corners)), (self._traces, slice(self._corners, None))
        return merged(
            [[rows.matrix(blocks[:, i, j], columns) for columns, j in sides] for rows, i in sides]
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
    space, dim = forms.spaces(domain.mesh)[0], domain.dim
    dofs, nodes = domain.cell_dofs(space), domain.cell_nodes
    vertices = domain.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    order = np.argsort(np.argsort(vertices[:, _facet_corners(dim)], axis=2), axis=2)
    places = (order + dim * np.arange(dim + 1)[:, None]).reshape(-1, dim * (dim + 1))
    fixed = [boundary_dofs(domain, space, part.facets) for part in equation.dirichlet]
    unknowns = Unknowns(domain, space, np.concatenate([dofs[:, dim * (dim + 1) :].ravel(), *fixed]))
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
