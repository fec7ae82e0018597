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

#: The optimality conditions are solved to this relative residual.
TOLERANCE = 1e-8
#: CG reduces the residual by this factor while the active sets still change.
FORCING = 1e-3
#: Once they have settled, it solves to this relative residual, so that one step ends the loop.
FINAL_TOLERANCE = 1e-9
MAX_NEWTON_STEPS = 100
MAX_SWEEPS = 60

laplace = BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
mass = BilinearForm(lambda u, v, _: u * v)
load = LinearForm(lambda v, w: w.f * v)


def square(n, alternating=False):
    """The unit square with n × n squares. `alternating` diagonals are what bisection gives."""
    n = int(n)
    i, j = np.indices((n, n)).reshape(2, -1)
    # Each square's corners: south-west, north-west, south-east and north-east.
    sw = i * (n + 1) + j
    nw = sw + 1
    se = sw + n + 1
    ne = se + 1
    is_flipped = alternating & ((i + j) % 2 == 1)
    lower = np.where(is_flipped, [sw, se, nw], [sw, se, ne])
    upper = np.where(is_flipped, [se, nw, ne], [sw, nw, ne])
    points = np.indices((n + 1, n + 1)).reshape(2, -1) / n
    return skfem.MeshTri(points, np.hstack([lower, upper]))


def factorised(matrix):
    """The solve of a symmetric positive definite matrix."""
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve


def active_set(misfit_hessian, gradient_at_zero, M, weight, lower, upper):
    """Primal-dual active sets, with CG that is inexact until the sets have settled."""

    def hessian(v):
        return misfit_hessian(v) + weight * (M @ v)

    diagonal = weight * M.diagonal()
    initial_norm = np.linalg.norm(gradient_at_zero)
    u = np.zeros(len(gradient_at_zero))
    gradient = gradient_at_zero
    was_free = None
    for _ in range(MAX_NEWTON_STEPS):
        trial = u - gradient / diagonal
        clipped = np.clip(trial, lower, upper)
        residual = np.linalg.norm(diagonal * (u - clipped))
        if residual <= TOLERANCE * np.linalg.norm(diagonal * u):
            return u
        is_free = trial == clipped
        u = np.where(is_free, u, clipped)
        if np.array_equal(is_free, was_free):
            tolerance = FINAL_TOLERANCE * np.linalg.norm(diagonal * u)
        else:
            tolerance = FORCING * min(residual, initial_norm)
        gradient = gradient_at_zero + hessian(u)
        u = u + newton_step(hessian, gradient, is_free, diagonal, tolerance)
        gradient = gradient_at_zero + hessian(u)
        was_free = is_free
    raise RuntimeError("the active sets did not settle")


def newton_step(hessian, gradient, is_free, diagonal, tolerance):
    """The step in the free unknowns, by CG with a diagonal preconditioner."""
    shape = (len(gradient), len(gradient))
    reduced = LinearOperator(shape, lambda v: is_free * hessian(is_free * v), dtype=float)
    preconditioner = sparse.diags(1 / diagonal)
    step, failed = cg(reduced, -(is_free * gradient), rtol=0, atol=tolerance, M=preconditioner)
    assert not failed
    return step


def source_recovery(n):
    return recover_source(square(n, alternating=True), skfem.ElementTriP0())


def source_recovery_3d(path):
    arrays = np.load(path)
    mesh = skfem.MeshTet(arrays["points"].T.copy(), arrays["cells"].T.copy())
    return recover_source(mesh, skfem.ElementTetP0())


def recover_source(mesh, constants, weight=1e-3):
    states = Basis(mesh, mesh.elem(), intorder=2)
    controls = states.with_element(constants)
    boundary = skfem.FacetBasis(mesh, mesh.elem(), intorder=6)
    x = boundary.global_coordinates()
    measured = 1 + x[0] ** 2 * x[1] / 2
    operator = BilinearForm(lambda y, v, w: (1 + w.x[0]) * dot(grad(y), grad(v)) + y * v)
    solve = factorised(operator.assemble(states))
    B = mass.assemble(controls, states)
    M = mass.assemble(controls)
    Q = mass.assemble(boundary)

    def misfit_hessian(v):
        return B.T @ solve(Q @ solve(B @ v))

    gradient_at_zero = -B.T @ solve(load.assemble(boundary, f=measured))
    u = active_set(misfit_hessian, gradient_at_zero, M, weight, lower=0, upper=np.inf)
    misfit = np.sum((boundary.interpolate(solve(B @ u)) - measured) ** 2 * boundary.dx)
    return (misfit + weight * u @ (M @ u)) / 2


