"""Find a file's groups, which may be an array of whole numbers, and turn them into labels."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.content import Block, Content, by_value
from meshes.names import Names

#: What programs call their region numbers, in order of preference.
_TAG_WORDS = ("physical", "region", "material", "subdomain", "tag", "marker", "label", "ref", "id")
#: An array with more distinct whole numbers holds data or running numbers, and not tags.
_MOST_TAGS = 1000
#: Arrays that programs add for themselves.
BOOKKEEPING = re.compile(
    r"vtk|gmsh:(geo|dim)|(original|global|pedigree)_?(cell|element|node|point)?_?ids?$"
    "|(rank|processid|partition)$",
    re.I,
)


def with_regions(content: Content, blocks: list[Block], chosen: str | None) -> list[Block]:
    """The blocks of cells with the groups of the `chosen` array, their own, or the likeliest's."""
    on_cells = _tag_arrays(blocks)
    on_nodes = [name for name, values in content.arrays.items() if _are_tags(values)]
    if chosen is None:
        candidates = on_cells + [name for name in on_nodes if name.lower() == "region"]
        if any(block.groups for block in blocks) or not candidates:
            return blocks
        chosen = candidates[0]
        if len(on_cells) > 1:
            advice = 'To take another, set regions = "NAME"'
            content.warnings.append(f"the regions are from {_first_of(on_cells)}. {advice}")
    if chosen in on_cells:
        return [_grouped_by_cells(block, chosen) for block in blocks]
    if chosen in on_nodes:
        return [_grouped_by_nodes(block, content.arrays[chosen]) for block in blocks]
    known = ", ".join(on_cells + on_nodes) or "none"
    raise MeshError(f"has no array '{chosen}' of region numbers (it has: {known})")


def with_parts(content: Content, blocks: list[Block]) -> list[Block]:
    """The blocks of facets with their own groups, or else with those of the likeliest array."""
    candidates = _tag_arrays(blocks)
    if any(block.groups for block in blocks) or not candidates:
        return blocks
    if len(candidates) > 1:
        content.warnings.append(f"the parts are from {_first_of(candidates)}")
    return [_grouped_by_cells(block, candidates[0]) for block in blocks]


def _first_of(names: list[str]) -> str:
    others = ", ".join(f"'{name}'" for name in names[1:])
    return f"the array '{names[0]}', not {others}"


def _grouped_by_cells(block: Block, name: str) -> Block:
    groups = by_value(block.arrays[name]) if name in block.arrays else {}
    return replace(block, groups=groups)


def _grouped_by_nodes(block: Block, tags: NDArray) -> Block:
    corners = block.nodes[:, : block.dim + 1]
    return replace(block, groups=by_value(_majority(tags.ravel()[corners])))


def _tag_arrays(blocks: list[Block]) -> list[str]:
    """The names of the blocks' arrays that may hold tags, the likeliest first."""
    names = dict.fromkeys(name for block in blocks for name in block.arrays)
    return sorted((name for name in names if _holds_tags(name, blocks)), key=_preference)


def _holds_tags(name: str, blocks: list[Block]) -> bool:
    if BOOKKEEPING.match(name):
        return False
    return all(_are_tags(block.arrays[name]) for block in blocks if name in block.arrays)


def _preference(name: str) -> int:
    """The place of the first of `_TAG_WORDS` in the name. Names without any come last."""
    for place, word in enumerate(_TAG_WORDS):
        if word in name.lower():
            return place
    return len(_TAG_WORDS)


def _are_tags(values: NDArray) -> bool:
    if values.size != len(values):
        return False
    if not (np.isfinite(values).all() and (values == np.round(values)).all()):
        return False
    return len(np.unique(values)) <= _MOST_TAGS


def _majority(corners: NDArray) -> NDArray:
    """Each row's most frequent value, and of several the least."""
    corners = np.sort(corners)
    votes = (corners[:, :, None] == corners[:, None]).sum(axis=2)
    return corners[np.arange(len(corners)), votes.argmax(axis=1)]


def labelled(groups: dict[str, NDArray], count: int) -> tuple[NDArray, Names]:
    """A label for each combination of groups, with 0 for none, and the labels of each group."""
    groups = {name: members for name, members in groups.items() if len(members)}
    labels = np.zeros(count, np.int32)
    first_free = 1
    for members in groups.values():
        # Each label among the members is split, and their share of it gets a new one.
        old_labels, which = np.unique(labels[members], return_inverse=True)
        labels[members] = first_free + which
        first_free += len(old_labels)
    names = {name: tuple(np.unique(labels[members]).tolist()) for name, members in groups.items()}
    return labels, names
