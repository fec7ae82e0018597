"""The adaptive 3D box target of Langer et al. in NGSolve, until the error is below a goal.

usage: peer_ngsolve.py THREADS GOAL primal|coupled
"""

import json
import resource
import sys
import time

import numpy as np
from ngsolve import (
    H1,
    BilinearForm,
    BlockMatrix,
    BlockVector,
    Det,
    DiagonalMatrix,
    GridFunction,
    IfPos,
    Integrate,
    LinearForm,
    Preconditioner,
    Projector,
    SetNumThreads,
    TaskManager,
    dx,
    grad,
    ngsglobals,
    solvers,
    specialcf,
    x,
    y,
    z,
)
from ngsolve.krylovspace import CGSolver
from ngsolve.meshes import MakeStructured3DMesh

start = time.perf_counter()
threads, goal, system = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
SetNumThreads(threads)
ngsglobals.msg_level = 0
mesh = MakeStructured3DMesh(hexes=False, nx=4, ny=4, nz=4)


def inside(t):
    return IfPos((t - 0.25) * (0.75 - t), 1, 0)


target = inside(x) * inside(y) * inside(z)
rho = Det(specialcf.JacobianMatrix(3))
rho = (rho * rho) ** (1 / 3)
V = H1(mesh, order=1, dirichlet=".*", autoupdate=True)
u, v = V.TnT()
state = GridFunction(V, autoupdate=True)
load = LinearForm(target * v * dx)
if system == "primal":
    a = BilinearForm((rho * grad(u) * grad(v) + u * v) * dx, symmetric=True)
else:
    weighted = BilinearForm(1 / rho * grad(u) * grad(v) * dx)
    cycle = Preconditioner(weighted, "multigrid")
    stiffness, mass = BilinearForm(grad(u) * grad(v) * dx), BilinearForm(u * v * dx)
with TaskManager():
    while True:
        t0 = time.perf_counter()
        load.Assemble()
        if system == "primal":
            a.Assemble()
            cg = CGSolver(a.mat, a.mat.CreateSmoother(V.FreeDofs()), tol=1e-6, maxiter=500)
            state.vec.data = cg * load.vec
        else:
            for form in (weighted, stiffness, mass):
                form.Assemble()
            free = Projector(V.FreeDofs(), True)
            ones = state.vec.CreateVector()
            ones[:] = 1
            lumped = (mass.mat * ones).Evaluate()
            lumped.FV().NumPy()[:] **= -1
            A = BlockMatrix([[weighted.mat, stiffness.mat], [stiffness.mat, -1 * mass.mat]])
            P = BlockMatrix([[cycle.mat, None], [None, free @ DiagonalMatrix(lumped)]])
            zero, adjoint = state.vec.CreateVector(), state.vec.CreateVector()
            zero[:] = 0
            adjoint[:] = 0
            state.vec[:] = 0
            solvers.MinRes(
                mat=A,
                pre=P,
                rhs=BlockVector([zero, (-1 * load.vec).Evaluate()]),
                sol=BlockVector([adjoint, state.vec]),
                tol=1e-6,
                maxsteps=500,
                printrates=False,
            )
        t1 = time.perf_counter()
        eta = np.sqrt(Integrate((state - target) ** 2, mesh, order=2, element_wise=True).NumPy())
        error = np.linalg.norm(eta)
        print(
            f"{mesh.nv:9d} vertices  error {error:.6f}  "
            f"solve {t1 - t0:5.1f} s  total {time.perf_counter() - start:5.1f} s",
            flush=True,
        )
        if error <= goal:
            break
        mesh.ngmesh.Elements3D().NumPy()["refine"] = eta > 0.5 * eta.max()
        mesh.Refine()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps({"error": error, "unknowns": mesh.nv, "peaks": [peak]}))
