"""Matrices as one dense block for each cell, to eliminate unknowns cell by cell."""

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from forms.jit import compile_form
from paper_problems.solvers.assembly import Unknowns


def cell_matrices(form: ufl.Form, cells: NDArray) -> NDArray:
    """The blocks (cell, test dof, trial dof) of a bilinear form on discontinuous spaces."""
    rows, columns = (
        argument.ufl_function_space().dofmap.list[cells] for argument in form.arguments()
    )
    matrix = fem.assemble_matrix(compile_form(form))
    places = np.argsort(np.argsort(columns, axis=1), axis=1).astype(np.int32)  # rows are sorted
    blocks = np.empty((*rows.shape, columns.shape[1]))
    for local, dofs in enumerate(rows.T):
        blocks[:, local] = matrix.data[matrix.indptr[dofs, None] + places]
    return blocks


class CellDofs:
    """Some dofs of each owned cell, among `unknowns`. At most `sharing` cells share a dof."""

    def __init__(self, unknowns: Unknowns, dofs: NDArray, sharing: int) -> None:
        self.unknowns, self.dofs, self._sharing = unknowns, dofs, sharing

    def matrix(self, blocks: NDArray, columns: "CellDofs") -> PETSc.Mat:
        """The sum of the cells' blocks, without the fixed dofs."""
        sizes, width = (
            (self.unknowns.sizes, columns.unknowns.sizes),
            self._sharing * blocks.shape[2],
        )
        own = min(width, sizes[1][0])
        matrix = PETSc.Mat().createAIJ(
            sizes, nnz=(own, min(width, sizes[1][1] - sizes[1][0])), comm=self.unknowns.comm
        )
        if len(blocks):
            numbers = (side.unknowns.numbers[side.dofs] for side in (self, columns))
            matrix.setValuesRCV(*numbers, blocks.reshape(len(blocks), -1), PETSc.InsertMode.ADD)
        matrix.assemble()
        return matrix

    def vector(self, rows: NDArray) -> PETSc.Vec:
        """The sum of the cells' entries."""
        total = la.vector(self.unknowns.space.dofmap.index_map)
        np.add.at(total.array, self.dofs, rows)
        total.scatter_reverse(la.InsertMode.add)
        return self.unknowns.restrict(total.array)

    def values(self, vector: PETSc.Vec) -> NDArray:
        """Each cell's entries of a vector, with zero for the fixed dofs."""
        return self.unknowns.function(vector, "values").x.array[self.dofs]
