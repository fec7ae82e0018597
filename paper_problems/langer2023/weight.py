"""The weight ρ: the user's own, or the paper's h², divided by the equation's size against −Δ."""

import math
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import langer2023 as forms
from meshes.geometry import bounding_box, spacings
from meshes.parallel import extrema
from paper_problems.discrete.state import StateEquation
from paper_problems.langer2023.keywords import Arguments
from paper_problems.model.cell_functions import cell_means, cellwise
from paper_problems.model.coefficients import rule_for
from paper_problems.model.equation import Equation
from paper_problems.model.types import Datum


def weight_of(states: StateEquation, data: Arguments) -> Expr:
    """ρ, which is a Constant unless the regularization is `variable`. Collective."""
    domain = states.equation.domain
    if data.weight:
        return fem.Constant(domain.mesh, data.weight)
    share = 1 / math.factorial(domain.dim) if data.mesh_size == "volume" else 1.0
    scales = _equation_scales(states.equation, data)
    least, most = extrema(domain.comm, scales)
    if data.regularization == "variable":
        scale = fem.Constant(domain.mesh, most) if least == most else cellwise(domain, scales)
        return forms.local_weight(states.space, fem.Constant(domain.mesh, share)) / scale
    _, widest = extrema(domain.comm, spacings(domain))
    spacing = share ** (1 / domain.dim) * widest
    power = 2 if data.regularization == "l2" else 1
    return fem.Constant(domain.mesh, (spacing**2 / most) ** power)


def _equation_scales(equation: Equation, data: Arguments) -> NDArray:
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
