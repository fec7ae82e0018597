"""Tables of positions and values, and which of their columns is which."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.numbers import Cells, read_columns
from paper_problems.cases.text_tables import Row, column_name, header_and_rows
from paper_problems.errors import InputError, suggestion

#: The usual names of a column that numbers the rows.
_COUNTERS = re.compile(
    r"(n|i|no\.?|nr\.?|num|number|idx|index|row|(\w+[ _])?id|detector|sensor|node|point|channel)"
)
#: What ParaView adds to a user's arrays.
_BOOKKEEPING = re.compile(r"vtk.*|points_magnitude|arc_length|block name")
#: The column in which ParaView's resampling marks the points where it has found a value.
_MASK = "vtkvalidpointmask"
#: How a missing reading is written.
_MISSING = ("", "nan", "na", "n/a", "#n/a", "-")
#: A coordinate is constant if it varies by at most this share of the extent: single precision.
_CONSTANT = 1e-6
#: A message lists at most this many columns.
_MOST_LISTED = 12

#: Numbers from a binary file, or text that is yet to be read.
type Column = NDArray | Cells


@dataclass(frozen=True)
class Samples:
    """Values at scattered points."""

    points: NDArray  # sample, axis
    values: NDArray  # sample, and perhaps column
    left_out: int = 0  # how many more the file has, whose value is NaN
    #: Of a field file: its values at points, which are NaN outside its cells.
    in_cells: Callable[[NDArray], NDArray] | None = None


@dataclass(frozen=True)
class Table:
    """Columns of numbers or of text, under their headings as they are written."""

    headings: list[str]
    columns: Sequence[Column]

    @classmethod
    def of_text(cls, text: str, dim: int, keys: Collection[str] = ("x",)) -> Self:
        """The header is known by one of the columns `keys`. Without x, no positions are needed."""
        header, rows = header_and_rows(text, keys)
        if not rows:
            raise InputError("has no rows of numbers")
        if header:
            return cls(header, _as_columns(rows, len(header)))
        _, first_row = rows[0]
        return cls.without_header(_as_columns(rows, len(first_row)), dim if "x" in keys else 0)

    @classmethod
    def without_header(cls, columns: Sequence[Column], dim: int) -> Self:
        """The last column holds the values, and those before it up to three coordinates."""
        most_columns = 4 if dim else 1
        if not dim < len(columns) <= most_columns:
            wanted = ", ".join([*"xyz"[:dim], "value"])
            raise InputError(
                f"has {len(columns)} columns without names; a {dim}D mesh needs {wanted}"
            )
        if dim > 1 and len(columns[0]) > 3 and _counts_up(columns[0]):
            raise InputError(
                "its first column is a running number. Add a header, with x, y and a reading"
            )
        return cls([*"xyz"[: len(columns) - 1], "value"], columns)

    @property
    def names(self) -> list[str]:
        """The headings without case, quotes and units."""
        return [column_name(heading) for heading in self.headings]

    def samples(self, dim: int, column: str | None = None) -> Samples:
        """The values are `column`, which is `value` or the only other one by default.

        Rows with NaN are left out, since programs write that for points outside their model.
        """
        axes = self.axes(dim)
        index = self.index(column or self.default_column())
        is_nan = np.isnan(_floats(self.columns[index]))
        if (~is_nan).sum() <= dim:  # too few would be left to interpolate, so `numbers` refuses
            is_nan[:] = False
        found = self._without(is_nan).numbers([*axes, index])
        return Samples(self.positions(found[:, :-1], dim), found[:, -1], int(is_nan.sum()))

    def is_material(self, column: str | None = None) -> bool:
        """Whether it gives a coefficient by the state, and not by position."""
        if {"state", "x", "value"} <= set(self.names) and column is None:
            raise InputError(
                "has both x and state. A material's table must have no x. For samples by position, "
                'write column = "value"'
            )
        return "state" in self.names and "x" not in self.names

    def material(self, column: str | None = None) -> dict[str, NDArray]:
        """The states and the values. A row without a value is left out, as another column's."""
        others = [name for name in self.names if name not in ("", "state")]
        is_only_other = len(others) == 1 and self.names[0] == "state"
        index = self.index(column or (others[0] if is_only_other else "value"))
        rows = self.numbers([self.index("state"), index], may_lack=[index])
        states, values = rows[~np.isnan(rows[:, 1])].T
        return {"state": states, "value": values}

    def valid(self) -> Self:
        """Without the rows for which ParaView's resampling has found no value, and written 0."""
        if _MASK not in self.names:
            return self
        is_outside = _floats(self.columns[self.names.index(_MASK)]) == 0
        if is_outside.all():
            raise InputError("has no samples: vtkValidPointMask is 0 in all its rows")
        return self._without(is_outside)

    def only(self, places: Sequence[int]) -> "Table":
        """With these columns."""
        return Table(
            [self.headings[each] for each in places], [self.columns[each] for each in places]
        )

    def _without(self, is_dropped: NDArray) -> Self:
        if not is_dropped.any():
            return self
        if any(len(column) != len(is_dropped) for column in self.columns):
            raise InputError("its columns differ in length")
        is_kept = ~is_dropped
        columns = [
            column[is_kept] if isinstance(column, np.ndarray) else list(compress(column, is_kept))
            for column in self.columns
        ]
        return type(self)(self.headings, columns)

    def axes(self, dim: int) -> list[int]:
        """The columns of the coordinates. The table may have more of them than the mesh."""
        if missing := [axis for axis in "xyz"[:dim] if axis not in self.names]:
            raise InputError(
                f"has no column '{missing[0]}' {self.listing}, which a {dim}D mesh needs"
            )
        return [self.index(axis) for axis in "xyz" if axis in self.names]

    def positions(self, coordinates: NDArray, dim: int) -> NDArray:
        """The numbers of `axes`, without those that the mesh lacks."""
        extents = np.ptp(coordinates, axis=0)
        for axis in range(dim, len(extents)):
            if extents[axis] > _CONSTANT * extents.max():
                name = self.names[self.axes(dim)[axis]]
                raise InputError(f"its {name} varies, but the mesh is {dim}D")
        return coordinates[:, :dim]

    def index(self, column: str) -> int:
        """The one column of this name, which may be given with its unit or without."""
        name = column_name(column)
        found = self._matches(column)
        if not found:
            others = [other for other in self.names if other not in ("", *"xyz")]
            hint = suggestion(name, others) or ' Name the one to use with column = "...".'
            raise InputError(f"has no column '{name}' {self.listing}.{hint}")
        if len(found) > 1:
            raise InputError(f"has two columns '{name}'")
        return found[0]

    def _matches(self, column: str) -> list[int]:
        """The columns with this very heading, or else this name, or else this number as a name."""
        headings = [heading.strip(' "%#') for heading in self.headings]
        found = _places(column, headings) or _places(column_name(column), self.names)
        number = _float(column)
        if not found and np.isfinite(number):  # 632.8 is also 632.80
            return _places(number, [_float(name) for name in self.names])
        return found

    def numbers(self, indices: list[int], may_lack: Collection[int] = ()) -> NDArray:
        """Some columns, side by side. In those that `may_lack` entries, an empty cell is NaN."""
        if len({len(self.columns[index]) for index in indices}) > 1:
            raise InputError("its columns differ in length")
        found = self._read(indices, may_lack)
        is_lacking = np.isnan(found) & np.isin(indices, list(may_lack))
        is_broken = ~np.isfinite(found) & ~is_lacking
        if num_broken := int(is_broken.any(axis=1).sum()):
            raise InputError(f"{num_broken} samples are NaN or infinite")
        if len(found) == 0:
            raise InputError("has no samples")
        return found

    def _read(self, indices: list[int], may_lack: Collection[int]) -> NDArray:
        """Columns of text are read together, since one may tell the decimal mark of another."""
        found = np.full((len(self.columns[indices[0]]), len(indices)), np.nan)
        names = []
        texts = []
        destinations = []
        for place, index in enumerate(indices):
            column = self.columns[index]
            if isinstance(column, np.ndarray):
                found[:, place] = column
                continue
            is_there = [index not in may_lack or cell.lower() not in _MISSING for _, cell in column]
            names.append(self.names[index])
            texts.append(list(compress(column, is_there)))
            destinations.append((is_there, place))
        for (rows, place), values in zip(destinations, read_columns(names, texts), strict=True):
            found[rows, place] = values
        return found

    def counter(self) -> int | None:
        """The column that numbers the rows: one that is called so, or counts up before x."""
        names = self.names
        for index, name in enumerate(names):
            is_before_x = "x" in names[index + 1 :] and name not in ("value", *"xyz")
            if _COUNTERS.fullmatch(name):
                if _are_distinct_integers(self.columns[index]):
                    return index
            elif is_before_x and _counts_up(self.columns[index]):
                return index
        return None

    def default_column(self) -> str:
        """The only column that can hold the readings, or else `value`."""
        names = self.names
        counter = self.counter()
        others = [
            name
            for index, name in enumerate(names)
            if name not in ("", *"xyz") and index != counter and not _BOOKKEEPING.fullmatch(name)
        ]
        if not others and counter is not None:
            raise InputError(
                f"has positions and a running number ({names[counter]}), but no readings"
            )
        return others[0] if len(others) == 1 else "value"

    @property
    def listing(self) -> str:
        return f"(it has: {', '.join(name for name in self.names[:_MOST_LISTED] if name)})"


