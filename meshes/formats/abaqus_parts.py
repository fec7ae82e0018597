"""One numbering of nodes and elements in an Abaqus file: a part, or one of its instances."""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import FormatError, Labels, whole
from meshes.formats.files import table

#: A keyword, its options and its data.
type Section = tuple[str, dict[str, str], str]

#: How the names of plane, axisymmetric, membrane and shell elements start.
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
#: Point masses, springs and the like, which fill no volume.
_WITHOUT_EXTENT = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP|HEATCAP"


@dataclass
class Part:
    """The nodes, elements and sets of one part, or of what stands outside all parts.

    Attributes:
        names: The part's, and then the instance's if it is one.
        nodes, elements: Rows that start with a label. The latter go with their shape.
        sets: The kind, name and labels of the sets that those lists have named.
        set_sections: The other sets and surfaces, which are read once all labels are known.
        placement: A shift, and perhaps two points of an axis and an angle in degrees.
    """

    names: list[str] = field(default_factory=list)
    nodes: list[NDArray] = field(default_factory=list)
    elements: list[tuple[str, NDArray]] = field(default_factory=list)
    sets: list[tuple[str, str, NDArray]] = field(default_factory=list)
    set_sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    placement: list[NDArray] = field(default_factory=list)

    @property
    def scope(self) -> str:
        """What stands before the dot in the full names of its sets."""
        return self.names[-1].casefold() if self.names else ""

    def placed(self, name: str, data: str) -> "Part":
        """An instance of this part. `data` has the lines of its placement."""
        lines = filter(str.strip, data.replace(",", " ").split("\n"))
        return Part(
            [*self.names, name],
            self.nodes.copy(),
            self.elements.copy(),
            self.sets.copy(),
            self.set_sections.copy(),
            self.warnings.copy(),
            [table(line)[0] for line in lines],
        )

    def add(self, keyword: str, options: dict[str, str], data: str) -> None:
        """Take in a section of the file. Those that say nothing of the mesh are passed over."""
        if keyword == "node" and data.strip():
            self._add_nodes(options, data)
        elif keyword == "element" and data.strip():
            self._add_elements(options["type"].upper(), options.get("elset", ""), data)
        elif keyword in ("elset", "nset", "surface"):
            self.set_sections.append((keyword, options, data))

    def _add_nodes(self, options: dict[str, str], data: str) -> None:
        if options.get("system", "R").upper() != "R":
            raise FormatError("its nodes are not in Cartesian coordinates")
        data = re.sub(r",[ \t]*(?=,)", ",0", data)  # an empty field
        data = re.sub(r"(?<=[\d.])[Dd]", "e", data)  # Fortran's exponent
        rows = table(data.replace(",", " "))[:, :4]
        self.nodes.append(np.pad(rows, ((0, 0), (0, 4 - rows.shape[1]))))
        self.sets.append(("nset", options.get("nset", ""), whole(rows[:, 0])))

    def _add_elements(self, kind: str, name: str, data: str) -> None:
        numbers = whole(np.array(data.replace(",", " ").split(), float))
        shape, count = _element_type(kind, data)
        if len(numbers) % (count + 1):
            raise ValueError(f"not all its {kind} elements have {count} nodes")
        rows = numbers.reshape(-1, count + 1)
        if shape == "line" and count == 3:
            rows = rows[:, [0, 1, 3, 2]]  # its middle node stands between its ends
        self.elements.append((shape, rows))
        self.sets.append(("elset", name, rows[:, 0]))
        if "AX" in kind:
            self.warnings.append("its elements are axisymmetric, but are taken as plane")

    def labels(self, kind: str) -> Labels:
        """Those of the nodes for the kind nset, and those of the elements for elset."""
        lists = self.nodes if kind == "nset" else [rows for _, rows in self.elements]
        labels = whole(np.concatenate([np.empty(0), *(rows[:, 0] for rows in lists)]))
        return Labels(labels, "node" if kind == "nset" else "element")

    def points(self) -> NDArray:
        """The nodes' coordinates, shifted and turned into their place."""
        points = np.concatenate([np.empty((0, 4)), *self.nodes])[:, 1:]
        if self.placement:
            shift = self.placement[0]
            points = points + np.pad(shift, (0, 3 - len(shift)))
        if len(self.placement) > 1:
            from scipy.spatial.transform import Rotation  # slow to load

            start, end, angle = np.split(self.placement[1], [3, 6])
            axis = end - start
            rotation = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
            points = start + rotation.apply(points - start)
        return points


def _element_type(kind: str, data: str) -> tuple[str, int]:
    """The shape and the number of nodes of the elements in a section."""
    if re.match(_WITHOUT_EXTENT, kind):
        first_line = data.strip().split("\n")[0]
        return "vertex", len(first_line.replace(",", " ").split()) - 1
    for pattern, shape, count in _TYPES:
        if re.fullmatch(pattern, kind):
            return shape, count
    shapes = [shape for pattern, shape in _OTHER_SHAPES.items() if re.search(pattern, kind)]
    shape = shapes[0] if shapes else "unknown"
    raise FormatError(f"it has {shape} cells ({kind}); only simplices are supported")
