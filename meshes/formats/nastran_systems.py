"""Bring Nastran's nodes from their own coordinate systems into the basic one."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import FormatError, Labels, by_value

#: The fields after a card's name.
type Card = list[str]


@dataclass(frozen=True)
class _System:
    """`kind` is R for (x, y, z), C for (r, θ, z) or S for (r, θ, φ). Angles are in degrees."""

    kind: str
    origin: NDArray
    axes: NDArray

    @classmethod
    def through(cls, kind: str, origin: NDArray, on_z: NDArray, in_xz: NDArray) -> "_System":
        """The system with this origin, a point on its z axis, and one in its xz plane."""
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        if not y.any():
            raise FormatError("the three points of a coordinate system lie on one line")
        axes = np.array([np.cross(y, z), y, z])
        return cls(kind, origin, axes / np.linalg.norm(axes, axis=1, keepdims=True))

    def to_basic(self, coordinates: NDArray) -> NDArray:
        radius = coordinates[:, 0]
        theta, phi = np.radians(coordinates[:, 1:].T)
        if self.kind == "C":
            coordinates = np.column_stack(
                [radius * np.cos(theta), radius * np.sin(theta), coordinates[:, 2]]
            )
        elif self.kind == "S":
            directions = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
            coordinates = radius[:, None] * np.column_stack(directions)
        return self.origin + coordinates @ self.axes


def basic_points(cards: dict[str, list[Card]], nodes: Labels) -> NDArray:
    """The position of each GRID. A system may be defined in another, or by three nodes."""
    grids = cards.get("GRID", [])
    default = cards["GRDSET"][0][1] if "GRDSET" in cards else ""
    system_of = np.array([grid[1] or default or 0 for grid in grids], np.int64)
    coordinate_fields = []
    for grid in grids:
        coordinate_fields += [*grid, ""][2:5]  # a card of four large fields lacks its z
    given = _reals(coordinate_fields).reshape(-1, 3)
    definitions = _definitions(cards)
    systems = {0: _System("R", np.zeros(3), np.eye(3))}

    def system(number: int) -> _System:
        if number not in systems:
            if number not in definitions:
                raise FormatError(
                    f"its coordinate system {number} is missing, or is defined by itself. "
                    "Export the nodes in the basic system"
                )
            name, fields = definitions.pop(number)  # so that a circular definition is missing
            if name.startswith("CORD2"):
                parent = system(int(fields[0] or 0))
                points = parent.to_basic(_reals(fields[1:10]).reshape(3, 3))
            else:
                rows = nodes.rows(np.array(fields, np.int64))
                points = np.vstack([system(system_of[row]).to_basic(given[[row]]) for row in rows])
            systems[number] = _System.through(name[-1], *points)
        return systems[number]

    points = np.empty_like(given)
    for number, rows in by_value(system_of).items():
        points[rows] = system(int(number)).to_basic(given[rows])
    return points


def _definitions(cards: dict[str, list[Card]]) -> dict[int, tuple[str, Card]]:
    """The card's name and the further fields of each system. A CORD1 may define two."""
    found = {}
    for kind in "RCS":
        for card in cards.get(f"CORD2{kind}", []):
            found[int(card[0])] = f"CORD2{kind}", card[1:]
        for card in cards.get(f"CORD1{kind}", []):
            for half in (card[:4], card[4:8]):
                if any(half):
                    found[int(half[0])] = f"CORD1{kind}", half[1:]
    return found


def _reals(fields: list[str]) -> NDArray:
    """An empty field is 0, and 1.5-3 is 1.5E-3."""
    text = " ".join(field or "0" for field in fields).replace("D", "E")
    numbers = np.array(re.sub(r"(?<=[\d.])(?=[+-])", "E", text).split(), float)
    if len(numbers) != len(fields):
        raise ValueError("some coordinates do not stand in their columns")
    return numbers
