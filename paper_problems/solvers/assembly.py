"""PETSc matrices and vectors over the unknowns of a space, without its fixed dofs."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from ufl.core.expr import Expr

from forms.jit import compile_form
from meshes import Domain
from meshes.parallel import multiplicity

#: A form, or the terms of a sum. Each term is compiled alone, and so shared with other sums.
type Terms = ufl.Form | Sequence[ufl.Form | fem.Form]


class Unknowns:
    """A parallel numbering of the dofs that are solved for. All others are fixed.

    Leaving them out, rather than giving them identity rows, keeps Galerkin coarse matrices
    regular and iteration counts those of the papers.

    Attributes:
        owned: This rank's unknowns, as local dofs of the space.
        sizes: How many there are on this rank, and on all.
        numbers: For each local dof, ghosts included, its global unknown or -1.
        lift: The function that has the fixed dofs' values, and is zero elsewhere; or None for zero.
    """

    def __init__(
        self,
        domain: Domain,
        space: fem.FunctionSpace,
        fixed: NDArray | None = None,
        lift: fem.Function | None = None,
    ) -> None:
        """`fixed` lists local dofs. One rank that holds a shared dof is enough to fix it."""
        self.comm = domain.comm
        self.space = space
        self.lift = lift
        index_map = space.dofmap.index_map
        is_fixed = multiplicity(index_map, np.empty(0, int) if fixed is None else fixed) > 0
        self.owned = np.flatnonzero(~is_fixed[: index_map.size_local])
        counts = self.comm.allgather(len(self.owned))
        self.sizes = (len(self.owned), sum(counts))
        numbers = la.vector(index_map, dtype=PETSc.IntType)
        numbers.array[:] = -1
        numbers.array[self.owned] = sum(counts[: self.comm.rank]) + np.arange(len(self.owned))
        numbers.scatter_forward()
        self.numbers = numbers.array.copy()
        self._is_sharing = False
        self._shared: _Pattern | None = None

    @classmethod
    def interior(cls, domain: Domain, space: fem.FunctionSpace | None = None) -> Self:
        """The unknowns of functions that vanish on the boundary, in continuous P1 by default."""
        space = space or fem.functionspace(domain.mesh, ("Lagrange", 1))
        return cls(domain, space, boundary_dofs(domain, space, domain.facets_in(None)))

    def zeros(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI(self.sizes, comm=self.comm)

    def like(self, values: NDArray) -> PETSc.Vec:
        """The vector with these values of this rank's unknowns."""
        vector = self.zeros()
        vector.array[:] = values
        return vector

    def restrict(self, values: NDArray) -> PETSc.Vec:
        """The unknowns among an array over the space's local dofs."""
        return self.like(values[self.owned])

    def function(self, vector: PETSc.Vec, name: str, *, lifted: bool = False) -> fem.Function:
        """The function with these unknowns. Its fixed dofs are zero, unless it is `lifted`."""
        function = fem.Function(self.space, name=name)
        self.assign(function, vector, lifted=lifted)
        return function

    def assign(self, function: fem.Function, vector: PETSc.Vec, *, lifted: bool = False) -> None:
        if lifted:
            function.x.array[:] = 0 if self.lift is None else self.lift.x.array
        function.x.array[self.owned] = vector.array_r
        function.x.scatter_forward()

    def array(self, linear: ufl.Form | fem.Form) -> NDArray:
        """Assemble L(v) for this rank's unknowns."""
        return assemble_array(linear)[self.owned]

    def vector(self, linear: Terms | fem.Form, bilinear: Terms = ()) -> PETSc.Vec:
        """Assemble L(v). With a bilinear form a, assemble the right side L(v) − a(lift, v)."""
        vector = self.zeros()
        for form in _terms(linear):
            vector.array += self.array(form)
        if self.lift is not None:
            for form in _terms(bilinear):
                vector.array -= self.array(ufl.action(form, self.lift))
        return vector

    def matrix(self, form: Terms, columns: "Unknowns | None" = None) -> PETSc.Mat:
        """Assemble a bilinear form, in the sparsity pattern of its first term."""
        PETSc.garbage_cleanup(self.comm)  # assembly is often the peak of memory
        terms = list(map(_compiled, _terms(form)))
        is_shared = self._is_sharing and columns is None and _covers_mesh(_terms(form)[0])
        if not is_shared:
            return _Pattern(self, columns or self, terms[0]).assemble(terms)
        self._shared = self._shared or _Pattern(self, self, terms[0])
        return self._shared.assemble(terms)

    def matrices(
        self, forms: Sequence[Terms], columns: "Unknowns | None" = None
    ) -> list[PETSc.Mat]:
        with self.sharing_pattern():
            return [self.matrix(form, columns) for form in forms]

    @contextmanager
    def sharing_pattern(self) -> Iterator[None]:
        """In this block, square matrices over the whole mesh find their pattern only once.

        Finding it costs more than assembling, but it is too large to keep afterwards.
        """
        was_sharing = self._is_sharing
        self._is_sharing = True
        try:
            yield
        finally:
            self._is_sharing = was_sharing
            self._shared = self._shared if was_sharing else None


