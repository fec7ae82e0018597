"""The sets and surfaces of an Abaqus file, in one numbering of all its instances.

A set belongs to an instance or to the assembly, and these have separate names.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from meshes.formats.abaqus_parts import Part, Section
from meshes.formats.content import FormatError, Labels, united

#: A surface lists (element's row) × SIDES + side. The sides 1 to 4 are S1 to S4.
SIDES = 6
#: The side that stands for all of an element's sides on the boundary.
FREE = 0
#: The side that stands for a shell element itself.
WHOLE = 5
_SIDE_NAMES = {"": FREE, "SPOS": WHOLE, "SNEG": WHOLE}
_SIDE_NAMES |= {f"{word}{n}": n for word in ("S", "E", "END") for n in (1, 2, 3, 4)}
_COMBINATIONS: dict[str, Callable[[NDArray, NDArray], NDArray]] = {
    "union": np.union1d,
    "intersection": np.intersect1d,
    "difference": np.setdiff1d,
}
#: A label or a name in a list, perhaps in quotes.
_MEMBER = r'"[^"]*"|[^,\s]+'
_NO_ROWS = np.empty(0, np.int64)
#: The scope of all that stands outside the instances.
_ASSEMBLY = ""


@dataclass(frozen=True)
class _Numbering:
    """The labels of one instance's nodes or elements, and the first row that these get."""

    labels: Labels
    start: int

    def rows(self, labels: NDArray) -> NDArray:
        return self.start + self.labels.rows(labels)

    def generated(self, first: int, last: int, step: int = 1) -> NDArray:
        """A range may pass over labels that are not used."""
        known = self.labels.between(first, last)
        return self.rows(known[(known - first) % step == 0])


