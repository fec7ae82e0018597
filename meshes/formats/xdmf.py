"""XDMF, as DOLFINx, legacy DOLFIN, meshio and ParaView write it."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, require_count, unchained, whole
from meshes.formats.files import allow_time, dataset, read_bytes, require_size

_SHAPES = {
    "edge": "line",
    "tri": "triangle",
    "tet": "tetrahedron",
}
#: A cell of these is a chain of simplices.
_CHAINS = {"polyvertex": "vertex", "polyline": "line"}
#: In a mixed topology: each code's shape and number of nodes. With 0, that number follows.
_CODES = {1: ("polyvertex", 0), 2: ("polyline", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4)}
_CODES |= {6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8)}
_CODES |= {34: ("line", 3), 36: ("triangle", 6), 38: ("tetrahedron", 10)}


def read(path: Path) -> Content:
    """A grid without a topology or geometry of its own includes the first one's."""
    root = ElementTree.fromstring(read_bytes(path))
    found, geometries = Content(np.empty((0, 3)), []), list[NDArray]()
    for grid in _grids(root):
        start = 0
        if (geometry := _own(grid, "Geometry", root)) is not None:
            items = [_array(item, path) for item in geometry.findall("DataItem")]
            width = 2 if geometry.get("GeometryType", geometry.get("Type")) in ("XY", "X_Y") else 3
            points = (
                np.column_stack(items)
                if len(items) > 1
                else items[0].reshape(-1, items[0].shape[-1] if items[0].ndim > 1 else width)
            )
            same = [np.array_equal(points, other) for other in geometries]
            start = sum(map(len, geometries[: [*same, True].index(True)]))
            geometries += [points] * (not any(same))
        arrays: dict[str, dict[str, NDArray]] = {"Cell": {}, "Node": {}}
        for attribute in grid.findall("Attribute"):
            if (place := attribute.get("Center", "Node")) in arrays:
                arrays[place][attribute.get("Name", "")] = _array(
                    attribute.findall("DataItem")[0], path
                )
        if (topology := _own(grid, "Topology", root)) is not None:
            runs = list(_cells(topology, path))
            for name, values in arrays["Cell"].items():
                require_count(
                    len(values), sum(len(nodes) for _, nodes in runs), f"values of {name}"
                )
            for (shape, nodes), end in zip(
                runs, np.cumsum([len(nodes) for _, nodes in runs]), strict=True
            ):
                own = {
                    name: values[end - len(nodes) : end] for name, values in arrays["Cell"].items()
                }
                if shape in _CHAINS:
                    found.blocks.append(unchained(_CHAINS[shape], nodes + start, own))
                else:
                    found.blocks.append(Block(shape, nodes + start, arrays=own))
        found.arrays |= arrays["Node"]
    if geometries:
        found.points, found.in_pieces = np.concatenate(geometries), len(geometries) > 1
    found.arrays = {name: a for name, a in found.arrays.items() if len(a) == len(found.points)}
    return found


def _grids(parent: Element) -> Iterator[Element]:
    """The file's grids. Of a time series, only those of the last step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if parent.tag == "Grid" and not children:
        yield parent
    for child in children[-1:] if parent.get("CollectionType") == "Temporal" else children:
        yield from _grids(child)


def _own(grid: Element, tag: str, root: Element) -> Element | None:
    return next(
        (e for e in (*grid.findall(tag), *root.iter(tag)) if e.find("DataItem") is not None), None
    )


def _array(item: Element, path: Path) -> NDArray:
    shape, text = tuple(map(int, item.get("Dimensions", "-1").split())), (item.text or "").strip()
    require_size(8 * np.prod(shape, dtype=float))
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), float).reshape(shape)
    name, _, inside = text.rpartition(":") if item.get("Format") == "HDF" else (text, "", "")
    if not (
        file := next(
            (f for f in (path.parent / name, path.with_name(Path(name).name)) if f.is_file()), None
        )
    ):
        raise FormatError(f"the file {name}, which holds its arrays, is missing")
    allow_time(file, file.stat().st_size)
    if inside:
        import h5py

        with h5py.File(file) as arrays:
            return dataset(arrays[inside]).reshape(shape)
    kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower().replace("c", "i")
    order = ">" if item.get("Endian") == "Big" else "="
    return np.fromfile(
        file,
        f"{order}{kind}{item.get('Precision', 4)}",
        np.prod(shape),
        offset=int(item.get("Seek", 0)),
    ).reshape(shape)


def _cells(topology: Element, path: Path) -> Iterator[tuple[str, NDArray]]:
    name = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
    numbers = whole(_array(topology.findall("DataItem")[0], path))
    if name != "mixed":
        count = int(
            topology.get("NumberOfElements", topology.get("Dimensions", str(len(numbers)))).split()[
                0
            ]
        )
        if numbers.size:
            yield (
                _SHAPES.get(name, name),
                numbers.reshape(count, -1) - int(topology.get("BaseOffset", 0)),
            )
        return
    numbers = numbers.ravel()
    while len(numbers):  # over runs of one shape
        shape, count = _CODES[numbers[0]]
        lead = 1 if count else 2
        width = lead + (count or numbers[1])
        rows = numbers[: min(len(numbers) // width, 1 << 14) * width].reshape(-1, width)
        rows = rows[: np.argmin(np.append((rows[:, :lead] == rows[0, :lead]).all(axis=1), False))]
        yield shape, rows[:, lead:]
        numbers = numbers[rows.size :]
