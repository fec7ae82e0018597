"""Case files and meshes for the benchmarks. The last release can run most of them too."""

import subprocess
import sys
from functools import cache
from itertools import permutations

import meshio
import numpy as np
from measure import HERE, SCRATCH

EXAMPLES = HERE.parent / "examples"
#: Each problem's [data], with the values as TOML. Z stands for z in 3D, and for 0 in 2D.
DATA = {
    "tracking": {"target": '"(x - 0.4)^2 + (y - 0.5)^2 + (Z - 0.5)^2 < 0.09"'},
    "source-recovery": {
        "measured": '"1 + x^2 * y / 2"',
        "diffusion": '"1 + x"',
        "absorption": "1",
        "weight": "1e-3",
        "lower": "0",
    },
    "control-constrained": {"target": '"x - y + Z"', "weight": "1e-3", "lower": "0", "upper": "5"},
    "state-constrained": {
        "target": '"sin(2 * pi * x * y) + Z / 2"',
        "weight": "1e-3",
        "upper": "0.1",
    },
    "flux-control": {
        "target": '"sin(pi * x) * sin(pi * y) * (1 + Z)"',
        "nonlinearity": '"10 * u^2"',
        "weight": "1e-4",
    },
}
#: An irregular cube's vertices move by up to this share of the spacing, along each axis.
JITTER = 0.2


def case(problem, dim, cells, *, from_file=False, more="", **changes):
    """The text of a case file on the unit box, with `cells` per side.

    `changes` are keys of [data], and `more` is the text of further tables.
    """
    z = "0" if dim == 2 else "z"
    data = {key: value.replace("Z", z) for key, value in DATA[problem].items()} | changes
    keys = "\n".join(f"{key} = {value}" for key, value in data.items())
    return on_box(problem, dim, cells, keys, from_file=from_file, more=more)


def on_box(problem, dim, cells, data, *, from_file=False, more=""):
    """Likewise, with this text for [data]."""
    if from_file:
        mesh = f'file = "{irregular_cube(cells)}"'
    else:
        shape = "square" if dim == 2 else "cube"
        mesh = f'shape = "{shape}"\ncells = {cells}'
    return f'problem = "{problem}"\n[mesh]\n{mesh}\n[data]\n{data}\n{more}\n'


def solver(**keys):
    """The text of a [solver] table."""
    lines = [f'{key} = "{value}"' for key, value in keys.items()]
    return "\n".join(["[solver]", *lines])


@cache
def irregular_cube(cells):
    """A Gmsh file of 6 × cells³ tetrahedra, with the inner vertices moved at random."""
    points = np.indices((cells + 1,) * 3).reshape(3, -1).T.astype(float)
    # Kuhn's split: a tetrahedron is a path along edges, from a cube's lowest corner to its highest.
    lowest_corners = np.flatnonzero((points < cells).all(axis=1))
    strides = [(cells + 1) ** 2, cells + 1, 1]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    tetrahedra = (lowest_corners[:, None, None] + paths).reshape(-1, 4)
    may_move = (points > 0) & (points < cells)
    points += may_move * np.random.default_rng(0).uniform(-JITTER, JITTER, points.shape)
    path = SCRATCH / f"cube-{cells}.msh"
    meshio.write_points_cells(path, points / cells, [("tetra", tetrahedra)], file_format="gmsh")
    return path


def phantom(mesh=EXAMPLES / "data/body.msh", refine=0, detectors=EXAMPLES / "data/spectra.csv"):
    """The example with four bands."""
    text = (EXAMPLES / "phantom.toml").read_text()
    text = text.replace('"data/body.msh"', f'"{mesh}"\nrefine = {refine}')
    return text.replace('"data/spectra.csv"', f'"{detectors}"')


def fine_body():
    """A mesh of the phantom that has half a million tetrahedra once it is refined."""
    path = SCRATCH / "body.msh"
    script = f"import make_data; make_data.body('{path}', 0.83)"
    subprocess.run([sys.executable, "-B", "-c", script], cwd=EXAMPLES, check=True)
    return path