class Sets:
    """Sets of the kinds nset, elset, surface and node surface, by instance and name."""

    def __init__(self, parts: list[Part], elements: list[NDArray]) -> None:
        """`parts` starts with the assembly. `elements` has each section's rows of nodes."""
        self._elements = elements
        # The lists of rows by kind and name, and then by scope.
        self._members: dict[tuple[str, str], dict[str, list[NDArray]]] = {}
        self._numberings: dict[tuple[str, str], _Numbering] = {}
        self._spellings: dict[str, str] = {}
        self._parts = {part.scope: part for part in parts}
        for kind in ("nset", "elset"):
            start = 0
            for part in parts:
                numbering = _Numbering(part.labels(kind), start)
                self._numberings[kind, part.scope] = numbering
                start += len(numbering.labels)
        assembly, *instances = parts
        for part in [*instances, assembly]:  # the assembly's sets may list those of the instances
            for kind, name, labels in part.sets:
                self._add(kind, part.scope, name, self._numberings[kind, part.scope].rows(labels))
            for section in part.set_sections:
                self._read(section, part.scope)

    def named(self, kind: str) -> dict[str, NDArray]:
        """The members of this kind of set, under the names by which a user can ask for them."""
        # All sets but those of elements become boundary parts, and so compete for their names.
        rivals = ("elset",) if kind == "elset" else ("nset", "surface", "node surface")
        groups = []
        for (its_kind, name), scopes in self._members.items():
            if its_kind != kind or name.startswith("_"):  # Abaqus makes such sets for itself
                continue
            spelling = self._spellings[name]
            is_taken = any(_ASSEMBLY in self._members.get((rival, name), ()) for rival in rivals)
            for scope, lists in scopes.items():
                rows = np.unique(np.concatenate(lists))
                if scope == _ASSEMBLY or not is_taken:
                    groups.append((spelling, rows))
                if scope != _ASSEMBLY:
                    instance = self._parts[scope].names[-1]
                    groups.append((f"{instance}.{spelling}", rows))
        return united(groups)

    def _add(self, kind: str, scope: str, name: str, rows: NDArray) -> None:
        if name:
            self._spellings.setdefault(name.casefold(), name)
            scopes = self._members.setdefault((kind, name.casefold()), {})
            scopes.setdefault(scope, []).append(rows)

    def _read(self, section: Section, scope: str) -> None:
        """Add the set of a section that stands in `scope`. Its members are those of its `owner`."""
        keyword, options, data = section
        owner = options.get("instance", scope).casefold()
        if owner not in self._parts:
            raise FormatError(f"a set is of the instance {owner}, which it does not have")
        if keyword == "surface":
            kind, rows = self._surface(options, data, owner)
            self._add(kind, scope, options["name"], rows)
        elif "generate" in options:
            for line in filter(str.strip, data.split("\n")):
                limits = map(int, line.replace(",", " ").split())
                rows = self._numberings[keyword, owner].generated(*limits)
                self._add(keyword, scope, options[keyword], rows)
        elif keyword == "nset" and "elset" in options:
            cells = self._listed("elset", [options["elset"], *re.findall(_MEMBER, data)], owner)
            self._add(keyword, scope, options[keyword], self._nodes_of(cells))
        else:
            rows = self._listed(keyword, re.findall(_MEMBER, data), owner)
            self._add(keyword, scope, options[keyword], rows)

    def _surface(self, options: dict[str, str], data: str, owner: str) -> tuple[str, NDArray]:
        """The kind of a surface, and its members."""
        if "crop" in options:
            raise FormatError(f"its surface {options['name']} is cropped. List its faces instead")
        if "combine" in options:
            return self._combined(options, re.findall(_MEMBER, data), owner)
        lines = re.findall(rf"(?m)^[ \t]*({_MEMBER})[ \t]*,?[ \t]*([\w.]*)", data)
        match options.get("type", "element").lower():
            case "node":
                return "node surface", self._listed("nset", [member for member, _ in lines], owner)
            case "element":
                faces = [_NO_ROWS]
                for side in {side for _, side in lines}:
                    if side.upper() not in _SIDE_NAMES:
                        raise ValueError(f"the surface {options['name']} has the side {side}")
                    members = [member for member, its_side in lines if its_side == side]
                    cells = self._listed("elset", members, owner)
                    faces.append(cells * SIDES + _SIDE_NAMES[side.upper()])
                return "surface", np.concatenate(faces)
        return "surface", _NO_ROWS  # an analytical one, which is no part of the mesh

    def _combined(
        self, options: dict[str, str], names: list[str], owner: str
    ) -> tuple[str, NDArray]:
        is_of_nodes = self._find("node surface", names[0], owner) is not None
        kind = "node surface" if is_of_nodes else "surface"
        operation = options["combine"].lower() or "union"
        surfaces = [self._listed(kind, [name], owner) for name in names]
        has_free_sides = not is_of_nodes and (np.concatenate(surfaces) % SIDES == FREE).any()
        if has_free_sides and operation != "union":
            raise FormatError(
                f"its surface {options['name']} is the {operation} of surfaces that do not name "
                "their sides. List its faces instead"
            )
        return kind, reduce(_COMBINATIONS[operation], surfaces)

    def _listed(self, kind: str, members: list[str], owner: str) -> NDArray:
        """Members are labels or other sets, perhaps after an instance's name and a dot."""
        labels = {owner: [member for member in members if member.isdigit()]}
        found = [_NO_ROWS]
        for member in members:
            if member.isdigit():
                continue
            scope, name = self._qualified(member, owner)
            if name.isdigit():
                labels.setdefault(scope, []).append(name)
            elif (rows := self._find(kind, member, owner)) is not None:
                found.append(rows)
            else:
                raise FormatError(f"it refers to the {kind} {member}, which it does not have")
        for scope, numbers in labels.items():
            if numbers:
                found.append(self._numberings[kind, scope].rows(np.array(numbers, np.int64)))
        return np.concatenate(found)

    def _qualified(self, member: str, owner: str) -> tuple[str, str]:
        """The scope that a member belongs to, and its name or label there."""
        member = member.replace('"', "").casefold()
        instance, _, name = member.partition(".")
        if instance and name and instance in self._parts:
            return instance, name
        return owner, member

    def _find(self, kind: str, member: str, owner: str) -> NDArray | None:
        """The rows of the set that a member names, if there is one."""
        scope, name = self._qualified(member, owner)
        scopes = self._members.get((kind, name), {})
        if scope in scopes:
            return np.concatenate(scopes[scope])
        if scope == _ASSEMBLY and scopes:  # a part's set stands for that of all its instances
            return np.concatenate([rows for lists in scopes.values() for rows in lists])
        return None

    def _nodes_of(self, cells: NDArray) -> NDArray:
        starts = np.cumsum([0, *map(len, self._elements)])
        section_of = np.searchsorted(starts, cells, side="right") - 1
        nodes = [_NO_ROWS]
        for section in np.unique(section_of):
            rows = cells[section_of == section] - starts[section]
            nodes.append(self._elements[section][rows].ravel())
        return np.concatenate(nodes)
