"""One benchmark problem. The last line of output is JSON.

usage: mpirun -n RANKS python ours.py PROBLEM SIZE [METHOD [WEIGHT]]
       python ours.py save-cube SIZE FILE

SIZE is the cells per side. For `tracking` it is the goal for the error, and a rule of refinement
takes the place of WEIGHT.
"""

import json
import resource
import sys

import paper_problems as problems

import numpy as np  # isort: skip
from mpi4py import MPI  # isort: skip
from dolfinx.mesh import create_unit_cube, create_unit_square  # isort: skip
from ufl import pi, sin  # isort: skip
import meshes  # isort: skip


def refined(shape, cells, times):
    """A mesh with `cells` per side, made by refining a coarser one so many times."""
    domain = shape(int(cells) // 2**times)
    for _ in range(times):
        domain = meshes.refine(domain)
    return domain


def refined_cube(cells):
    return refined(meshes.cube, cells, 2)


def tracking(goal, method="minres", rule=None):
    """The 3D example of Langer et al., refined until its error is below the goal."""
    from paper_problems.langer2023.example import example

    options = {"rule": rule} if rule else {}
    return example(3, method=method, tolerance=1e-6).adapt(goal=float(goal), **options)


def heater(mesh, target):
    """The problem of peer_dolfinx_adjoint.py."""
    return problems.ControlConstrained(
        mesh, target, weight=1e-3, lower=0, upper=5, discretisation="lagrange"
    ).solve()


def heater_2d(cells):
    n = int(cells)
    return heater(create_unit_square(MPI.COMM_WORLD, n, n), "x - y")


def heater_3d(cells):
    n = int(cells)
    return heater(create_unit_cube(MPI.COMM_WORLD, n, n, n), "x - y + z")


def recover_source(domain, method=None, weight=1e-3):
    return problems.SourceRecovery(
        domain,
        measured=lambda x: 1 + x[0] ** 2 * x[1] / 2,
        diffusion=lambda x: 1 + x[0],
        absorption=1,
        weight=float(weight),
        lower=0,
        method=method,
    ).solve()


def source_recovery(cells, *options):
    return recover_source(refined(meshes.square, cells, 3), *options)


def source_recovery_3d(cells, *options):
    return recover_source(refined_cube(cells), *options)


def control_constrained(cells, method=None, weight=1e-3):
    return problems.ControlConstrained(
        meshes.square(int(cells)),
        target=lambda x: x[0] - x[1],
        diffusion=lambda x: 1 + x[0],
        weight=float(weight),
        lower=0,
        upper=2,
        discretisation="mixed",
        method=method,
    ).solve()


def state_constrained(cells):
    """Example 5.2 of Liu et al., on four refinements of a coarse mesh."""
    domain = refined(meshes.square, cells, 4)
    return problems.StateConstrained(
        domain, lambda x: sin(2 * pi * x[0] * x[1]), weight=1e-3, upper=0.1
    ).solve()


def flux_control(cells):
    """Example 6.2 of Jeon and Lee."""
    return problems.FluxControl(
        meshes.square(int(cells)),
        lambda x: sin(pi * x[0]) * sin(pi * x[1]),
        weight=1e-4,
        nonlinearity=lambda u: 10 * u**2,
        discretisation="cell-boundary",
    ).solve()


def save_cube(cells, path):
    """The mesh of `source_recovery_3d`, for the peer. On one rank."""
    domain = refined_cube(cells)
    np.savez(path, points=domain.points, cells=domain.cell_nodes)


def unknowns(solution):
    """The number of unknowns of the state equation."""
    if hasattr(solution, "adjoint_flux") and solution.discretisation == "mixed":
        return solution.dofs + solution.flux.x.index_map.size_global
    if solution.method == "morley":
        return 2 * solution.dofs + solution.domain.num_cells - 1  # vertices and edges
    return solution.dofs


def report(solution):
    comm = MPI.COMM_WORLD
    result = {
        "objective": solution.objective,
        "error": getattr(solution, "error", None),
        "unknowns": unknowns(solution),
        "iterations": sum(getattr(solution, "inner_iterations", [solution.iterations])),
        "cells": comm.gather(solution.domain.num_owned_cells),
        "peaks": comm.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20),
    }
    if comm.rank == 0:
        print(json.dumps(result))


PROBLEMS = {
    "tracking": tracking,
    "heater-2d": heater_2d,
    "heater-3d": heater_3d,
    "source-recovery": source_recovery,
    "source-recovery-3d": source_recovery_3d,
    "control-constrained": control_constrained,
    "state-constrained": state_constrained,
    "flux-control": flux_control,
}

if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name == "save-cube":
        save_cube(*arguments)
    else:
        report(PROBLEMS[name](*arguments))
