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

#: Both Krylov methods stop at this reduction of the residual, as ours do.
TOLERANCE = 1e-6
MAX_STEPS = 500
#: The marking threshold, as a share of the largest indicator.
THETA = 0.5

parts = Counter()


@contextmanager
def part(name):
    """Add the time of a block to `parts`."""
    start = time.perf_counter()
    yield
    parts[name] += time.perf_counter() - start


def inside(t):
    """1 between ¼ and ¾, and 0 elsewhere."""
    return ngs.IfPos((t - 0.25) * (0.75 - t), 1, 0)


def symmetric_form(integrand):
    return ngs.BilinearForm(integrand.Compile() * dx, symmetric=True)


class Primal:
    """One equation for the state, solved by CG with NGSolve's smoother as preconditioner."""

    def __init__(self, space, rho):
        u, v = space.TnT()
        self.space = space
        self.forms = [symmetric_form(rho * grad(u) * grad(v) + u * v)]

    def solve(self, load, state):
        matrix = self.forms[0].mat
        smoother = matrix.CreateSmoother(self.space.FreeDofs())
        cg = ngs.krylovspace.CGSolver(matrix, smoother, tol=TOLERANCE, maxiter=MAX_STEPS)
        state.data = cg * load


class Coupled:
    """The system for the adjoint and the state, solved by MINRES.

    Its preconditioner is a multigrid cycle for the adjoint, and the lumped mass for the state.
    """

    def __init__(self, space, rho):
        u, v = space.TnT()
        self.space = space
        integrands = [1 / rho * grad(u) * grad(v), grad(u) * grad(v), u * v]
        self.forms = [symmetric_form(integrand) for integrand in integrands]
        self.cycle = ngs.Preconditioner(self.forms[0], "multigrid")

    def solve(self, load, state):
        weighted, stiffness, mass = (form.mat for form in self.forms)
        state[:] = 0
        inverse_mass = self._inverse_lumped(mass, state)
        ngs.solvers.MinRes(
            mat=ngs.BlockMatrix([[weighted, stiffness], [stiffness, -1 * mass]]),
            pre=ngs.BlockMatrix([[self.cycle.mat, None], [None, inverse_mass]]),
            rhs=ngs.BlockVector([filled_like(state, 0), (-1 * load).Evaluate()]),
            sol=ngs.BlockVector([filled_like(state, 0), state]),
            tol=TOLERANCE,
            maxsteps=MAX_STEPS,
            printrates=False,
        )

    def _inverse_lumped(self, mass, state):
        """The inverse of the lumped mass, with zeros on the boundary."""
        diagonal = (mass * filled_like(state, 1)).Evaluate()
        diagonal.FV().NumPy()[:] **= -1
        diagonal.data = ngs.Projector(self.space.FreeDofs(), True) * diagonal
        return ngs.DiagonalMatrix(diagonal)


def filled_like(vector, value):
    result = vector.CreateVector()
    result[:] = value
    return result


def cell_integrals(integrand, mesh, order):
    return ngs.Integrate(integrand, mesh, order=order, element_wise=True).NumPy()


def adapt(goal, system_class):
    """Refine until the error is at most the goal. Returns it, and the number of vertices."""
    mesh = MakeStructured3DMesh(hexes=False, nx=4, ny=4, nz=4)
    space = ngs.H1(mesh, order=1, dirichlet=".*", autoupdate=True)
    state = ngs.GridFunction(space, autoupdate=True)
    target = inside(ngs.x) * inside(ngs.y) * inside(ngs.z)
    rho = ngs.GridFunction(ngs.L2(mesh, order=0, autoupdate=True), autoupdate=True)
    load = ngs.LinearForm((target * space.TestFunction()).Compile() * dx)
    system = system_class(space, rho)
    squared_error = ((state - target) * (state - target)).Compile()
    with ngs.TaskManager():
        while True:
            with part("assembly"):
                volumes = cell_integrals(1, mesh, order=0)
                rho.vec.FV().NumPy()[:] = (6 * volumes) ** (2 / 3)  # h²
                for form in (load, *system.forms):
                    form.Assemble()
            with part("solver"):
                system.solve(load.vec, state.vec)
            with part("indicator"):
                eta = np.sqrt(cell_integrals(squared_error, mesh, order=2))
            error = np.linalg.norm(eta)
            if error <= goal:
                return error, mesh.nv
            with part("refinement"):
                mesh.ngmesh.Elements3D().NumPy()["refine"] = eta > THETA * eta.max()
                mesh.Refine()


SYSTEMS = {"primal": Primal, "coupled": Coupled}

if __name__ == "__main__":
    threads, goal, system = sys.argv[1:]
    ngs.SetNumThreads(int(threads))
    ngs.ngsglobals.msg_level = 0
    error, vertices = adapt(float(goal), SYSTEMS[system])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({"error": error, "unknowns": vertices, "peaks": [peak], "parts": parts}))
