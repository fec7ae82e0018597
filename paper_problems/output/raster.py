"""Sample a distributed field at the pixels of a plane, so that only those are gathered."""

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, chunks

_PIXELS = 640


class Raster:
    """The plane of a 2D mesh, or the cut through a 3D one where coordinate `normal` is `level`.

    Attributes:
        cells: The owned cells that hold a pixel's centre.
        which, weights: For each such pixel, its cell among those, and its barycentric coordinates.
        points: Their positions, with three axes.
    """

    def __init__(self, domain: Domain, normal: int = 2, level: float = 0.0) -> None:
        self.domain, self.axes = domain, [axis for axis in range(3) if axis != normal]
        low, high = bounding_box(domain)[:, self.axes]
        self.extent = float(low[0]), float(high[0]), float(low[1]), float(high[1])
        size = high - low
        self.shape = np.maximum(
            np.rint(_PIXELS * (1 if domain.dim == 2 else 0.6) * size / size.max()), 160
        ).astype(int)
        step, nodes = size / self.shape, domain.cell_nodes
        cells = domain.cells_in(None)
        if domain.dim == 3:
            is_above = (domain.points[:, normal] > level)[nodes]
            cells = cells[is_above.any(axis=1) & ~is_above.all(axis=1)]
        scaled = (domain.points[:, self.axes] - low) / step - 0.5

        found = []
        for part in (slice(0), *chunks(len(cells))):
            flat = scaled[nodes[cells[part]].T]
            first = np.ceil(flat.min(axis=0)).astype(int)
            counts = np.maximum(np.floor(flat.max(axis=0)).astype(int) + 1 - first, 0)
            areas = counts.prod(axis=1)
            local = np.repeat(np.arange(len(areas)), areas)
            within = np.arange(len(local)) - (np.cumsum(areas) - areas)[local]
            pixels = first[local] + np.column_stack(np.divmod(within, counts[local, 1]))
            points = np.full((len(local), 3), float(level))
            points[:, self.axes] = low + (pixels + 0.5) * step
            corners = domain.points[nodes[cells[part]]]
            inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
            rest = np.einsum(
                "pa,pac->pc", points[:, : domain.dim] - corners[local, 0], inverses[local]
            )
            weights = np.column_stack([1 - rest.sum(axis=1), rest])
            is_inside = weights.min(axis=1) > -1e-9
            found.append([a[is_inside] for a in (cells[part][local], pixels, points, weights)])
        holders, pixels, self.points, self.weights = map(np.concatenate, zip(*found, strict=True))
        self.cells, self.which = np.unique(holders, return_inverse=True)
        self._pixels = domain.comm.gather(pixels.astype(np.int16))

    def image(self, values: NDArray) -> NDArray | None:
        """Gather each rank's values at its pixels into one image on rank 0. Collective."""
        gathered = self.domain.comm.gather(values.astype(float))
        if gathered is None or self._pixels is None:
            return None
        image = np.full(self.shape, np.nan)
        image[tuple(np.concatenate(self._pixels).T)] = np.concatenate(gathered)
        return image.T
