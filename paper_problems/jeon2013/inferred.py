"""The scheme and the norms that give the printed tables. The paper states neither.

They were inferred by matching numbers, need the uniform mesh, and so are no part of the solver.
Sources are constant on squares, the nonlinear terms take the linear part of w for u, and the
errors are sums over points. With a nonlinearity, that of p is taken against the target's control.

v, p and z = v − δp are Crouzeix-Raviart. Each is held as an array (cell, edge) of its values at the
edges' midpoints. z is the state without its bubble.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy.fft import dstn, idstn

import meshes
from forms import jeon2013 as forms
from forms.crouzeix_raviart import bubble, crouzeix_raviart
from meshes.geometry import mapped_points
from meshes.parallel import extrema
from paper_problems.errors import ConvergenceError
from paper_problems.jeon2013.example import TARGET_FLUX, lower_half, triangle_numbers
from paper_problems.jeon2013.solution import boundary_flux
from paper_problems.model.cell_functions import cellwise, fill_cells
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.linear import CHOLESKY, LinearSolver

#: The reference solution's intervals per side. Doubling them moves no column by more than 2e-7.
_GRID = 256
#: Both fixed-point iterations stop once p changes by no more than this.
_TOLERANCE = 1e-10
#: They give up after so many sweeps, several times what the tables need.
_SWEEPS = 50
#: Tables 1 and 2 fit only with these factors on the errors of the gradient and of the control.
_LINEAR_GRADIENT_FACTOR = 0.5**0.5
_LINEAR_CONTROL_FACTOR = 0.5


class Inferred:
    """Example 6.1 or 6.2 on `cells` × `cells` squares, solved and measured as in the tables.

    Attributes:
        squares, centres: For each cell, the number and the centre of the square that holds it.
        midpoints: Those of each cell's edges, as an array (cell, edge, axis).
    """

    def __init__(self, cells: int, weight: float, c: float) -> None:
        self.cells = cells
        self.weight = weight
        self.c = c
        self.h = 1 / cells
        self.domain = meshes.square(cells)
        self.space = crouzeix_raviart(self.domain.mesh)
        self.squares = triangle_numbers(self.domain, cells) // 2
        self.centres = (np.column_stack(np.divmod(self.squares, cells)) + 0.5) / cells
        self.target_at_centres = np.sin(np.pi * self.centres).prod(axis=1)
        nodes = self.space.element.interpolation_points
        self.midpoints = mapped_points(self.domain, slice(None), nodes)[..., :2]

    def errors(self) -> dict[str, float]:
        """The columns of the tables."""
        v, p, flux = self._solve()
        z = v - self.weight * p
        exact_state, exact_control = _reference_solution(self.weight, self.c)
        control = self._mean(p)
        control_error = self._root_mean((control - _at(exact_control, self.centres)) ** 2)
        state_error = self._state_error(z, exact_state)
        flux_error = abs(flux - TARGET_FLUX)
        if not self.c:
            return {
                "L2": state_error,
                "H1": _LINEAR_GRADIENT_FACTOR * self._gradient_error(z, self._exact_gradients()),
                "p": _LINEAR_CONTROL_FACTOR * control_error,
                "flux": flux_error,
            }
        # Tables 3 and 4 measure p against the target's control, not the optimal one.
        return {
            "L2": state_error,
            "H1": self._gradient_error(z, self._difference_quotients(exact_state)),
            "p": self._root_mean((control - self._control_of_target()) ** 2),
            "flux": flux_error,
            "p, against the optimum": control_error,
        }

    def _state_error(self, z: NDArray, exact_state: NDArray) -> float:
        """The errors at all edges' midpoints, and those of the mean over each square's sides."""
        at_edges = np.sum((z - _at(exact_state, self.midpoints)) ** 2, axis=1)
        # The diagonal's midpoint is the centre, and those of the sides are h/2 away from it.
        is_side = np.linalg.norm(self.midpoints - self.centres[:, None], axis=2) > self.h / 4
        # The sides have four of the six values that `_mean` divides by.
        side_mean = 6 / 4 * self._mean(z * is_side)
        at_centres = (side_mean - _at(exact_state, self.centres)) ** 2
        return self._root_mean(at_edges + at_centres)

    def _gradient_error(self, z: NDArray, exact_gradients: NDArray) -> float:
        """The error of z's gradient on each cell, which its three values determine."""
        directions = self.midpoints[:, 1:] - self.midpoints[:, :1]
        differences = z[:, 1:] - z[:, :1]
        gradients = np.linalg.solve(directions, differences[..., None])[..., 0]
        return self._root_mean((gradients - exact_gradients) ** 2)

    def _exact_gradients(self) -> NDArray:
        """∇u of Example 6.1 at the centre of each cell's square."""
        angles = np.pi * self.centres
        amplitude = np.pi / (1 + 2 * np.pi**2 * self.weight)
        return amplitude * np.cos(angles) * np.sin(angles[:, ::-1])

    def _difference_quotients(self, exact_state: NDArray) -> NDArray:
        """In place of ∇u, the quotients between opposite sides of each cell's square."""
        differences = [
            _at(exact_state, self.centres + step) - _at(exact_state, self.centres - step)
            for step in np.eye(2) * self.h / 2
        ]
        return np.column_stack(differences) / self.h

    def _control_of_target(self) -> NDArray:
        """−Δu_d + c u_d² at the centre of each cell's square."""
        target = self.target_at_centres
        return 2 * np.pi**2 * target + self.c * target**2

    def _mean(self, values: NDArray) -> NDArray:
        """For each cell, the mean over its square of values at the edges' midpoints."""
        sums = np.bincount(self.squares, values.sum(axis=1), self.cells**2)
        return self.domain.comm.allreduce(sums)[self.squares] / 6

    def _root_mean(self, squared_errors: NDArray) -> float:
        """The root of their sum over all ranks, divided by the number of cells."""
        return np.sqrt(self.domain.comm.allreduce(squared_errors.sum()) / self.domain.num_cells)

    def _solve(self) -> tuple[NDArray, NDArray, float]:
        """v and p at each cell's midpoints, and the flux of u out of D."""
        domain = self.domain
        a = ufl.Identity(2)
        delta = fem.Constant(domain.mesh, self.weight)
        G = bubble(domain.mesh, a)
        g = cellwise(domain, np.zeros(domain.num_owned_cells))
        load = cellwise(domain, np.zeros(domain.num_owned_cells))
        unknowns = Unknowns.interior(domain, self.space)
        trial = ufl.TrialFunction(self.space)
        dx = ufl.dx(domain.mesh)
        solve_v = _solver(unknowns, forms.cell_boundary(self.space, trial, g * ufl.grad(G), a, dx))
        solve_p = _solver(unknowns, forms.reaction_diffusion(self.space, trial, load, a, delta, dx))
        # The exact mean of f_d over a square.
        mean_f_d = 2 * (np.pi * np.sinc(0.5 / self.cells)) ** 2 * self.target_at_centres

        v = p = np.zeros((len(self.squares), 3))
        for _ in range(_SWEEPS):
            source = mean_f_d - 2 * self.c * self.weight * self._mean(v * p)
            fill_cells(g, slice(None), source)
            fill_cells(load, slice(None), source + self.c * self._mean(v * v))
            v_h = solve_v()
            p_h = solve_p()
            v = v_h.x.array[self.space.dofmap.list]
            previous, p = p, p_h.x.array[self.space.dofmap.list]
            _, change = extrema(domain.comm, np.abs(p - previous))
            _, size = extrema(domain.comm, np.abs(p))
            if not self.c or change <= _TOLERANCE * size:
                state = v_h + g * G - delta * p_h
                return v, p, boundary_flux(domain, ufl.grad(state), lower_half)
        raise ConvergenceError(f"the inferred scheme did not converge in {_SWEEPS} sweeps")


