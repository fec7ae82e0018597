"""What `paper-problems info` says of a mesh. All functions are collective."""

import math

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import aspect_ratios, bounding_box, diameters, facet_points, midpoints, volumes
from meshes.names import Names
from meshes.parallel import extrema

#: What the size of a set is called, by its dimension.
_MEASURES = {0: "count", 1: "length", 2: "area", 3: "volume"}


def describe(domain: Domain) -> str:
    """Its cells, size, names, arrays and worst cell."""
    comm = domain.comm
    dim = domain.dim
    cell_sizes = volumes(domain)
    facet_sizes, inner_sizes = np.split(_facet_sizes(domain), [len(domain.boundary)])
    worst_cell = _worst_cell(domain)
    size = comm.allreduce(cell_sizes.sum())
    boundary_size = comm.allreduce(facet_sizes.sum())
    extent = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounding_box(domain).T)
    smallest, largest = extrema(comm, diameters(domain))
    regions = _parts(domain, domain.region_names, domain.regions, cell_sizes, dim)
    boundary_parts = _parts(
        domain, domain.boundary_names, domain.boundary[:, 2], facet_sizes, dim - 1, inner_sizes
    )
    arrays = [_array(domain, name, values) for name, values in domain.arrays.items()]
    lines = [
        f"{domain.num_cells} {domain.cell_word}, {domain.num_vertices} vertices",
        f"extent: {extent}",
        f"{_MEASURES[dim]}: {size:.6g}; boundary: {boundary_size:.6g}",
        f"longest edges: {smallest:.3g} to {largest:.3g}",
        f"worst cell: {worst_cell}",
        *_section("regions", regions),
        *_section("boundary parts", boundary_parts),
        *_section("arrays", arrays),
    ]
    return "\n".join(lines)


def _section(title: str, lines: list[str]) -> list[str]:
    if not lines:
        return [f"{title}: none"]
    return [f"{title}:", *(f"  {line}" for line in lines)]


def _worst_cell(domain: Domain) -> str:
    ratios = aspect_ratios(domain)
    # Each rank offers its worst cell, if it has a cell, and the reduction joins the lists.
    candidates = [(ratios[cell], *midpoints(domain)[cell]) for cell in np.argsort(ratios)[-1:]]
    ratio, *midpoint = max(domain.comm.allreduce(candidates))
    place = ", ".join(f"{coordinate:.6g}" for coordinate in midpoint)
    return f"{ratio:.3g} times as long as high, at ({place})"


def _array(domain: Domain, name: str, values: NDArray) -> str:
    _, values_per_cell, components = values.shape
    place = "nodes" if values_per_cell > 1 else "cells"
    if components > 1:
        place += f", {components} components"
    low, high = extrema(domain.comm, values[~np.isnan(values)])
    return f"{name}: on the {place}, from {low:.6g} to {high:.6g}"


def _parts(
    domain: Domain,
    names: Names,
    labels: NDArray,
    sizes: NDArray,
    dim: int,
    inner_sizes: NDArray | None = None,
) -> list[str]:
    """A line for each named set of cells or facets, which have these labels and sizes.

    Names of the same set share a line. `inner_sizes` are those of marked facets inside the mesh.
    """
    comm = domain.comm
    synonyms: dict[tuple[int, ...], list[str]] = {}
    for name in sorted(names, key=str.isdigit):  # words before numbers
        synonyms.setdefault(names[name], []).append(name)
    lines = []
    for members, words in synonyms.items():
        size = comm.allreduce(sizes[np.isin(labels, members)].sum())
        inside = 0.0
        if inner_sizes is not None:
            inside = comm.allreduce(inner_sizes[np.isin(domain.inner[:, 2], members)].sum())
        measure = f"{_MEASURES[dim]} {size + inside:.6g}"
        lines.append(f"{' = '.join(words)}: {measure}{_remark(size, inside)}")
    if names:
        is_named = np.isin(labels, [label for members in synonyms for label in members])
        unnamed = comm.allreduce(sizes[~is_named].sum())
        if unnamed:
            lines.append(f"without a name: {_MEASURES[dim]} {unnamed:.6g}")
    return lines


def _remark(on_boundary: float, inside: float) -> str:
    """What there is to say of a boundary part that does not lie wholly on the boundary."""
    if inside and on_boundary:
        return f", of which {inside:.6g} inside the mesh"
    if inside:
        return ", inside the mesh"
    if not on_boundary:
        return ", since its facets lie inside the mesh and count as unmarked"
    return ""


def _facet_sizes(domain: Domain) -> NDArray:
    corners = facet_points(domain, domain.part_facets)
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(domain.dim - 1)
