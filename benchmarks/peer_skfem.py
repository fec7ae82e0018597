"""The discrete problems of ours.py, in scikit-fem and SciPy. The last line of output is JSON.

usage: python peer_skfem.py PROBLEM CELLS

In 3D, CELLS is a file with the mesh.
Each constant matrix is factorised once, in the ordering that SuperLU is fastest with.
"""

import json
import resource
import sys

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
from skfem import Basis, BilinearForm, LinearForm
from skfem.helpers import dd, ddot, dot, grad

mass = BilinearForm(lambda u, v, _: u * v)
load = LinearForm(lambda v, w: w.f * v)


def square(n, alternating=False):
    """`alternating` diagonals are what bisection gives."""
    n = int(n)
    i, j = np.indices((n, n)).reshape(2, -1)
    a, b, c, d = ((i + di) * (n + 1) + j + dj for di in (0, 1) for dj in (0, 1))
    flipped = alternating & ((i + j) % 2 == 1)
    halves = np.where(flipped, [a, c, b], [a, c, d]), np.where(flipped, [c, b, d], [a, b, d])
    return skfem.MeshTri(np.indices((n + 1, n + 1)).reshape(2, -1) / n, np.hstack(halves))


def definite(matrix):
    """The solve of a symmetric positive definite matrix."""
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve


def active_set(misfit_hessian, slope, M, weight, lower, upper):
    """Primal-dual active sets, with CG that is inexact until the sets have settled."""
    diagonal = weight * M.diagonal()
    u, gradient, previous, size = np.zeros(len(slope)), slope, None, np.linalg.norm(slope)

    def hessian(v):
        return misfit_hessian(v) + weight * (M @ v)

    for _ in range(100):
        trial = u - gradient / diagonal
        clipped = np.clip(trial, lower, upper)
        residual, free = np.linalg.norm(diagonal * (u - clipped)), trial == clipped
        if residual <= 1e-8 * np.linalg.norm(diagonal * u):
            return u
        u = np.where(free, u, clipped)
        wanted = (
            1e-9 * np.linalg.norm(diagonal * u)
            if np.array_equal(free, previous)
            else 1e-3 * min(residual, size)
        )
        reduced = LinearOperator(
            M.shape, lambda v, free=free: free * hessian(free * v), dtype=float
        )
        step, failed = cg(
            reduced,
            -(free * (slope + hessian(u))),
            rtol=0,
            atol=wanted,
            M=sparse.diags(1 / diagonal),
        )
        assert not failed
        u, previous = u + step, free
        gradient = slope + hessian(u)
    raise RuntimeError("the active sets did not settle")


def source_recovery(n):
    return recover_source(square(n, alternating=True), skfem.ElementTriP0())


def source_recovery_3d(path):
    arrays = np.load(path)
    return recover_source(
        skfem.MeshTet(arrays["points"].T.copy(), arrays["cells"].T.copy()), skfem.ElementTetP0()
    )


def recover_source(mesh, constants, weight=1e-3):
    states = Basis(mesh, mesh.elem(), intorder=2)
    controls = states.with_element(constants)
    boundary = skfem.FacetBasis(mesh, mesh.elem(), intorder=6)
    x = boundary.global_coordinates()
    measured = 1 + x[0] ** 2 * x[1] / 2
    solve = definite(
        BilinearForm(lambda y, v, w: (1 + w.x[0]) * dot(grad(y), grad(v)) + y * v).assemble(states)
    )
    B, M = mass.assemble(controls, states), mass.assemble(controls)
    Q, q = mass.assemble(boundary), load.assemble(boundary, f=measured)
    u = active_set(lambda v: B.T @ solve(Q @ solve(B @ v)), -B.T @ solve(q), M, weight, 0, np.inf)
    misfit = np.sum((boundary.interpolate(solve(B @ u)) - measured) ** 2 * boundary.dx)
    return (misfit + weight * u @ (M @ u)) / 2


