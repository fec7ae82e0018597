"""Measure whether a matrix is symmetric and mark it so, so that no form has to claim that."""

from petsc4py import PETSc

from paper_problems.solvers.blocks import like, product, scaled, transposed_product
from paper_problems.solvers.rounding import ASSEMBLY_ROUNDING, with_random_signs


def mark_symmetry(matrix: PETSc.Mat) -> None:
    """Measure it for `is_marked_symmetric`, by one product with a random vector. Collective."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, _equals_transpose(matrix))


def is_marked_symmetric(matrix: PETSc.Mat) -> bool:
    """Whether the matrix is marked as symmetric. An unmarked one is taken for nonsymmetric."""
    is_known, flag = matrix.isSymmetricKnown()
    return is_known and flag


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """The transpose, which for a symmetric matrix is that very matrix."""
    return matrix if is_marked_symmetric(matrix) else matrix.copy().transpose()


def symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    """(A + Aᵀ)/2, which for a symmetric matrix is that very matrix. Collective."""
    if is_marked_symmetric(matrix) or _equals_transpose(matrix):
        return matrix
    part = scaled(0.5, matrix + transposed(matrix))
    part.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return part


def _equals_transpose(matrix: PETSc.Mat) -> bool:
    diagonal = matrix.getDiagonal()
    _, least = diagonal.min()
    if least <= 0:  # no scale to measure against
        return False
    scale = like(diagonal, diagonal.array_r**-0.5)
    probe = with_random_signs(scale)
    difference = scale * (product(matrix, probe) - transposed_product(matrix, probe))
    return difference.norm(PETSc.NormType.INFINITY) <= ASSEMBLY_ROUNDING
