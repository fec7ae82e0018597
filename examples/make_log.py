"""Write the mesh and the thermocouples' log of quench.toml to data/. Run it on one rank.

The log comes from DOLFINx alone: quadratic elements on a finer mesh, and Crank and Nicolson's
scheme with a twentieth of the case's step.
"""

import tomllib
from datetime import datetime, timedelta

import gmsh
import numpy as np
import ufl
from make_data import DATA, cg_solver, meshing, name_sides

from forms.jit import compile_form

from dolfinx import fem, geometry, mesh  # isort: skip
from dolfinx.fem import petsc  # isort: skip
from mpi4py import MPI  # isort: skip

WIDTH = 0.048
THICKNESS = 0.02
#: The thermocouples lie 3 mm below the face, and 6 mm apart.
POSITIONS = {f"TC{number + 1}": (round(0.003 + 0.006 * number, 3), 0.017) for number in range(8)}
STEP = 0.025
#: The logger reads after so many steps, which is every 0.2 s.
STEPS_PER_READING = 8
#: The readings' standard deviation, in K.
NOISE = 1.0
#: The second thermocouple has no contact between these times.
GAP = (14, 17)
START = datetime(2026, 3, 5, 14, 3, 50)


def slab() -> None:
    """The cells are smallest at the face, where the temperature changes fastest."""
    with meshing(DATA / "slab.msh", 2, 0.005):
        gmsh.model.occ.addRectangle(0, 0, 0, WIDTH, THICKNESS)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], name="steel")
        name_sides(1, "face", axis=1, coordinate=THICKNESS)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda _d, _t, _x, y, _z, _s: 0.0009 + 0.2 * (THICKNESS - y)
        )


def temperatures() -> np.ndarray:
    """The exact ones, as (reading, thermocouple)."""
    data = tomllib.loads((DATA.parent / "quench.toml").read_text())["data"]
    fine = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (WIDTH, THICKNESS)], (96, 60))
    space = fem.functionspace(fine, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(fine)
    t = fem.Constant(fine, 0.0)
    flux = -1.5e6 * ufl.exp(-(((x[0] - 0.02) / 0.015) ** 2)) * (t / 6) ** 2 * ufl.exp(2 - t / 3)
    on_face = ufl.conditional(x[1] > 0.9999 * THICKNESS, flux, 0)

    # The unknown is the state's change in one step.
    state, change = fem.Function(space), fem.Function(space)
    state.x.array[:] = data["initial"]
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stored = data["capacity"] / STEP * y * v
    solver = cg_solver(
        (stored + data["diffusion"] / 2 * ufl.dot(ufl.grad(y), ufl.grad(v))) * ufl.dx
    )
    conducted = data["diffusion"] * ufl.dot(ufl.grad(state), ufl.grad(v))
    load = compile_form(on_face * v * ufl.ds(degree=6) - conducted * ufl.dx)

    points = np.pad(list(POSITIONS.values()), ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(fine, 2), points)
    around = geometry.compute_colliding_cells(fine, near, points)
    cells = [around.links(number)[0] for number in range(len(points))]
    rows = [state.eval(points, cells)[:, 0]]
    for step in range(1, round(data["duration"] / STEP) + 1):
        t.value = (step - 0.5) * STEP
        solver.solve(petsc.assemble_vector(load), change.x.petsc_vec)
        state.x.array[:] += change.x.array
        if step % STEPS_PER_READING == 0:
            rows.append(state.eval(points, cells)[:, 0])
    return np.array(rows)


def log() -> None:
    exact = temperatures()
    noisy = exact + NOISE * np.random.default_rng(0).standard_normal(exact.shape)
    lines = ["Time," + ",".join(f"{name} (°C)" for name in POSITIONS)]
    for number, readings in enumerate(noisy):
        seconds = number * STEPS_PER_READING * STEP
        cells = [f"{reading:.1f}" for reading in readings]
        if GAP[0] < seconds < GAP[1]:
            cells[1] = ""
        clock = (START + timedelta(seconds=seconds)).time().isoformat("milliseconds")
        lines.append(",".join([clock, *cells]))
    (DATA / "quench-log.csv").write_text("\n".join(lines) + "\n", "utf-8")
    positions = [f"{name},{x},{y}" for name, (x, y) in POSITIONS.items()]
    (DATA / "quench-positions.csv").write_text("\n".join(["name,x,y", *positions]) + "\n", "utf-8")


if __name__ == "__main__":
    slab()
    log()
