"""The meshes of Tables 5.1 and 5.2 on [−2, 2]².

The paper does not publish them. These were inferred from its twelve numbers of nodes.
"""

import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

from meshes import Domain, refine
from meshes.distribution import MeshArrays, from_root
from meshes.geometry import midpoints

#: The intervals on each side of the square, by the start mesh's name.
_INTERVALS = {"A": 4, "B": 3}
#: A quarter of each start mesh's interior points, without the origin.
_INTERIOR_POINTS = {
    "A": [(0.192771, 0.468876), (1.106426, 0.474900), (0.525100, 1.231928), (1.326305, 1.341365)],
    "B": [(25 / 21, 0), (41 / 42, 41 / 42)],
}
_QUARTER_TURN = np.array([[0, 1], [-1, 0]])
#: Table 5.2 refines the cells whose centroid is nearer to the origin than this.
_LOCAL_RADIUS = 1


def start_mesh(name: str) -> Domain:
    """The Delaunay triangulation of the origin, and of four quarter turns of the other points."""
    bottom_side = [(x, -2) for x in np.linspace(-2, 2, _INTERVALS[name], endpoint=False)]
    quarter = np.array([*bottom_side, *_INTERIOR_POINTS[name]])
    turns = [quarter @ np.linalg.matrix_power(_QUARTER_TURN, count) for count in range(4)]
    points = np.vstack([(0, 0), *turns])
    cells = Delaunay(points).simplices
    return from_root(MPI.COMM_WORLD, lambda: MeshArrays.unlabelled(points, cells))


def uniform(name: str, refinements: int) -> Domain:
    """A mesh of Table 5.1: each refinement cuts every triangle into four similar ones."""
    domain = start_mesh(name)
    for _ in range(refinements):
        domain = refine(domain, rule="red-green")
    return domain


def local(name: str, refinements: int) -> Domain:
    """A mesh of Table 5.2: one uniform refinement, then `refinements` near the origin."""
    domain = uniform(name, 1)
    for _ in range(refinements):
        is_near = np.linalg.norm(midpoints(domain), axis=1) < _LOCAL_RADIUS
        domain = refine(domain, is_near, rule="red-green")
    return domain
