"""One numbering of nodes and elements in an Abaqus file, with the sets that refer to it."""

import copy
import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, rows_of, united, whole
from meshes.formats.files import table

_PLANE = r"(?:C?CP[SE]G?|D?C?CG?AX|[AD]?C+2D|DC2D|AC2D|DCAX|ACAX|CG?AX|[MR]3D|SFM3D|D?S|STRI)"
#: A pattern for the element type, its shape, and its number of nodes.
_TYPES = [
    (r"[A-Z]*3D4(?<![MR]3D4)[A-Z]*", "tetrahedron", 4),
    (r"[A-Z]*3D10[A-Z]*", "tetrahedron", 10),
    (_PLANE + r"E?3[A-Z]*", "triangle", 3),
    (_PLANE + r"E?65?(?<!C3D6)[A-Z]*", "triangle", 6),
    (r"([TR][23]D2|[AD]C1D2|R?B[23]1|B[23]3)[A-Z]*", "line", 2),
    (r"(T[23]D3|[AD]C1D3|B[23]2)[A-Z]*", "line", 3),
]
_OTHER_SHAPES = {
    "3D(8|20|27)": "hexahedron",
    "3D(6|15)": "prism",
    "3D5": "pyramid",
    _PLANE + "[489]": "quadrilateral",
}
_WITHOUT_EXTENT = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP|HEATCAP"
#: The corners of the faces S1, S2, ...
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}


