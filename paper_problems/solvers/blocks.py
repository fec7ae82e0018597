"""Block matrices, and the flat vectors that go with them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc


def block_matrix(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """A MATNEST, which shares its blocks. None is a zero block."""
    comm = next(block for block in blocks[0] if block is not None).comm
    return PETSc.Mat().createNest(blocks, comm=comm)


def merged(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """The block matrix as one sparse matrix, for a factorisation."""
    return block_matrix(blocks).convert("aij", PETSc.Mat())


def diagonal_blocks(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """One sparse matrix with these along its diagonal."""
    rows = [[block if block is own else None for block in matrices] for own in matrices]
    return merged(rows) if len(matrices) > 1 else matrices[0]


def padded(matrix: PETSc.Mat, rows: int = 0, columns: int = 0) -> PETSc.Mat:
    """The matrix with this many zero rows and columns after each rank's own, in `join`'s order."""
    corner = PETSc.Mat().createAIJ(((rows, None), (columns, None)), nnz=0, comm=matrix.comm)
    corner.assemble()
    return diagonal_blocks([matrix, corner])


def scaled(factor: float, matrix: PETSc.Mat) -> PETSc.Mat:
    copy = matrix.copy()
    copy.scale(factor)
    return copy


def diagonal_matrix(diagonal: PETSc.Vec) -> PETSc.Mat:
    sizes = diagonal.getSizes()
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=(1, 0), comm=diagonal.comm)
    matrix.setDiagonal(diagonal)
    return matrix


def product(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    result = matrix.createVecLeft()
    matrix.mult(vector, result)
    return result


def transposed_product(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    result = matrix.createVecRight()
    matrix.multTranspose(vector, result)
    return result


def like(vector: PETSc.Vec, values: NDArray | float) -> PETSc.Vec:
    """A vector of the same layout, with these values on this rank."""
    result = vector.duplicate()
    result.array[:] = values
    return result


def join(*parts: PETSc.Vec) -> PETSc.Vec:
    """One vector in which each rank holds its share of the parts, one after the other."""
    values = np.concatenate([part.array_r for part in parts])
    return PETSc.Vec().createWithArray(values, (len(values), None), comm=parts[0].comm)


def split(vector: PETSc.Vec, *parts: PETSc.Vec) -> None:
    """Undo `join`, into `parts`."""
    ends = np.cumsum([part.getLocalSize() for part in parts])
    for part, values in zip(parts, np.split(vector.array_r, ends[:-1]), strict=True):
        part.array[:] = values
