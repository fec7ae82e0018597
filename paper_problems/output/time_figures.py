"""A field in time: a map of space and time on a line, and else a few snapshots. Collective."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import facet_points
from meshes.parallel import extrema
from paper_problems.output.fields import View, on_facets
from paper_problems.output.figures import Cells, Dots, Map, Panel, on_one_scale
from paper_problems.output.series import Series

_SNAPSHOTS = 3
#: A map has so many pixels each way.
_PIXELS = 500
#: Facets lie along an axis if they are longer than their shadow on it by less than this factor.
_STRAIGHT = 1.01


def of_state(title: str, view: View, state: Series, contact: Series | None) -> list[Panel]:
    domain = view.domain
    if domain.dim == 1:
        line = _Line.of_cells(domain, state, domain.cells_in(None))
        outline = None if contact is None else line.image(contact, is_by_step=True)
        panel = line.map(title, state, is_by_step=False)
        return [replace(panel, outline=outline, outlined="on a bound")]
    panels = [
        view.panel(name, state.at(step), contact and contact.at(step), outlined="on a bound")
        for step, name in _snapshots(title, state).items()
    ]
    return list(on_one_scale(*panels))


def of_control(view: View, control: Series, cells: NDArray, facets: NDArray | None) -> list[Panel]:
    """It acts in these cells, or through these facets. At a line's end, its plot says all."""
    domain = view.domain
    if domain.dim == 1 and facets is not None:
        return []
    if domain.dim == 1:
        return [_Line.of_cells(domain, control, cells).map("Control", control, is_by_step=True)]
    if domain.dim == 2 and facets is not None and (wall := _Line.of_wall(domain, control, facets)):
        return [wall.map("Control", control, is_by_step=True)]
    names = _snapshots("Control", control)
    panels: list[Cells | Map | Dots]
    if facets is None:
        panels = [view.restricted(view.panel(names[n], control.at(n)), cells) for n in names]
    else:
        panels = [on_facets(names[n], domain, control.at(n), facets) for n in names]
    return list(on_one_scale(*panels))


def _snapshots(title: str, series: Series) -> dict[int, str]:
    """Evenly spaced steps up to the last, each with its title."""
    steps = len(series.times) - 1
    chosen = np.ceil(steps * np.arange(1, _SNAPSHOTS + 1) / _SNAPSHOTS).astype(int)
    return {int(step): f"{title} at t = {series.times[step]:.4g}" for step in chosen}


@dataclass(frozen=True)
class _Line:
    """This rank's pieces of a line along one axis: the coordinates and the dofs of their ends."""

    domain: Domain
    axis: int
    ends: NDArray
    dofs: NDArray

    @classmethod
    def of_cells(cls, domain: Domain, series: Series, cells: NDArray) -> Self:
        dofs = series.space.dofmap.list[cells]
        return cls(domain, 0, domain.points[domain.cell_nodes[cells], 0], dofs[:, [0, -1]])

    @classmethod
    def of_wall(cls, domain: Domain, series: Series, facets: NDArray) -> Self | None:
        """None unless these facets form one wall along an axis."""
        points = facet_points(domain, facets)
        length = domain.comm.allreduce(np.linalg.norm(points[:, 1] - points[:, 0], axis=1).sum())
        dofs = series.space.dofmap.list[facets[:, :1], domain.facet_corners(facets)]
        for axis in range(domain.dim):
            low, high = extrema(domain.comm, points[..., axis])
            shadow = domain.comm.allreduce(np.ptp(points[..., axis], axis=1).sum())
            if length <= _STRAIGHT * min(shadow, high - low) and high - low <= _STRAIGHT * length:
                return cls(domain, axis, points[..., axis], dofs)
        return None

    def map(self, title: str, series: Series, is_by_step: bool) -> Map:
        extent = (*extrema(self.domain.comm, self.ends), 0, series.times[-1])
        image = self.image(series, is_by_step)
        return Map(title=title, values=image, extent=extent, axes="xy"[self.axis] + "t")

    def image(self, series: Series, is_by_step: bool) -> NDArray:
        """Pixels (time, place), which are NaN between the pieces.

        Args:
            is_by_step: Whether the field is constant on each step, and not linear.
        """
        shares = (np.arange(_PIXELS) + 0.5) / _PIXELS
        low, high = extrema(self.domain.comm, self.ends)
        places = low + shares * (high - low)
        pixels, pieces = self._located(places)
        first, last = self.ends[pieces].T
        along = (places[pixels] - first) / (last - first)
        at_first, at_last = (series.values[:, dofs] for dofs in self.dofs[pieces].T)
        by_step = at_first + along * (at_last - at_first)

        steps, into = np.divmod(shares * (len(series.times) - 1), 1)
        start, end = by_step[steps.astype(int)], by_step[steps.astype(int) + 1]
        image = np.full((_PIXELS, _PIXELS), np.nan)
        image[:, pixels] = end if is_by_step else start + into[:, None] * (end - start)
        return np.fmax.reduce(self.domain.comm.gather(image) or [image])

    def _located(self, places: NDArray) -> tuple[NDArray, NDArray]:
        """The numbers of those that lie in this rank's pieces, and of these pieces."""
        starts = self.ends.min(axis=1)
        order = np.argsort(starts)
        before = np.searchsorted(starts[order], places, side="right") - 1
        numbers = np.flatnonzero(before >= 0)
        pieces = order[before[numbers]]
        is_inside = places[numbers] < self.ends[pieces].max(axis=1)
        return numbers[is_inside], pieces[is_inside]
