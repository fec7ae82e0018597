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
    test, trial = form.arguments()
    rows = test.ufl_function_space().dofmap.list[cells]
    columns = trial.ufl_function_space().dofmap.list[cells]
    matrix = fem.assemble_matrix(compile_form(form))
    # A row stores its columns in rising order, so each has the place of its rank.
    places = np.argsort(np.argsort(columns, axis=1), axis=1).astype(np.int32)
    blocks = np.empty((*rows.shape, columns.shape[1]))
    for local, dofs in enumerate(rows.T):
        blocks[:, local] = matrix.data[matrix.indptr[dofs, None] + places]
    return blocks


class CellDofs:
    """Some dofs of each owned cell, among `unknowns`. At most `sharing` cells share a dof."""

    def __init__(self, unknowns: Unknowns, dofs: NDArray, sharing: int) -> None:
        self.unknowns = unknowns
        self.dofs = dofs
        self._sharing = sharing

    def matrix(self, blocks: NDArray, columns: "CellDofs") -> PETSc.Mat:
        """The sum of the cells' blocks, without the fixed dofs."""
        width = self._sharing * blocks.shape[2]
        own_columns, all_columns = columns.unknowns.sizes
        matrix = PETSc.Mat().createAIJ(
            (self.unknowns.sizes, columns.unknowns.sizes),
            nnz=(min(width, own_columns), min(width, all_columns - own_columns)),
            comm=self.unknowns.comm,
        )
        if len(blocks):
            matrix.setValuesRCV(
                self.unknowns.numbers[self.dofs],
                columns.unknowns.numbers[columns.dofs],
                blocks.reshape(len(blocks), -1),
                PETSc.InsertMode.ADD,
            )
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