class _Pattern:
    """DOLFINx's matrix for a form, and where its entries go in PETSc's, which has no fixed dofs."""

    def __init__(self, rows: Unknowns, columns: Unknowns, form: fem.Form) -> None:
        self._comm = rows.comm
        self._column_sizes = columns.sizes
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        self._work = work = la.matrix_csr(pattern)
        del pattern

        # The pattern has more ghost columns than the space.
        numbers = la.vector(work.index_map(1), dtype=PETSc.IntType)
        owned = work.index_map(1).size_local
        numbers.array[:owned] = columns.numbers[:owned]
        numbers.scatter_forward()
        # A matrix of positions in `work`. They count from 1, since SciPy drops zeros.
        positions = np.arange(1, len(work.indices) + 1, dtype=np.int32)
        layout = None
        if len(positions):
            layout = sparse.csr_array((positions, work.indices, work.indptr))[rows.owned]
        self._layout = _renumbered(layout, numbers.array, (rows.sizes[0], columns.sizes[1]))

    def assemble(self, terms: Sequence[fem.Form]) -> PETSc.Mat:
        work = self._work
        layout = self._layout
        work.data[:] = 0
        for term in terms:
            fem.assemble_matrix(work, term)
        work.scatter_reverse()
        entries = work.data[layout.data - 1], layout.indices, layout.indptr
        return from_rows(self._comm, sparse.csr_array(entries, layout.shape), self._column_sizes)


def _compiled(form: ufl.Form | fem.Form) -> fem.Form:
    return compile_form(form) if isinstance(form, ufl.Form) else form


def _terms(form: Terms | fem.Form) -> Sequence[ufl.Form]:
    return form if isinstance(form, Sequence) else [form]


def _covers_mesh(form: ufl.Form) -> bool:
    places = {(part.integral_type(), part.subdomain_id()) for part in form.integrals()}
    return places == {("cell", "everywhere")}


def _renumbered(
    rows: sparse.csr_array | None, numbers: NDArray, shape: tuple[int, int]
) -> sparse.csr_array:
    """The rows with column j moved to numbers[j], or dropped where that is -1."""
    if rows is None or 0 in shape:
        return sparse.csr_array(shape, dtype=np.int32)
    columns = numbers[rows.indices]
    entries = rows.data * (columns >= 0), np.maximum(columns, 0), rows.indptr
    moved = sparse.csr_array(entries, shape)
    moved.eliminate_zeros()
    moved.sort_indices()
    return moved


def from_rows(
    comm: MPI.Intracomm, rows: sparse.csr_array, column_sizes: tuple[int, int]
) -> PETSc.Mat:
    """A distributed matrix from each rank's rows, whose sorted columns are global."""
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), column_sizes), csr=csr, comm=comm)


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def from_entries(columns: NDArray, values: NDArray, unknowns: Unknowns) -> PETSc.Mat:
    """A matrix with equally many entries in each row. Zeros and column -1 are dropped."""
    row, place = np.nonzero((columns >= 0) & (values != 0))
    entries = (values[row, place], (row, columns[row, place]))
    rows = sparse.csr_array(entries, shape=(len(columns), unknowns.sizes[1]))
    rows.sort_indices()
    return from_rows(unknowns.comm, rows, unknowns.sizes)


def boundary_dofs(domain: Domain, space: fem.FunctionSpace, facets: NDArray) -> NDArray:
    """The local dofs on some (cell, local facet) pairs."""
    on_facet = np.array(space.element.basix_element.entity_closure_dofs[domain.dim - 1])
    return space.dofmap.list[facets[:, :1], on_facet[facets[:, 1]]].ravel()


def assemble_array(form: ufl.Form | fem.Form) -> NDArray:
    """A linear form, compiled or not, over the local dofs. Only the owned ones are complete."""
    vector = fem.assemble_vector(_compiled(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array


def integrate(form: ufl.Form | fem.Form) -> float:
    """A functional, compiled or not, summed over all ranks."""
    compiled = _compiled(form)
    return float(compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled)))


def norm(expression: Expr, measure: ufl.Measure) -> float:
    """The L² norm of a UFL expression, over all ranks."""
    return math.sqrt(integrate(ufl.inner(expression, expression) * measure))
