"""The scheme and the norms that give the printed tables. The paper states neither.

They were inferred by matching numbers, need the uniform mesh, and so are no part of the solver.
Sources are constant on squares, the nonlinear terms take the linear part of w for u, and the
errors are sums over points. With a nonlinearity, that of p is taken against the target's control.
"""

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
from paper_problems.jeon2013.example import lower_half, triangle_numbers
from paper_problems.jeon2013.solution import boundary_flux
from paper_problems.model.data import cellwise, fill_cells
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.linear import CHOLESKY, LinearSolver

_GRID = 256  # doubling it moves no column by more than 2e-7
_SWEEPS = 50


class Inferred:
    def __init__(self, cells: int, weight: float, c: float) -> None:
        self.cells, self.weight, self.c = cells, weight, c
        self.domain = domain = meshes.square(cells)
        self.space = crouzeix_raviart(domain.mesh)
        self.squares = triangle_numbers(domain, cells) // 2
        self.centres = (np.column_stack(np.divmod(self.squares, cells)) + 0.5) / cells
        self.target_at_centres = np.sin(np.pi * self.centres).prod(axis=1)
        reference = self.space.element.interpolation_points
        self.midpoints = mapped_points(domain, slice(None), reference)[..., :2]

    def errors(self) -> dict[str, float]:
        v, p, flux = self._solve()
        state, control = _collocation(self.weight, self.c)
        h, comm, z = 1 / self.cells, self.domain.comm, v - self.weight * p

        def at(grid: NDArray, points: NDArray) -> NDArray:
            return grid[*np.moveaxis(np.rint(points * _GRID).astype(int), -1, 0)]

        def root_mean(squares: NDArray) -> float:
            return np.sqrt(comm.allreduce(squares.sum()) / self.domain.num_cells)

        on_side = np.linalg.norm(self.midpoints - self.centres[:, None], axis=2) > h / 4
        side_mean = 1.5 * self._mean(z * on_side)
        edges = np.sum((z - at(state, self.midpoints)) ** 2, axis=1)
        steps, rises = self.midpoints[:, 1:] - self.midpoints[:, :1], z[:, 1:] - z[:, :1]
        slopes = np.linalg.solve(steps, rises[..., None])[..., 0]
        if self.c:
            scales, x = (1.0, 1.0), self.centres
            differences = [at(state, x + d) - at(state, x - d) for d in np.eye(2) * h / 2]
            exact = np.column_stack(differences) / h
        else:
            scales, angles = (0.5**0.5, 0.5), np.pi * self.centres
            amplitude = np.pi / (1 + 2 * np.pi**2 * self.weight)
            exact = amplitude * np.cos(angles) * np.sin(angles[:, ::-1])
        mean_control = self._mean(p)
        from_optimum = scales[1] * root_mean((mean_control - at(control, self.centres)) ** 2)
        errors = {
            "L2": root_mean(edges + (side_mean - at(state, self.centres)) ** 2),
            "H1": scales[0] * root_mean((slopes - exact) ** 2),
            "p": from_optimum,
            "flux": abs(flux + 4),
        }
        if self.c:  # Tables 3 and 4 measure p against the target's control, not the optimal one
            errors["p"] = root_mean((mean_control - self._targets_control()) ** 2)
            errors["p, against the optimum"] = from_optimum
        return errors

    def _targets_control(self) -> NDArray:
        """−Δu_d + c u_d² at the centre of each cell's square."""
        target = self.target_at_centres
        return 2 * np.pi**2 * target + self.c * target**2

    def _mean(self, values: NDArray) -> NDArray:
        """For each cell, the mean over its square of values at the edges' midpoints."""
        sums = np.bincount(self.squares, values.sum(axis=1), self.cells**2)
        return self.domain.comm.allreduce(sums)[self.squares] / 6

    def _solve(self) -> tuple[NDArray, NDArray, float]:
        """v and p at each cell's midpoints, and the flux of u out of D."""
        domain, space, mesh = self.domain, self.space, self.domain.mesh
        unknowns = Unknowns.interior(domain, space)
        a, delta = ufl.Identity(2), fem.Constant(mesh, self.weight)
        trial, dx, G = ufl.TrialFunction(space), ufl.dx(mesh), bubble(mesh, a)
        g, load = (cellwise(domain, np.zeros(domain.num_owned_cells)) for _ in range(2))
        equations = [
            ufl.system(forms.cell_boundary(space, trial, g * ufl.grad(G), a, dx)),
            ufl.system(forms.reaction_diffusion(space, trial, load, a, delta, dx)),
        ]
        solvers = [
            LinearSolver(unknowns.matrix(left), "inferred_", CHOLESKY) for left, _ in equations
        ]
        # The exact mean of f_d over a square.
        amplitude = 2 * (np.pi * np.sinc(0.5 / self.cells)) ** 2
        mean_source = amplitude * self.target_at_centres
        v = p = np.zeros((len(self.squares), 3))
        for _ in range(_SWEEPS):
            source = mean_source - 2 * self.c * self.weight * self._mean(v * p)
            fill_cells(g, slice(None), source)
            fill_cells(load, slice(None), source + self.c * self._mean(v * v))
            functions = [
                unknowns.function(solve(unknowns.vector(right)), "f")
                for solve, (_, right) in zip(solvers, equations, strict=True)
            ]
            before, (v, p) = p, (function.x.array[space.dofmap.list] for function in functions)
            change, size = (extrema(domain.comm, np.abs(q))[1] for q in (p - before, p))
            if not self.c or change <= 1e-10 * size:
                state = functions[0] + g * G - delta * functions[1]
                return v, p, boundary_flux(domain, ufl.grad(state), lower_half)
        raise ConvergenceError(f"the inferred scheme did not converge in {_SWEEPS} sweeps")


def _collocation(weight: float, c: float) -> tuple[NDArray, NDArray]:
    """u and p on a grid, from −Δw = g = f_d − 2cδwp and −δΔp + p = g + cw², by sine series."""
    modes = np.arange(1, _GRID)
    eigenvalues = np.pi**2 * np.add.outer(modes**2, modes**2)
    sine = np.sin(np.pi * modes / _GRID)
    w = p = np.zeros_like(eigenvalues)
    for _ in range(_SWEEPS):
        g, before = 2 * np.pi**2 * np.outer(sine, sine) - 2 * c * weight * w * p, p
        w = idstn(dstn(g, 1) / eigenvalues, 1)
        p = idstn(dstn(g + c * w**2, 1) / (weight * eigenvalues + 1), 1)
        if np.abs(p - before).max() < 1e-10:
            return np.pad(w - weight * p, 1), np.pad(p, 1)
    raise ConvergenceError(f"the collocation did not converge in {_SWEEPS} sweeps")
