"""Exact solutions on the unit box, with a Dirichlet, a Robin and several Neumann sides.

They are NumPy functions, with central differences for derivatives, and so use none of our forms.
"""

import numpy as np
import ufl
from dolfinx import fem

from paper_problems.solvers.assembly import norm

STEP = 1e-4


def state(x):
    return 2 + np.sin(2 * x[0] + x[1]) * np.cos(x[2] - 0.3)


def mode(x):
    """It has zero data in all the conditions of `Box.keywords`."""
    return np.sin(np.pi * x[0] / 2) * np.cos(x[1])


def slope(function, axis):
    shift = STEP * np.eye(3)[axis, :, None]
    return lambda x: (function(x + shift) - function(x - shift)) / (2 * STEP)


class Box:
    """With `plain`, the coefficients are constant, and `mode` is an eigenfunction."""

    EIGENVALUE = 2 * (np.pi**2 / 4 + 1)

    def __init__(self, dim, plain=False):
        self.dim, self.plain = dim, plain

    def diffusion(self, x):
        zero, one = 0 * x[0], 1 + 0 * x[0]
        skew = 3 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])  # no conormal turns on the boundary
        matrix = np.array(
            [[1 + x[0], skew, zero], [skew, 0.5 + x[0] * x[1], zero], [zero, zero, one]]
        )
        return (2 * np.eye(3)[..., None] * one if self.plain else matrix)[: self.dim, : self.dim]

    def reaction(self, x):
        return (1 + np.sin(x[0])) * (not self.plain)

    def flux(self, function, axis):
        return lambda x: sum(
            self.diffusion(x)[axis, j] * slope(function, j)(x) for j in range(self.dim)
        )

    def operator(self, function):
        slopes = [slope(self.flux(function, axis), axis) for axis in range(self.dim)]
        return lambda x: self.reaction(x) * function(x) - sum(part(x) for part in slopes)

    def keywords(self):
        """The coefficients, and the conditions that `state` meets."""

        def inflow(side):
            flux = self.flux(state, "xyz".index(side[0]))
            return lambda x: flux(x) * (1 if side.endswith("max") else -1)

        def transfer(x):
            return self.diffusion(x)[1, 1] * np.tan(1)

        robin = {
            "coefficient": transfer,
            "value": lambda x: state(x) + inflow("ymax")(x) / transfer(x),
        }
        return {
            "diffusion": 2 if self.plain else self.diffusion,
            "reaction": 0 if self.plain else self.reaction,
            "dirichlet": state,
            "neumann": {
                side: inflow(side) for side in ("xmax", "ymin", "zmin", "zmax")[: 2 * self.dim - 2]
            },
            "robin": {"ymax": robin},
        }


def error(solution, name, exact):
    """The L² error of a solution's field, where that is defined."""
    domain = solution.domain
    measure = solution.control_measure if name == "control" else ufl.dx(domain.mesh)
    wanted = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3)))
    wanted.interpolate(exact)
    return norm(getattr(solution, name) - wanted, measure(degree=6))


def orders(solve, dim, **exact):
    """Of the fields' errors, between two meshes."""
    coarse, fine = map(solve, (12, 24) if dim == 2 else (4, 8))
    return {
        name: np.log2(error(coarse, name, f) / error(fine, name, f)) for name, f in exact.items()
    }
