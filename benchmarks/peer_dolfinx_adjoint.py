"""A control problem with bounds, as a user of dolfinx-adjoint would solve it.

The state is P1, the control P0, and the optimiser L-BFGS-B. The last line of output is JSON.

usage: python peer_dolfinx_adjoint.py DIM CELLS
"""

import json
import resource
import sys

from mpi4py import MPI  # isort: skip

import dolfinx_adjoint as adjoint
import pyadjoint
import ufl
from dolfinx import fem, mesh

WEIGHT = 1e-3
LOWER = 0.0
UPPER = 5.0

dim, cells = map(int, sys.argv[1:])
if dim == 2:
    grid = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
else:
    grid = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
states = fem.functionspace(grid, ("P", 1))
controls = fem.functionspace(grid, ("DG", 0))
grid.topology.create_connectivity(dim - 1, dim)
fixed = fem.locate_dofs_topological(states, dim - 1, mesh.exterior_facet_indices(grid.topology))

state = adjoint.Function(states)
control = adjoint.Function(controls)
y = ufl.TrialFunction(states)
v = ufl.TestFunction(states)
x = ufl.SpatialCoordinate(grid)
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9}
equation = adjoint.LinearProblem(
    ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
    control * v * ufl.dx,
    u=state,
    bcs=[fem.dirichletbc(0.0, fixed, states)],
    petsc_options=options,
    adjoint_petsc_options=options,
)
equation.solve()
target = x[0] - x[1] + (x[2] if dim == 3 else 0)
cost = adjoint.assemble_scalar(((state - target) ** 2 + WEIGHT * control**2) / 2 * ufl.dx)

# All cells have one size, so this factor makes the Euclidean metric that of WEIGHT times L².
scale = len(control.x.array) / WEIGHT
reduced = pyadjoint.ReducedFunctional(scale * cost, pyadjoint.Control(control))
best = pyadjoint.minimize(
    reduced, method="L-BFGS-B", bounds=(LOWER, UPPER), options={"ftol": 1e-10, "gtol": 1e-6}
)
objective = reduced(best) / scale
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps({"objective": objective, "peaks": [peak]}))