def _as_columns(rows: list[Row], width: int) -> list[Cells]:
    """A short row is filled up with empty cells."""
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} cells for {width} columns. "
                "Decimal commas need semicolons or tabs between the columns"
            )
    return [
        [(line, cells[index] if index < len(cells) else "") for line, cells in rows]
        for index in range(width)
    ]


def _places[T](wanted: T, items: list[T]) -> list[int]:
    return [place for place, item in enumerate(items) if item == wanted]


def _counts_up(column: Column) -> bool:
    """Whether it starts with 0, 1, 2 or with 1, 2, 3, and goes on so."""
    values = _plain_numbers(column)
    if values is None or len(values) < 3:
        return False
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _are_distinct_integers(column: Column) -> bool:
    values = _plain_numbers(column)
    if values is None:
        return False
    return bool(np.all(values % 1 == 0)) and len(np.unique(values)) == len(values)


def _plain_numbers(column: Column) -> NDArray | None:
    """Its values, if all are numbers in Python's own spelling."""
    if isinstance(column, np.ndarray):
        return column
    try:
        return np.array([cell for _, cell in column], float)
    except ValueError:
        return None


def _floats(column: Column) -> NDArray:
    """A quick reading, which is enough to find the cells that are zero or NaN."""
    if isinstance(column, np.ndarray):
        return column
    return np.array([_float(cell) for _, cell in column])


def _float(cell: str) -> float:
    """Infinite for a cell that Python does not read as a number."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.inf