def _solver(unknowns: Unknowns, residual: ufl.Form) -> Callable[[], fem.Function]:
    """Factorise a linear equation. Each call of the result solves it for the current load."""
    bilinear, linear = ufl.system(residual)
    solve = LinearSolver(unknowns.matrix(bilinear), "inferred_", CHOLESKY)
    return lambda: unknowns.function(solve(unknowns.vector(linear)), "f")


def _reference_solution(weight: float, c: float) -> tuple[NDArray, NDArray]:
    """u and p on a grid, from −Δw = g = f_d − 2cδwp and −δΔp + p = g + cw², by sine series."""
    modes = np.arange(1, _GRID)
    eigenvalues = np.pi**2 * np.add.outer(modes**2, modes**2)
    sine = np.sin(np.pi * modes / _GRID)
    f_d = 2 * np.pi**2 * np.outer(sine, sine)
    w = p = np.zeros_like(eigenvalues)
    for _ in range(_SWEEPS):
        g = f_d - 2 * c * weight * w * p
        w = idstn(dstn(g, type=1) / eigenvalues, type=1)
        previous = p
        p = idstn(dstn(g + c * w**2, type=1) / (weight * eigenvalues + 1), type=1)
        if np.abs(p - previous).max() < _TOLERANCE:
            # The padding adds the boundary's zeros.
            return np.pad(w - weight * p, 1), np.pad(p, 1)
    raise ConvergenceError(f"the collocation did not converge in {_SWEEPS} sweeps")


def _at(grid: NDArray, points: NDArray) -> NDArray:
    """The values of a reference solution at points (..., axis) of its grid."""
    indices = np.rint(points * _GRID).astype(int)
    return grid[indices[..., 0], indices[..., 1]]