def control_constrained(n, weight=1e-3):
    """The mixed method, with Raviart-Thomas fluxes."""
    fluxes = Basis(square(n), skfem.ElementTriRT2(), intorder=6)
    scalars = fluxes.with_element(skfem.ElementTriP1DG())
    x = scalars.global_coordinates()
    target = x[0] - x[1]
    A = BilinearForm(lambda p, v, w: dot(p, v) / (1 + w.x[0])).assemble(fluxes)
    D = BilinearForm(lambda p, v, _: p.div * v).assemble(fluxes, scalars)
    M = mass.assemble(scalars)
    factors = splu(sparse.bmat([[A, -D.T], [D, None]], "csc"))

    def solve(source):
        return factors.solve(np.concatenate([np.zeros(fluxes.N), source]))[fluxes.N :]

    def misfit_hessian(v):
        return M @ solve(M @ solve(M @ v))

    gradient_at_zero = -M @ solve(load.assemble(scalars, f=target))
    u = active_set(misfit_hessian, gradient_at_zero, M, weight, lower=0, upper=2)
    misfit = np.sum((scalars.interpolate(solve(M @ u)) - target) ** 2 * scalars.dx)
    return (misfit + weight * u @ (M @ u)) / 2


def state_constrained(n, weight=1e-3, upper=0.1):
    """Morley elements on five meshes. Each starts from the contact set of the one before."""
    n = int(n)
    plate = BilinearForm(lambda y, v, _: weight * ddot(dd(y), dd(v)) + y * v)
    contact = np.zeros((n // 32 + 1, n // 32 + 1), bool)
    for cells in (n // 16, n // 8, n // 4, n // 2, n):
        basis = Basis(square(cells, alternating=True), skfem.ElementTriMorley(), intorder=4)
        x = basis.global_coordinates()
        target = np.sin(2 * np.pi * x[0] * x[1])
        A = plate.assemble(basis)
        b = load.assemble(basis, f=target)
        nearest = np.rint(np.linspace(0, len(contact) - 1, cells + 1)).astype(int)
        y, is_active = solve_obstacle(basis, A, b, upper, contact[nearest][:, nearest].ravel())
        contact = is_active.reshape(cells + 1, -1)
    state = basis.interpolate(y)
    return np.sum(((state - target) ** 2 + weight * ddot(dd(state), dd(state))) * basis.dx) / 2


def solve_obstacle(basis, A, b, upper, is_active):
    """Primal-dual active sets for y ≤ upper at the vertices, from a guess of the active ones."""
    vertices = basis.nodal_dofs[0]
    boundary = vertices[basis.mesh.boundary_nodes()]
    while True:
        y = np.zeros(basis.N)
        y[vertices[is_active]] = upper
        free = basis.complement_dofs(vertices[is_active], boundary)
        y[free] = factorised(A[free][:, free])((b - A @ y)[free])
        multiplier = (b - A @ y)[vertices]
        was_active = is_active
        is_active = np.where(was_active, multiplier > 0, y[vertices] > upper)
        if np.array_equal(is_active, was_active):
            return y, is_active


def bubble_of(basis, x):
    """The bubble G with −ΔG = 1 that vanishes at the edges' midpoints, and its gradient."""
    interpolant = basis.interpolate((basis.doflocs**2).sum(axis=0))
    bubble = (interpolant - (x**2).sum(axis=0)) / 4
    return bubble, (grad(interpolant) - 2 * x) / 4


def flux_control(n, delta=1e-4, c=10):
    """The sweep (5.5) to (5.7). Arrays over (cell, point) hold the quadrature points' values."""
    basis = Basis(square(n), skfem.ElementTriCR(), intorder=4)
    x = np.asarray(basis.global_coordinates())
    dx = basis.dx
    interior = basis.complement_dofs(basis.get_dofs())
    bubble, bubble_gradient = bubble_of(basis, x)
    sines = np.sin(np.pi * x)
    f_d = 2 * np.pi**2 * sines.prod(axis=0)
    K = laplace.assemble(basis)
    M = mass.assemble(basis)
    flux_jumps = BilinearForm(lambda g, q, _: g * (q - dot(bubble_gradient, grad(q))))
    jumps = flux_jumps.assemble(basis.with_element(skfem.ElementTriP0()), basis)
    solve_v = factorised(K[interior][:, interior])
    solve_p = factorised((delta * K + M)[interior][:, interior])

    v = np.zeros(basis.N)
    p = np.zeros(basis.N)
    u = p_values = 0
    for _ in range(MAX_SWEEPS):
        g = ((f_d - 2 * c * delta * u * p_values) * dx).sum(axis=1) / dx.sum(axis=1)
        previous = p.copy()
        v[interior] = solve_v((jumps @ g)[interior])
        source = np.broadcast_to(g[:, None] + c * u**2, dx.shape)
        p[interior] = solve_p(load.assemble(basis, f=source)[interior])
        linear_part = basis.interpolate(v - delta * p)
        p_values = basis.interpolate(p)
        u = linear_part + g[:, None] * bubble
        if np.abs(p - previous).max() <= TOLERANCE * np.abs(p).max():
            target_gradient = np.pi * np.cos(np.pi * x) * sines[::-1]
            error = grad(linear_part) + g[:, None] * bubble_gradient - target_gradient
            return np.sum((dot(error, error) + delta * p_values**2) * dx) / 2
    raise RuntimeError("the sweep did not converge")


PROBLEMS = {
    "source-recovery": source_recovery,
    "source-recovery-3d": source_recovery_3d,
    "control-constrained": control_constrained,
    "state-constrained": state_constrained,
    "flux-control": flux_control,
}

if __name__ == "__main__":
    name, size = sys.argv[1:]
    objective = PROBLEMS[name](size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({"objective": objective, "peaks": [peak]}))
