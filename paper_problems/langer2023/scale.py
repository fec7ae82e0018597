"""The size of the state equation against the paper's −Δ, by which the automatic ρ is divided."""

import math
from numbers import Real

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes.geometry import bounding_box
from paper_problems.core.shared_keywords import Coefficients
from paper_problems.model.coefficients import rule_for
from paper_problems.model.data import cell_means
from paper_problems.model.equation import Equation
from paper_problems.model.types import Datum


def equation_scales(equation: Equation, data: Coefficients) -> NDArray:
    """For each owned cell, the mean eigenvalue of the diffusion. Collective.

    Where the reaction outweighs the diffusion for the longest wave that fits the mesh, it is the
    diffusion that would equal the reaction for that wave.
    """
    domain = equation.domain
    scales = _means(data.diffusion, ufl.tr(equation.diffusion) / domain.dim, equation)
    if equation.reaction is None:
        return scales
    length = np.ptp(bounding_box(domain), axis=0).max()
    eigenvalue = domain.dim * (math.pi / length) ** 2
    return np.maximum(scales, _means(data.reaction, equation.reaction, equation) / eigenvalue)


def _means(datum: Datum, coefficient: Expr, equation: Equation) -> NDArray:
    domain = equation.domain
    if isinstance(datum, Real):
        return np.full(domain.num_owned_cells, float(datum))
    means = cell_means(domain, (coefficient, rule_for(coefficient, equation.dx, 0)))
    return means.x.array[domain.cell_dofs(means.function_space)[:, 0]]
