"""Find a file's groups, which may be an array of whole numbers, and turn them into labels."""

import re

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.content import Block, Content, by_value
from meshes.names import Names

#: What programs call their region numbers, in order of preference.
_TAG_WORDS = (
    "physical",
    "region",
    "material",
    "subdomain",
    "tag",
    "marker",
    "label",
    "ref",
    "id",
    "",
)
#: Arrays that programs add for themselves.
BOOKKEEPING = re.compile(
    r"vtk|gmsh:(geo|dim)|(original|global|pedigree)_?(cell|element|node|point)?_?ids?$"
    "|(rank|processid|partition)$",
    re.I,
)


def add_groups(content: Content, blocks: list[Block], chosen: str | None, are_cells: bool) -> None:
    """Give these blocks of one dimension the groups of the `chosen` array, or of the likeliest."""
    names = [name for block in blocks for name in block.arrays if _holds_tags(name, blocks)]
    names = sorted(
        dict.fromkeys(names),
        key=lambda name: min(n for n, word in enumerate(_TAG_WORDS) if word in name.lower()),
    )
    on_nodes = [name for name, values in content.arrays.items() if are_cells and _are_tags(values)]
    if chosen is None:
        if any(block.groups for block in blocks):
            return
        is_named = [name for name in on_nodes if name.lower() == "region"]
        chosen = next(iter(names + is_named), None)
        if len(names) > 1:
            others = ", ".join(f"'{name}'" for name in names[1:])
            kind, advice = (
                ("regions", '. To take another, set regions = "NAME"')
                if are_cells
                else ("parts", "")
            )
            content.warnings.append(
                f"the {kind} are from the array '{chosen}', not {others}{advice}"
            )
    elif chosen not in names + on_nodes:
        known = ", ".join(names + on_nodes) or "none"
        raise MeshError(f"has no array '{chosen}' of region numbers (it has: {known})")
    for block in blocks if chosen is not None else ():
        if chosen in names:
            block.groups = by_value(block.arrays[chosen].ravel()) if chosen in block.arrays else {}
        else:
            block.groups = by_value(
                _majority(content.arrays[str(chosen)].ravel()[block.nodes[:, : block.dim + 1]])
            )


def _holds_tags(name: str, blocks: list[Block]) -> bool:
    return not BOOKKEEPING.match(name) and all(
        _are_tags(b.arrays[name]) for b in blocks if name in b.arrays
    )


def _are_tags(values: NDArray) -> bool:
    is_whole = (
        values.size == len(values)
        and np.all(np.isfinite(values))
        and np.all(values == np.round(values))
    )
    return bool(is_whole) and len(np.unique(values)) <= 1000


def _majority(corners: NDArray) -> NDArray:
    """Each row's most frequent value, and of several the least."""
    corners = np.sort(corners)
    votes = (corners[:, :, None] == corners[:, None]).sum(axis=2)
    return corners[np.arange(len(corners)), votes.argmax(axis=1)]


def labelled(groups: dict[str, NDArray], count: int) -> tuple[NDArray, Names]:
    """A label for each combination of groups, with 0 for none, and the labels of each group."""
    labels, unused = np.zeros(count, np.int32), 1
    groups = {name: members for name, members in groups.items() if len(members)}
    for members in groups.values():
        old, new = np.unique(labels[members], return_inverse=True)
        labels[members], unused = unused + new, unused + len(old)
    return labels, {name: tuple(np.unique(labels[m]).tolist()) for name, m in groups.items()}