@dataclass
class Part:
    """The nodes, elements and sets of one part, or of a file without parts.

    Attributes:
        names: The part's, and then the instance's if it is one.
        nodes, elements: Rows that start with a label. The latter go with their shape.
        sets: By kind and name, some labels. A surface is a set of each kind S1, S2, ...
        placement: A shift, and perhaps two points of an axis and an angle in degrees.
    """

    names: list[str] = field(default_factory=list)
    nodes: list[NDArray] = field(default_factory=list)
    elements: list[tuple[str, NDArray]] = field(default_factory=list)
    sets: list[tuple[str, str, NDArray]] = field(default_factory=list)
    placement: list[NDArray] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def placed(self, name: str, data: str) -> "Part":
        instance = copy.deepcopy(self)
        instance.names.append(name)
        instance.placement = [
            table(line.replace(",", " "))[0] for line in data.split("\n") if line.strip()
        ]
        return instance

    def add(
        self, word: str, options: dict[str, str], data: str, instances: dict[str, "Part"]
    ) -> None:
        """Take in a section of the file. Those that say nothing of the mesh are passed over."""
        if word == "node" and data.strip():
            if options.get("system", "R").upper() != "R":
                raise FormatError("its nodes are not in Cartesian coordinates")
            rows = table(re.sub(r"(?<=[\d.])[Dd]", "e", data).replace(",", " "))[:, :4]
            self.nodes.append(np.pad(rows, ((0, 0), (0, 4 - rows.shape[1]))))
            self.sets.append(("nset", options.get("nset", ""), whole(rows[:, 0])))
        elif word == "element" and data.strip():
            self._add_elements(options["type"].upper(), options.get("elset", ""), data)
        elif word in ("elset", "nset"):
            owner = instances[options["instance"].casefold()] if "instance" in options else self
            if "generate" in options:
                known = owner._labels(word)
                for first, last, *step in (
                    whole(table(line.replace(",", " "))[0]) for line in data.strip().split("\n")
                ):
                    is_in = (
                        (first <= known)
                        & (known <= last)
                        & ((known - first) % (step or [1])[0] == 0)
                    )
                    owner.sets.append((word, options[word], known[is_in]))
            else:
                owner._add_members(
                    word, word, options[word], re.findall(r'"[^"]*"|[^,\s]+', data), instances
                )
        elif word == "surface" and options.get("type", "element").lower() in ("element", "node"):
            kind = "elset" if options.get("type", "element").lower() == "element" else "nset"
            lines = re.findall(r'(?m)^[ \t]*("[^"]*"|[^,\s]+)[ \t]*,?[ \t]*([\w.]*)', data)
            for face in {face for _, face in lines}:
                own = re.sub("^E", "S", face.upper()) or "free" if kind == "elset" else kind
                self._add_members(
                    kind, own, options["name"], [m for m, f in lines if f == face], instances
                )

    def _add_elements(self, kind: str, name: str, data: str) -> None:
        numbers = whole(np.array(data.replace(",", " ").split(), float))
        known = [(shape, count) for pattern, shape, count in _TYPES if re.fullmatch(pattern, kind)]
        if re.match(_WITHOUT_EXTENT, kind):
            known = [("vertex", len(data.strip().split("\n")[0].replace(",", " ").split()) - 1)]
        if not known:
            shape = next(
                (s for pattern, s in _OTHER_SHAPES.items() if re.search(pattern, kind)), "unknown"
            )
            raise FormatError(f"it has {shape} cells ({kind}); only simplices are supported")
        shape, count = known[0]
        if len(numbers) % (count + 1):
            raise FormatError(f"its list of {kind} elements is cut off or damaged")
        rows = numbers.reshape(-1, count + 1)
        self.elements.append(
            (shape, rows[:, [0, 1, 3, 2]] if (shape, count) == ("line", 3) else rows)
        )
        self.sets.append(("elset", name, rows[:, 0]))
        self.warnings += ["its elements are axisymmetric, but are taken as plane"] * ("AX" in kind)

    def _add_members(
        self, kind: str, own_kind: str, name: str, members: list[str], instances: dict[str, "Part"]
    ) -> None:
        """Members are labels or other sets of a `kind`, perhaps after an instance's name."""
        self.sets.append((own_kind, name, np.array([m for m in members if m.isdigit()], np.int64)))
        for member in (member.strip('"') for member in members if not member.isdigit()):
            prefix, _, rest = member.casefold().partition(".")
            owners, wanted = (
                ([instances[prefix]], rest)
                if prefix in instances and rest
                else ([self, *instances.values()], member.casefold())
            )
            found = [
                (o, labels)
                for o in owners
                for k, n, labels in o.sets
                if (k, n.casefold()) == (kind, wanted)
            ]
            if wanted.isdigit():
                found = [(owners[0], np.array([int(wanted)]))]
            if not found:
                raise FormatError(
                    f"the set {name} refers to the set {member}, which it does not have"
                )
            for owner, labels in found:
                owner.sets.append((own_kind, name, labels))

    def _labels(self, kind: str) -> NDArray:
        lists = self.nodes if kind == "nset" else [rows for _, rows in self.elements]
        return whole(np.concatenate([np.empty(0), *(rows[:, 0] for rows in lists)]))

    def content(self) -> Content:
        nodes, elements = self._labels("nset"), self._labels("elset")
        found = Content(self._points(), [], warnings=self.warnings)
        sets: dict[str, list[tuple[str, NDArray]]] = {}
        spellings: dict[str, str] = {}
        for kind, name, labels in self.sets:
            rows = (
                rows_of(nodes, labels, "node")
                if kind == "nset"
                else rows_of(elements, labels, "element")
            )
            name = spellings.setdefault(name.casefold(), name)
            if name and not name.startswith("_"):  # those are Abaqus's own
                sets.setdefault(kind, []).extend(
                    (n, rows) for n in [name, *(f"{i}.{name}" for i in self.names[1:])]
                )
        found.node_groups, start = united(sets.pop("nset", [])), 0
        for shape, listed in self.elements:
            block = Block(shape, rows_of(nodes, listed[:, 1:], "node"))
            for kind, named in sets.items():
                groups = {
                    n: rows[(start <= rows) & (rows < start + len(listed))] - start
                    for n, rows in united(named).items()
                }
                if kind in ("elset", "SPOS", "SNEG"):
                    block.groups |= groups
                else:
                    found.blocks += [
                        b
                        for name, rows in groups.items()
                        if len(rows)
                        for b in _faces(block, kind, name, rows)
                    ]
            block.groups = dict.fromkeys(self.names, np.arange(len(listed))) | block.groups
            found.blocks.append(block)
            start += len(listed)
        return found

    def _points(self) -> NDArray:
        points = np.concatenate([np.empty((0, 4)), *self.nodes])[:, 1:]
        if self.placement:
            points = points + np.pad(self.placement[0], (0, 3 - len(self.placement[0])))
        if len(self.placement) > 1:
            from scipy.spatial.transform import Rotation

            first, second, angle = np.split(self.placement[1], [3, 6])
            turn = Rotation.from_rotvec(
                angle * (second - first) / np.linalg.norm(second - first), degrees=True
            )
            points = first + turn.apply(points - first)
        return points


def _faces(block: Block, face: str, name: str, rows: NDArray) -> list[Block]:
    """A surface without a face's name means all those on the boundary."""
    faces = _FACES.get(block.dim, [])
    chosen = faces if face == "free" else faces[int(face[1:]) - 1 :][:1]
    groups = {name: np.arange(len(rows))}
    return [
        Block(SIMPLICES[block.dim - 1], block.nodes[rows][:, corners], groups) for corners in chosen
    ]
