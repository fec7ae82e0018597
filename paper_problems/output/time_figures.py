"""A field in time: a map of space and time on a line, and else a few snapshots. Collective."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box
from paper_problems.output.fields import View, on_facets
from paper_problems.output.figures import Cells, Dots, Map, Panel, on_one_scale
from paper_problems.output.series import Series

_SNAPSHOTS = 3
#: A map has so many pixels each way.
_PIXELS = 500


def of_state(title: str, view: View, state: Series, contact: Series | None) -> list[Panel]:
    if view.domain.dim == 1:
        outline = None if contact is None else _image(view.domain, contact, is_by_step=True)
        image = _image(view.domain, state, is_by_step=False)
        return [
            replace(_map(title, view.domain, state, image), outline=outline, outlined="on a bound")
        ]
    panels = [
        view.panel(name, state.at(step), contact and contact.at(step), outlined="on a bound")
        for step, name in _snapshots(title, state).items()
    ]
    return list(on_one_scale(*panels))


def of_control(view: View, control: Series, cells: NDArray, facets: NDArray | None) -> list[Panel]:
    """It acts in these cells, or through these facets. At a line's end, its plot says all."""
    domain = view.domain
    if domain.dim == 1:
        if facets is not None:
            return []
        return [_map("Control", domain, control, _image(domain, control, True, cells))]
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


def _map(title: str, domain: Domain, series: Series, image: NDArray) -> Map:
    (left,), (right,) = bounding_box(domain)
    return Map(title=title, values=image, extent=(left, right, 0, series.times[-1]), axes="xt")


def _image(
    domain: Domain, series: Series, is_by_step: bool, cells: NDArray | None = None
) -> NDArray:
    """Pixels (time, x), which are NaN outside these cells.

    Args:
        is_by_step: Whether the field is constant on each step, and not linear.
    """
    shares = (np.arange(_PIXELS) + 0.5) / _PIXELS
    (left,), (right,) = bounding_box(domain)
    x = left + shares * (right - left)
    cells = domain.cells_in(None) if cells is None else cells
    ends = domain.points[domain.cell_nodes[cells], 0]
    order = np.argsort(ends.min(axis=1))
    places = np.searchsorted(ends.min(axis=1)[order], x, side="right") - 1
    pixels = np.flatnonzero(places >= 0)
    found = order[places[pixels]]
    is_inside = x[pixels] < ends[found].max(axis=1)
    pixels, found = pixels[is_inside], found[is_inside]

    along = (x[pixels] - ends[found, 0]) / (ends[found, 1] - ends[found, 0])
    dofs = series.space.dofmap.list[cells[found]]
    by_step = (1 - along) * series.values[:, dofs[:, 0]] + along * series.values[:, dofs[:, -1]]
    steps, into = np.divmod(shares * (len(series.times) - 1), 1)
    start, end = by_step[steps.astype(int)], by_step[steps.astype(int) + 1]
    image = np.full((_PIXELS, _PIXELS), np.nan)
    image[:, pixels] = end if is_by_step else start + into[:, None] * (end - start)
    return np.fmax.reduce(domain.comm.gather(image) or [image])
