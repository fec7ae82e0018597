"""What counts as zero in floating point. Each test is relative, so that units cancel."""

import numpy as np
from petsc4py import PETSc

from paper_problems.solvers.blocks import like, product, transposed_product

#: A sum of a few dozen terms is known to this share of their size.
SUM_ROUNDING = 1e-14
#: The result of a solve is known to no better than this share of its size.
SOLVE_ROUNDING = 1e-13
#: Entries that differ by less than this share of the diagonal are the same but for assembly.
ASSEMBLY_ROUNDING = 1e-12


def term_sizes(matrix: PETSc.Mat, vector: PETSc.Vec, transpose: bool = False) -> PETSc.Vec:
    """About the size of the terms in each row of A x, whose sum may cancel.

    Random signs keep them from cancelling.
    """
    multiply = transposed_product if transpose else product
    return multiply(matrix, with_random_signs(vector))


def with_random_signs(vector: PETSc.Vec) -> PETSc.Vec:
    bits = np.random.default_rng(0).integers(2, size=vector.local_size, dtype=np.int8)
    return like(vector, (2 * bits - 1) * vector.array_r)
