"""Build, read, refine and distribute simplex meshes, and move functions between them."""

import meshes.startup  # noqa: F401  (comes before anything that loads DOLFINx)
from meshes.domain import Domain
from meshes.errors import MeshError
from meshes.reading import read
from meshes.refinement import refine
from meshes.shapes import ball, cube, disc, interval, l_shape, square
from meshes.transfer import transfer

__all__ = [
    "Domain",
    "MeshError",
    "ball",
    "cube",
    "disc",
    "interval",
    "l_shape",
    "read",
    "refine",
    "square",
    "transfer",
]
