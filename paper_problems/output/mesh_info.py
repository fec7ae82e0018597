"""What `paper-problems info` says of a mesh."""

import math

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.domain import Names
from meshes.geometry import aspect_ratios, bounding_box, diameters, facet_points, midpoints, volumes
from meshes.parallel import extrema

_MEASURES = {0: "count", 1: "length", 2: "area", 3: "volume"}


def describe(domain: Domain) -> str:
    """Its cells, size, names, arrays and worst cell. Collective."""
    comm, dim = domain.comm, domain.dim
    sizes, ratios = volumes(domain), aspect_ratios(domain)
    areas, inner_areas = np.split(_facet_sizes(domain), [len(domain.boundary)])
    worst = max(
        comm.allreduce([(ratios[n], *midpoints(domain)[n]) for n in np.argsort(ratios)[-1:]])
    )
    size, surface = comm.allreduce(sizes.sum()), comm.allreduce(areas.sum())
    place = ", ".join(f"{coordinate:.6g}" for coordinate in worst[1:])
    lines = [
        f"{domain.num_cells} {domain.cell_word}, {domain.num_vertices} vertices",
        "extent: " + " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounding_box(domain).T),
        f"{_MEASURES[dim]}: {size:.6g}; boundary: {surface:.6g}",
        "longest edges: {:.3g} to {:.3g}".format(*extrema(comm, diameters(domain))),
        f"worst cell: {worst[0]:.3g} times as long as high, at ({place})",
        *_parts(domain, "regions", domain.region_names, domain.regions, sizes, dim),
        *_parts(
            domain,
            "boundary parts",
            domain.boundary_names,
            domain.boundary[:, 2],
            areas,
            dim - 1,
            inner_areas,
        ),
        "arrays:" + " none" * (not domain.arrays),
    ]
    for name, values in domain.arrays.items():
        place = ("cells", "nodes")[values.shape[1] > 1] + f", {values.shape[2]} components" * (
            values.shape[2] > 1
        )
        lines.append(
            "  {}: on the {}, from {:.6g} to {:.6g}".format(
                name, place, *extrema(comm, values[~np.isnan(values)])
            )
        )
    return "\n".join(lines)


def _parts(
    domain: Domain,
    title: str,
    names: Names,
    labels: NDArray,
    sizes: NDArray,
    dim: int,
    inner_sizes: NDArray | None = None,
) -> list[str]:
    """Names of the same cells share a line."""
    synonyms: dict[tuple[int, ...], list[str]] = {}
    for name in sorted(names, key=str.isdigit):
        synonyms.setdefault(names[name], []).append(name)
    lines = [f"{title}:" + " none" * (not names)]
    for members, words in synonyms.items():
        size = domain.comm.allreduce(sizes[np.isin(labels, members)].sum())
        inside = 0.0
        if inner_sizes is not None:
            inside = domain.comm.allreduce(inner_sizes[np.isin(domain.inner[:, 2], members)].sum())
        line = f"  {' = '.join(words)}: {_MEASURES[dim]} {size + inside:.6g}"
        if not size + inside:
            line += ", since its facets lie inside the mesh and count as unmarked"
        elif inside:
            line += f", of which {inside:.6g} inside the mesh" if size else ", inside the mesh"
        lines.append(line)
    is_named = np.isin(labels, [label for members in synonyms for label in members])
    if names and (rest := domain.comm.allreduce(sizes[~is_named].sum())):
        lines.append(f"  without a name: {_MEASURES[dim]} {rest:.6g}")
    return lines


def _facet_sizes(domain: Domain) -> NDArray:
    corners = facet_points(domain, domain.part_facets)
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(domain.dim - 1)
