"""Abaqus and CalculiX input files.

Element sets, parts and instances are regions. Surfaces and node sets are boundary parts. A set of
a part is known by its own name in all instances, and as INSTANCE.NAME in one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.abaqus_parts import Part
from meshes.formats.content import Block, Content, FormatError, lone_facets, numbered, united
from meshes.formats.files import read_text

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")


@dataclass
class _Model:
    """What stands outside all parts belongs to `top`, which is the instance without a name."""

    top: Part = field(default_factory=Part)
    parts: dict[str, Part] = field(default_factory=dict)
    instances: dict[str, Part] = field(default_factory=dict)


def read(path: Path) -> Content:
    model, opened, word = _Model(), list[str](), ""
    current = model.top
    for word, options, data in _sections(_included(path, 0), path):
        if word in _GENERATORS and data.strip() + options.get("old set", ""):
            raise FormatError(
                f"it uses *{word.upper()}. Have Abaqus write all nodes and elements out"
            )
        if word in ("part", "instance", "assembly"):
            opened.append(word)
        if word == "part":
            current = model.parts[options["name"].casefold()] = Part(names=[options["name"]])
        elif word == "instance":
            if options["part"].casefold() not in model.parts:
                raise FormatError(
                    f"an instance is of the part {options['part']}, which it does not have"
                )
            current = model.parts[options["part"].casefold()].placed(options["name"], data)
            model.instances[options["name"].casefold()] = current
        elif word in ("end part", "end instance", "end assembly"):
            current = model.top
            opened.remove(word[4:])
        else:
            current.add(word, options, data, model.instances)
    if opened:
        raise FormatError(f"it is cut off: *{opened[-1].upper()} has no end")
    found = _joined([model.top, *(model.instances or model.parts).values()])
    if word == "element":
        _require_closed(found)
    return found


def _included(path: Path, depth: int) -> str:
    if depth > 5:
        raise FormatError("its files include each other")
    text = re.sub(r"(?m)^\s*\*\*.*\n?", "", read_text(path))
    pattern = r"(?mi)^\s*\*include\s*,\s*input\s*=(.*)$"
    return re.sub(
        pattern, lambda match: _included(path.parent / _file_name(match[1]), depth + 1), text
    )


def _file_name(text: str) -> str:
    return text.strip(' "').replace("\\", "/")


def _sections(text: str, path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, its options and its data. A keyword's line may go on after a comma."""
    pieces = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=.*=))*.*)$", text)
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        word, *pairs = (part.partition("=") for part in re.findall(r'(?:"[^"]*"|[^,])+', line))
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        if "input" in options and word[0].strip().lower() in ("node", "element"):
            data = read_text(path.parent / _file_name(options["input"]))
        yield " ".join(word[0].lower().split()), options, data


def _joined(parts: list[Part]) -> Content:
    contents = [part.content() for part in parts]
    starts = np.cumsum([0, *(len(content.points) for content in contents)])
    pairs = list(zip(contents, starts, strict=False))
    return Content(
        np.concatenate([content.points for content in contents]),
        [
            Block(b.shape, b.nodes + start, b.groups)
            for content, start in pairs
            for b in content.blocks
        ],
        node_groups=united(
            (name, rows + start) for c, start in pairs for name, rows in c.node_groups.items()
        ),
        warnings=list(dict.fromkeys(text for content in contents for text in content.warnings)),
    )


def _require_closed(found: Content) -> None:
    """The format has no counts. Elements that are lost at its end leave nodes or holes behind."""
    dim = max(block.dim for block in found.blocks)
    cells: NDArray = np.concatenate([b.nodes[:, : dim + 1] for b in found.blocks if b.dim == dim])
    unused = len(found.points) - len(
        np.unique(np.concatenate([b.nodes.ravel() for b in found.blocks]))
    )
    if unused > 2 + len(found.points) // 1000:
        raise FormatError(
            f"it ends with its elements, and {unused} nodes are in none; is it cut off?"
        )
    if unused and dim > 1:
        facets = lone_facets(cells)
        ridges = np.concatenate([np.delete(facets, corner, axis=1) for corner in range(dim)])
        if np.bincount(numbered(ridges)).max() > 2:
            raise FormatError(
                "it ends with its elements, and their boundary is torn; is it cut off?"
            )