def control_constrained(n, weight=1e-3):
    fluxes = Basis(square(n), skfem.ElementTriRT2(), intorder=6)
    scalars = fluxes.with_element(skfem.ElementTriP1DG())
    x = scalars.global_coordinates()
    A = BilinearForm(lambda p, v, w: dot(p, v) / (1 + w.x[0])).assemble(fluxes)
    D, M = BilinearForm(lambda p, v, _: p.div * v).assemble(fluxes, scalars), mass.assemble(scalars)
    factors = splu(sparse.bmat([[A, -D.T], [D, None]], "csc"))

    def solve(source):
        return factors.solve(np.concatenate([np.zeros(fluxes.N), source]))[fluxes.N :]

    slope = -M @ solve(load.assemble(scalars, f=x[0] - x[1]))
    u = active_set(lambda v: M @ solve(M @ solve(M @ v)), slope, M, weight, 0, 2)
    misfit = np.sum((scalars.interpolate(solve(M @ u)) - x[0] + x[1]) ** 2 * scalars.dx)
    return (misfit + weight * u @ (M @ u)) / 2


def state_constrained(n, weight=1e-3, upper=0.1):
    """Each mesh starts from the contact set of the one before."""
    n = int(n)
    contact = np.zeros((n // 32 + 1,) * 2, bool)
    for cells in (n // 2**level for level in range(4, -1, -1)):
        basis = Basis(square(cells, alternating=True), skfem.ElementTriMorley(), intorder=4)
        x = basis.global_coordinates()
        target = np.sin(2 * np.pi * x[0] * x[1])
        A = BilinearForm(lambda y, v, _: weight * ddot(dd(y), dd(v)) + y * v).assemble(basis)
        b, vertices = load.assemble(basis, f=target), basis.nodal_dofs[0]
        nearest = np.rint(np.linspace(0, len(contact) - 1, cells + 1)).astype(int)
        active = contact[nearest][:, nearest].ravel()
        while True:
            y = np.zeros(basis.N)
            y[vertices[active]] = upper
            free = basis.complement_dofs(vertices[active], vertices[basis.mesh.boundary_nodes()])
            y[free] = definite(A[free][:, free])((b - A @ y)[free])
            moved = np.where(active, (b - A @ y)[vertices] > 0, y[vertices] > upper)
            if np.array_equal(moved, active):
                break
            active = moved
        contact = active.reshape(cells + 1, -1)
    state = basis.interpolate(y)
    return np.sum(((state - target) ** 2 + weight * ddot(dd(state), dd(state))) * basis.dx) / 2


def flux_control(n, delta=1e-4, c=10):
    """The sweep (5.5) to (5.7). Arrays over (cell, point) hold the quadrature points' values."""
    basis = Basis(square(n), skfem.ElementTriCR(), intorder=4)
    x, dx = np.asarray(basis.global_coordinates()), basis.dx
    inner, squares = basis.complement_dofs(basis.get_dofs()), (basis.doflocs**2).sum(axis=0)
    interpolant = basis.interpolate(squares)
    bubble, bubble_gradient = (
        (interpolant - (x**2).sum(axis=0)) / 4,
        (grad(interpolant) - 2 * x) / 4,
    )
    sines, cosines = np.sin(np.pi * x), np.cos(np.pi * x)
    K, M = BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis), mass.assemble(basis)
    cells = basis.with_element(skfem.ElementTriP0())
    jumps = BilinearForm(lambda g, q, _: g * (q - dot(bubble_gradient, grad(q)))).assemble(
        cells, basis
    )
    potential, control = (definite(matrix[inner][:, inner]) for matrix in (K, delta * K + M))

    v, p, u, p_values = np.zeros(basis.N), np.zeros(basis.N), 0, 0
    for _ in range(60):
        g = ((2 * np.pi**2 * sines.prod(axis=0) - 2 * c * delta * u * p_values) * dx).sum(
            axis=1
        ) / dx.sum(axis=1)
        before = p.copy()
        v[inner] = potential((jumps @ g)[inner])
        p[inner] = control(load.assemble(basis, f=g[:, None] + c * u**2 + 0 * dx)[inner])
        linear, p_values = basis.interpolate(v - delta * p), basis.interpolate(p)
        u = linear + g[:, None] * bubble
        if np.abs(p - before).max() <= 1e-8 * np.abs(p).max():
            error = grad(linear) + g[:, None] * bubble_gradient - np.pi * cosines * sines[::-1]
            return np.sum((dot(error, error) + delta * p_values**2) * dx) / 2
    raise RuntimeError("the sweep did not converge")


if __name__ == "__main__":
    objective = globals()[sys.argv[1].replace("-", "_")](sys.argv[2])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({"objective": objective, "peaks": [peak]}))
