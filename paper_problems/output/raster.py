"""Sample a distributed field at the pixels of a plane, so that only those are gathered."""

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, chunks

#: The pixels along an image's longer side, by the mesh's dimension. Cuts are drawn smaller.
_LONG_SIDE = {2: 640, 3: 384}
#: The shorter side has at least this many, since a thin domain is drawn wider than it is.
_SHORT_SIDE = 160
#: A barycentric coordinate may be this far below zero, so that no pixel falls between two cells.
_ROUNDING = 1e-9


class Raster:
    """The plane of a 2D mesh, or the cut through a 3D one where coordinate `normal` is `level`.

    Attributes:
        axes: The two coordinates that vary in the plane.
        extent: The image's left, right, bottom and top.
        cells: The owned cells that hold a pixel's centre.
        which: For each such pixel, the index of its cell in `cells`.
        weights: Its barycentric coordinates in that cell.
        points: Its position, with three axes.
    """

    def __init__(self, domain: Domain, normal: int = 2, level: float = 0.0) -> None:
        self.domain = domain
        self.axes = [axis for axis in range(3) if axis != normal]
        low, high = bounding_box(domain)[:, self.axes]
        self.extent = float(low[0]), float(high[0]), float(low[1]), float(high[1])
        size = high - low
        counts = np.rint(_LONG_SIDE[domain.dim] * size / size.max())
        self._shape = np.maximum(counts, _SHORT_SIDE).astype(int)
        self._level = float(level)
        self._low = low
        self._step = size / self._shape

        cells = _cells_in_plane(domain, normal, level)
        # In these coordinates, the centres of the pixels are the whole numbers.
        scaled_nodes = (domain.points[:, self.axes] - low) / self._step - 0.5
        # The empty slice gives arrays of the right shapes on a rank without cells.
        parts = [slice(0), *chunks(len(cells))]
        found = [self._pixels_in(cells[part], scaled_nodes) for part in parts]
        holders, pixels, self.points, self.weights = map(np.concatenate, zip(*found, strict=True))
        self.cells, self.which = np.unique(holders, return_inverse=True)
        self._pixels_by_rank = domain.comm.gather(pixels.astype(np.int16))

    def image(self, values: NDArray) -> NDArray | None:
        """Gather each rank's values at its pixels into one image on rank 0. Collective."""
        values_by_rank = self.domain.comm.gather(values.astype(float))
        if values_by_rank is None or self._pixels_by_rank is None:
            return None
        columns, rows = np.concatenate(self._pixels_by_rank).T
        image = np.full(self._shape, np.nan)
        image[columns, rows] = np.concatenate(values_by_rank)
        return image.T

    def _pixels_in(self, cells: NDArray, scaled_nodes: NDArray) -> list[NDArray]:
        """For each pixel in one of these cells: its cell, indices, position and weights."""
        nodes = self.domain.cell_nodes[cells]
        which, pixels = _pixels_in_boxes(scaled_nodes[nodes.T])
        points = np.full((len(which), 3), self._level)
        points[:, self.axes] = self._low + (pixels + 0.5) * self._step
        weights = _barycentric(self.domain.points[nodes], which, points[:, : self.domain.dim])
        is_inside = weights.min(axis=1) > -_ROUNDING
        return [array[is_inside] for array in (cells[which], pixels, points, weights)]


def _cells_in_plane(domain: Domain, normal: int, level: float) -> NDArray:
    cells = domain.cells_in(None)
    if domain.dim == 2:
        return cells
    is_above = (domain.points[:, normal] > level)[domain.cell_nodes]
    return cells[is_above.any(axis=1) & ~is_above.all(axis=1)]


def _pixels_in_boxes(corners: NDArray) -> tuple[NDArray, NDArray]:
    """The pairs of whole numbers in each cell's bounding box: their cells, and the pairs.

    `corners` has the axes (corner, cell, axis).
    """
    first = np.ceil(corners.min(axis=0)).astype(int)
    last = np.floor(corners.max(axis=0)).astype(int)
    sides = np.maximum(last + 1 - first, 0)
    counts = sides.prod(axis=1)
    which = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    place_in_box = np.arange(len(which)) - starts[which]
    offsets = np.column_stack(np.divmod(place_in_box, sides[which, 1]))
    return which, first[which] + offsets


def _barycentric(corners: NDArray, which: NDArray, points: NDArray) -> NDArray:
    """The coordinates of each point in its simplex `corners[which]`."""
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    reference = np.einsum("pa,pac->pc", points - corners[which, 0], inverses[which])
    return np.column_stack([1 - reference.sum(axis=1), reference])
