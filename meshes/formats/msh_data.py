"""$NodeData and $ElementData of Gmsh's format 2. Meshio ignores the numbers that they list."""

import io
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Content, require_count

DATA_SECTION = re.compile(rb"(?s)\$(Node|Element)Data[ \r]*\n(.*?)\$End\1Data")


def add_data(found: Content, content: bytes, is_binary: bool) -> None:
    """Add the last step of each array. Each partition of a mesh may have its own section for it."""
    steps: dict[tuple[bytes, str], dict[int, list[tuple[NDArray, NDArray]]]] = {}
    for kind, section in DATA_SECTION.findall(content):
        name, step, tags, values = _parsed(section, is_binary)
        if len(tags):
            by_step = steps.setdefault((kind, name), {})
            by_step.setdefault(step, []).append((tags, values))
    if not steps:
        return
    node_labels = _node_labels(content, len(found.points), is_binary)
    cell_labels = list(_cell_labels(content, found, is_binary))
    for (kind, name), by_step in steps.items():
        sections = by_step[max(by_step)]
        tags = np.concatenate([tags for tags, _ in sections])
        values = np.concatenate([values for _, values in sections])
        if kind == b"Node":
            found.arrays[name] = values_at(node_labels, tags, values)
        else:
            for block, labels in zip(found.blocks, cell_labels, strict=True):
                block.arrays[name] = values_at(labels, tags, values)


def values_at(wanted: NDArray, tags: NDArray, values: NDArray) -> NDArray:
    """The rows of `values` that have these tags, and NaN where there is none."""
    order = np.argsort(tags, kind="stable")
    places = np.searchsorted(tags, wanted, sorter=order)
    rows = order[places.clip(max=len(tags) - 1)]
    return np.where((tags[rows] == wanted)[:, None], values[rows], np.nan)


def _parsed(section: bytes, is_binary: bool) -> tuple[str, int, NDArray, NDArray]:
    """The name, the step, the numbers of the nodes or cells, and their values."""
    stream = io.BytesIO(section)

    def counted_lines() -> list[bytes]:
        count = min(int(stream.readline()), len(section))  # a damaged count may be huge
        return [stream.readline() for _ in range(count)]

    texts = counted_lines()
    counted_lines()  # the real numbers, such as the time
    integers = counted_lines()
    name = b"".join(texts[:1]).decode("utf-8", "replace").strip().strip('"')
    step, width, count = map(int, integers[:3])
    if is_binary:
        rows = np.frombuffer(stream.read(), [("tag", "i4"), ("values", "f8", (width,))], count)
        return name, step, rows["tag"], rows["values"]
    numbers = np.array(stream.read().split(), float).reshape(-1, 1 + width)
    require_count(len(numbers), count, f"values of '{name}'")
    return name, step, numbers[:, 0].astype(np.int64), numbers[:, 1:]


def _listing(content: bytes, section: bytes) -> bytes:
    """What follows a section's count."""
    return re.split(rb"\$%b\s+\d+[ \r]*\n" % section, content, maxsplit=1)[1]


def _node_labels(content: bytes, count: int, is_binary: bool) -> NDArray:
    listing = _listing(content, b"Nodes")
    if is_binary:
        return np.frombuffer(listing, [("tag", "i4"), ("x", "f8", 3)], count)["tag"]
    words = listing.split(maxsplit=4 * count)[: 4 * count]  # a label, x, y and z for each node
    return np.array(words[::4], float).astype(np.int64)


def _cell_labels(content: bytes, found: Content, is_binary: bool) -> Iterator[NDArray]:
    """For each block. The blocks are in the file's order."""
    listing = _listing(content, b"Elements")
    if not is_binary:
        counts = [len(block.nodes) for block in found.blocks]
        labels = np.loadtxt(io.BytesIO(listing), np.int64, usecols=0, max_rows=sum(counts), ndmin=1)
        yield from np.split(labels, np.cumsum(counts)[:-1])
        return
    numbers = np.frombuffer(listing, "i4", len(listing) // 4)
    start = 0
    for block in found.blocks:
        listed: list[int] = []
        while len(listed) < len(block.nodes):  # runs of cells, each with a header
            _, count, tag_count = numbers[start : start + 3].tolist()
            width = 1 + tag_count + block.nodes.shape[1]
            start += 3
            end = start + count * width
            listed += numbers[start:end:width].tolist()
            start = end
        yield np.array(listed)
