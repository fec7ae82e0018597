"""The adaptive 3D box target of Langer et al. in NGSolve, until the error is below a goal.

usage: python peer_ngsolve.py THREADS GOAL primal|coupled

The last line of output is JSON, with the time of each part.
"""

import json
import resource
import sys
import time
from collections import Counter
from contextlib import contextmanager

import ngsolve as ngs
import numpy as np
from ngsolve import dx, grad
from ngsolve.meshes import MakeStructured3DMesh

parts = Counter()


@contextmanager
def part(name):
    start = time.perf_counter()
    yield
    parts[name] += time.perf_counter() - start


def inside(t):
    return ngs.IfPos((t - 0.25) * (0.75 - t), 1, 0)


def solve_primal():
    smoother = forms[0].mat.CreateSmoother(V.FreeDofs())
    cg = ngs.krylovspace.CGSolver(forms[0].mat, smoother, tol=1e-6, maxiter=500)
    state.vec.data = cg * load.vec


def solve_coupled():
    weighted, stiffness, mass = (form.mat for form in forms)
    ones, zero, adjoint = (state.vec.CreateVector() for _ in range(3))
    ones[:], zero[:], adjoint[:], state.vec[:] = 1, 0, 0, 0
    lumped = (mass * ones).Evaluate()
    lumped.FV().NumPy()[:] **= -1
    lumped.data = ngs.Projector(V.FreeDofs(), True) * lumped
    ngs.solvers.MinRes(
        mat=ngs.BlockMatrix([[weighted, stiffness], [stiffness, -1 * mass]]),
        pre=ngs.BlockMatrix([[cycle.mat, None], [None, ngs.DiagonalMatrix(lumped)]]),
        rhs=ngs.BlockVector([zero, (-1 * load.vec).Evaluate()]),
        sol=ngs.BlockVector([adjoint, state.vec]),
        tol=1e-6,
        maxsteps=500,
        printrates=False,
    )


threads, goal, system = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
ngs.SetNumThreads(threads)
ngs.ngsglobals.msg_level = 0
mesh = MakeStructured3DMesh(hexes=False, nx=4, ny=4, nz=4)
V = ngs.H1(mesh, order=1, dirichlet=".*", autoupdate=True)
(u, v), state = V.TnT(), ngs.GridFunction(V, autoupdate=True)
target = inside(ngs.x) * inside(ngs.y) * inside(ngs.z)
rho = ngs.GridFunction(ngs.L2(mesh, order=0, autoupdate=True), autoupdate=True)
load = ngs.LinearForm((target * v).Compile() * dx)
integrands = {
    "primal": [rho * grad(u) * grad(v) + u * v],
    "coupled": [1 / rho * grad(u) * grad(v), grad(u) * grad(v), u * v],
}[system]
forms = [ngs.BilinearForm(term.Compile() * dx, symmetric=True) for term in integrands]
cycle = ngs.Preconditioner(forms[0], "multigrid") if system == "coupled" else None
squared_error = ((state - target) * (state - target)).Compile()
with ngs.TaskManager():
    while True:
        with part("assembly"):
            volumes = ngs.Integrate(1, mesh, order=0, element_wise=True).NumPy()
            rho.vec.FV().NumPy()[:] = (6 * volumes) ** (2 / 3)
            for form in (load, *forms):
                form.Assemble()
        with part("solver"):
            solve_primal() if system == "primal" else solve_coupled()
        with part("indicator"):
            eta = np.sqrt(ngs.Integrate(squared_error, mesh, order=2, element_wise=True).NumPy())
        if (error := np.linalg.norm(eta)) <= goal:
            break
        with part("refinement"):
            mesh.ngmesh.Elements3D().NumPy()["refine"] = eta > 0.5 * eta.max()
            mesh.Refine()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps({"error": error, "unknowns": mesh.nv, "peaks": [peak], "parts": parts}))
