"""XDMF, as DOLFINx, legacy DOLFIN, meshio and ParaView write it."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import (
    Block,
    Content,
    FormatError,
    leading,
    require_count,
    unchained,
    whole,
)
from meshes.formats.files import allow_time, dataset, read_bytes, require_size

_SHAPES = {"edge": "line", "tri": "triangle", "tet": "tetrahedron"}
#: A cell of these is a chain of simplices.
_CHAINS = {"polyvertex": "vertex", "polyline": "line"}
#: In a mixed topology: each code's shape and number of nodes. With 0, that number follows.
_CODES = {1: ("polyvertex", 0), 2: ("polyline", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4)}
_CODES |= {6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8)}
_CODES |= {34: ("line", 3), 36: ("triangle", 6), 38: ("tetrahedron", 10)}
#: So many cells are looked at to find where a shape ends, and not the whole rest of the topology.
_LONGEST_RUN = 1 << 14


def read(path: Path) -> Content:
    """A grid without a topology or geometry of its own includes the first one's."""
    root = ElementTree.fromstring(read_bytes(path))
    geometries: list[NDArray] = []
    blocks = []
    node_arrays: dict[str, NDArray] = {}
    for grid in _grids(root):
        geometry = _own_or_first(grid, "Geometry", root)
        first_node = 0 if geometry is None else _place(_points(geometry, path), geometries)
        arrays = _attributes(grid, path)
        topology = _own_or_first(grid, "Topology", root)
        if topology is not None:
            blocks += _blocks(list(_cells(topology, path)), first_node, arrays["Cell"])
        node_arrays |= arrays["Node"]
    points = np.concatenate(geometries) if geometries else np.empty((0, 3))
    node_arrays = {name: rows for name, rows in node_arrays.items() if len(rows) == len(points)}
    return Content(points, blocks, node_arrays, in_pieces=len(geometries) > 1)


def _grids(parent: Element) -> Iterator[Element]:
    """The file's grids. Of a time series, only those of the last step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if parent.tag == "Grid" and not children:
        yield parent
    for child in children[-1:] if parent.get("CollectionType") == "Temporal" else children:
        yield from _grids(child)


def _own_or_first(grid: Element, tag: str, root: Element) -> Element | None:
    """The grid's element with this tag and with data, or else the file's first."""
    for element in (*grid.findall(tag), *root.iter(tag)):
        if element.find("DataItem") is not None:
            return element
    return None


def _points(geometry: Element, path: Path) -> NDArray:
    items = [_array(item, path) for item in geometry.findall("DataItem")]
    if len(items) > 1:  # one for each axis
        return np.column_stack(items)
    coordinates = items[0]
    if coordinates.ndim > 1:
        return coordinates.reshape(-1, coordinates.shape[-1])
    is_plane = geometry.get("GeometryType", geometry.get("Type")) in ("XY", "X_Y")
    return coordinates.reshape(-1, 2 if is_plane else 3)


def _place(points: NDArray, geometries: list[NDArray]) -> int:
    """The first row of these points among all `geometries`, which they join if they are new."""
    start = 0
    for known in geometries:
        if np.array_equal(points, known):
            return start
        start += len(known)
    geometries.append(points)
    return start


def _attributes(grid: Element, path: Path) -> dict[str, dict[str, NDArray]]:
    """The grid's arrays on each "Cell" and on each "Node", by name."""
    arrays: dict[str, dict[str, NDArray]] = {"Cell": {}, "Node": {}}
    for attribute in grid.findall("Attribute"):
        centre = attribute.get("Center", "Node")
        if centre in arrays:
            item = attribute.findall("DataItem")[0]
            arrays[centre][attribute.get("Name", "")] = _array(item, path)
    return arrays


def _blocks(
    runs: list[tuple[str, NDArray]], first_node: int, arrays: dict[str, NDArray]
) -> list[Block]:
    """A block for each run of cells, with its share of the arrays."""
    num_cells = sum(len(nodes) for _, nodes in runs)
    for name, values in arrays.items():
        require_count(len(values), num_cells, f"values of {name}")
    blocks = []
    start = 0
    for shape, nodes in runs:
        end = start + len(nodes)
        own_arrays = {name: values[start:end] for name, values in arrays.items()}
        if shape in _CHAINS:
            blocks.append(unchained(_CHAINS[shape], nodes + first_node, own_arrays))
        else:
            blocks.append(Block(shape, nodes + first_node, arrays=own_arrays))
        start = end
    return blocks


def _array(item: Element, path: Path) -> NDArray:
    """The values of a DataItem, which stand in the XML, in HDF5, or in a raw binary file."""
    shape = tuple(int(size) for size in item.get("Dimensions", "-1").split())
    require_size(8 * np.prod(shape, dtype=float))
    text = (item.text or "").strip()
    storage = item.get("Format", "XML")
    if storage == "XML":
        return np.array(text.split(), float).reshape(shape)
    name = text
    dataset_name = ""
    if storage == "HDF":
        name, _, dataset_name = text.rpartition(":")
    file = _data_file(path, name)
    allow_time(file, file.stat().st_size)
    if dataset_name:
        import h5py

        with h5py.File(file) as datasets:
            return dataset(datasets[dataset_name]).reshape(shape)
    offset = int(item.get("Seek", 0))
    return np.fromfile(file, _binary_type(item), np.prod(shape), offset=offset).reshape(shape)


def _data_file(path: Path, name: str) -> Path:
    """The file of this name, which may have been moved from its folder to the XDMF file's."""
    for file in (path.parent / name, path.with_name(Path(name).name)):
        if file.is_file():
            return file
    raise FormatError(f"the file {name}, which holds its arrays, is missing")


def _binary_type(item: Element) -> str:
    """NumPy's name for the type of a DataItem's numbers, such as ">f8"."""
    number_type = item.get("NumberType", item.get("DataType", "Float"))
    letter = number_type[0].lower().replace("c", "i")  # Float, Int, UInt, Char or UChar
    byte_order = ">" if item.get("Endian") == "Big" else "="
    return f"{byte_order}{letter}{item.get('Precision', 4)}"


def _cells(topology: Element, path: Path) -> Iterator[tuple[str, NDArray]]:
    """The shape and the nodes of each run of cells."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
    numbers = whole(_array(topology.findall("DataItem")[0], path))
    if name == "mixed":
        yield from _mixed_cells(numbers.ravel())
        return
    sizes = topology.get("NumberOfElements", topology.get("Dimensions", str(len(numbers))))
    count = int(sizes.split()[0])
    if numbers.size:
        first_number = int(topology.get("BaseOffset", 0))
        yield _SHAPES.get(name, name), numbers.reshape(count, -1) - first_number


def _mixed_cells(numbers: NDArray) -> Iterator[tuple[str, NDArray]]:
    """Each cell is its code, then its count of nodes if the code does not tell, and its nodes."""
    while len(numbers):
        shape, count = _CODES[numbers[0]]
        header = 1
        if count == 0:
            header = 2
            count = numbers[1]
        width = header + count
        num_rows = min(len(numbers) // width, _LONGEST_RUN)
        rows = numbers[: num_rows * width].reshape(-1, width)
        rows = rows[: leading((rows[:, :header] == rows[0, :header]).all(axis=1))]
        yield shape, rows[:, header:]
        numbers = numbers[rows.size :]
