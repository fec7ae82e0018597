"""What one red-green refinement of tetrahedra leaves for the next: see `meshes.red_green`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Families:
    """The green tetrahedra that together stand for one red cell. Any other is a family of one.

    Attributes:
        eldest: For each cell, the first cell of its family. A family stays on one rank.
        nodes: Each cell's corners, among the red cell's corners and then its edges' midpoints.
    """

    eldest: NDArray[np.int32]
    nodes: NDArray[np.int8]

    @classmethod
    def of(cls, labels: NDArray, nodes: NDArray) -> Families:
        """Group the cells by any label that the cells of a family share."""
        _, first, family = np.unique(labels, return_index=True, return_inverse=True)
        return cls(first.astype(np.int32)[family], nodes)

    @classmethod
    def all_red(cls, cells: int) -> Families:
        """The families of a mesh without green cells."""
        corners = np.broadcast_to(np.arange(4, dtype=np.int8), (cells, 4))
        return cls(np.arange(cells, dtype=np.int32), corners)

    def next_siblings(self) -> NDArray:
        """For each cell, the next of its family, or itself if it is the last."""
        order = np.argsort(self.eldest, kind="stable")
        is_followed = np.diff(self.eldest[order]) == 0
        following = np.arange(len(order))
        following[order[:-1][is_followed]] = order[1:][is_followed]
        return following
