"""Case files and meshes for the benchmarks. The last release can run most of them too."""

import subprocess
import sys
from functools import cache
from itertools import permutations

import meshio
import numpy as np
from measure import HERE, SCRATCH

EXAMPLES = HERE.parent / "examples"
DATA = {
    "tracking": 'target = "(x - 0.4)^2 + (y - 0.5)^2 + (Z - 0.5)^2 < 0.09"',
    "source-recovery": 'measured = "1 + x^2 * y / 2"\ndiffusion = "1 + x"\nabsorption = 1\n'
    "weight = 1e-3\nlower = 0",
    "control-constrained": 'target = "x - y + Z"\nweight = 1e-3\nlower = 0\nupper = 5',
    "state-constrained": 'target = "sin(2 * pi * x * y) + Z / 2"\nweight = 1e-3\nupper = 0.1',
    "flux-control": 'target = "sin(pi * x) * sin(pi * y) * (1 + Z)"\n'
    'nonlinearity = "10 * u^2"\nweight = 1e-4',
}


def case(problem, dim, cells, *, from_file=False, more="", **changes):
    """On the unit box with `cells` per side. `changes` are keys of [data], and `more` is tables."""
    mesh = f'shape = "{("square", "cube")[dim - 2]}"\ncells = {cells}'
    if from_file:
        mesh = f'file = "{irregular_cube(cells)}"'
    lines = DATA[problem].replace("Z", "0z"[dim - 2]).split("\n")
    data = dict(line.split(" = ") for line in lines) | changes
    keys = "\n".join(f"{key} = {value}" for key, value in data.items())
    return f'problem = "{problem}"\n[mesh]\n{mesh}\n[data]\n{keys}\n{more}\n'


def solver(**keys):
    return "\n".join(["[solver]", *(f'{key} = "{value}"' for key, value in keys.items())])


@cache
def irregular_cube(cells):
    """A Gmsh file of 6 × cells³ tetrahedra, with the inner vertices moved at random."""
    points = np.indices((cells + 1,) * 3).reshape(3, -1).T.astype(float)
    first = np.flatnonzero((points < cells).all(axis=1))
    strides = [(cells + 1) ** 2, cells + 1, 1]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    is_inner = (points > 0) & (points < cells)
    points += is_inner * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
    tetrahedra = (first[:, None, None] + paths).reshape(-1, 4)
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
