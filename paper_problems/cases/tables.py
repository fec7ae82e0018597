"""Tables of positions and values, and which of their columns is which."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.numbers import Cells, read_columns
from paper_problems.cases.text_tables import column_name, header_and_rows
from paper_problems.errors import InputError, suggestion

_COUNTERS = re.compile(
    r"(n|i|no\.?|nr\.?|num|number|idx|index|row|(\w+[ _])?id|detector|sensor|node|point|channel)"
)
#: What ParaView adds to a user's arrays.
_BOOKKEEPING = re.compile(r"vtk.*|points_magnitude|arc_length|block name")
_MASK = "vtkvalidpointmask"
_MISSING = ("", "nan", "na", "n/a", "#n/a", "-")


@dataclass(frozen=True)
class Samples:
    points: NDArray  # sample, axis
    values: NDArray  # sample, and perhaps column
    left_out: int = 0  # how many more the file has, whose value is NaN
    #: Of a field file: its values at points, which are NaN outside its cells.
    in_cells: Callable[[NDArray], NDArray] | None = None


@dataclass(frozen=True)
class Table:
    """Columns of numbers or of text, under their headings as they are written."""

    headings: list[str]
    columns: Sequence[NDArray | Cells]

    @classmethod
    def of_text(cls, text: str, dim: int, keys: Collection[str] = ("x",)) -> Self:
        header, rows = header_and_rows(text, keys)
        if not rows:
            raise InputError("has no rows of numbers")
        width = len(header or rows[0][1])
        for number, cells in rows:
            if len(cells) > width:
                raise InputError(
                    f"line {number} has {len(cells)} cells for {width} columns. "
                    "Decimal commas need semicolons or tabs between the columns"
                )
        columns = [[(n, "".join(cells[i : i + 1])) for n, cells in rows] for i in range(width)]
        return (
            cls(header, columns)
            if header
            else cls.without_header(columns, dim if "x" in keys else 0)
        )

    @classmethod
    def without_header(cls, columns: Sequence[NDArray | Cells], dim: int) -> Self:
        if not dim < len(columns) <= (4 if dim else 1):
            wanted = ", ".join([*"xyz"[:dim], "value"])
            raise InputError(
                f"has {len(columns)} columns without names; a {dim}D mesh needs {wanted}"
            )
        table = cls([*"xyz"[: len(columns) - 1], "value"], columns)
        if dim > 1 and len(columns[0]) > 3 and table._counts_up(0):
            raise InputError(
                "its first column is a running number. Add a header, with x, y and a reading"
            )
        return table

    @property
    def names(self) -> list[str]:
        return list(map(column_name, self.headings))

    def samples(self, dim: int, column: str | None = None) -> Samples:
        """The values are `column`, which is `value` or the only other one by default.

        Those that are NaN are left out: so programs mark the points of a grid outside their model.
        """
        axes = self.axes(dim)
        index = self.index(column or self.default_column())
        is_nan = self._holds(index, np.nan)
        if (~is_nan).sum() <= dim:  # too few would be left to interpolate, so `numbers` refuses
            is_nan[:] = False
        found = self._without(is_nan).numbers([*axes, index])
        return Samples(self.positions(found[:, :-1], dim), found[:, -1], int(is_nan.sum()))

    def valid(self) -> Self:
        """Without the rows for which ParaView's resampling has found no value, and written 0."""
        if _MASK not in self.names:
            return self
        is_outside = self._holds(self.names.index(_MASK), 0)
        if is_outside.all():
            raise InputError("has no samples: vtkValidPointMask is 0 in all its rows")
        return self._without(is_outside)

    def _holds(self, index: int, value: float) -> NDArray:
        """Whether each cell of a column is this number, which may be NaN."""
        column = self.columns[index]
        if not isinstance(column, np.ndarray):
            column = np.array([_float(cell) for _, cell in column])
        return np.isnan(column) if np.isnan(value) else column == value

    def _without(self, is_dropped: NDArray) -> Self:
        if not is_dropped.any():
            return self
        if any(len(column) != len(is_dropped) for column in self.columns):
            raise InputError("its columns differ in length")
        columns = [
            c[~is_dropped] if isinstance(c, np.ndarray) else list(compress(c, ~is_dropped))
            for c in self.columns
        ]
        return type(self)(self.headings, columns)

    def axes(self, dim: int) -> list[int]:
        if missing := [axis for axis in "xyz"[:dim] if axis not in self.names]:
            raise InputError(
                f"has no column '{missing[0]}' {self._listing}, which a {dim}D mesh needs"
            )
        return [self.index(axis) for axis in "xyz" if axis in self.names]

    def positions(self, coordinates: NDArray, dim: int) -> NDArray:
        """The numbers of `axes`, without those that the mesh lacks."""
        extents = np.ptp(coordinates, axis=0)
        for axis in range(dim, len(extents)):
            if extents[axis] > 1e-6 * extents.max():
                raise InputError(
                    f"its {self.names[self.axes(dim)[axis]]} varies, but the mesh is {dim}D"
                )
        return coordinates[:, :dim]

    def index(self, column: str) -> int:
        """A heading may be given with its unit, or without."""
        exact = [n for n, heading in enumerate(self.headings) if heading.strip(' "%#') == column]
        found = exact or [n for n, name in enumerate(self.names) if name == column_name(column)]
        if not found and np.isfinite(number := _float(column)):  # 632.8 is also 632.80
            found = [n for n, name in enumerate(self.names) if _float(name) == number]
        if not found:
            others = [name for name in self.names if name not in ("", *"xyz")]
            hint = (
                suggestion(column_name(column), others)
                or ' Name the one to use with column = "...".'
            )
            raise InputError(f"has no column '{column_name(column)}' {self._listing}.{hint}")
        if len(found) > 1:
            raise InputError(f"has two columns '{column_name(column)}'")
        return found[0]

    def numbers(self, indices: list[int], may_lack: Collection[int] = ()) -> NDArray:
        """Some columns, side by side. In those that `may_lack` entries, an empty cell is NaN."""
        if len({len(self.columns[index]) for index in indices}) > 1:
            raise InputError("its columns differ in length")
        found, texts, is_there = (
            np.full((len(self.columns[indices[0]]), len(indices)), np.nan),
            {},
            {},
        )
        for place, index in enumerate(indices):
            column = self.columns[index]
            if isinstance(column, np.ndarray):
                found[:, place] = column
            else:
                is_there[place] = [
                    index not in may_lack or cell.lower() not in _MISSING for _, cell in column
                ]
                texts[self.names[index] + " " * place] = [
                    c for c, kept in zip(column, is_there[place], strict=True) if kept
                ]
        for (place, rows), values in zip(
            is_there.items(), read_columns(texts).values(), strict=True
        ):
            found[rows, place] = values
        is_lacking = np.isnan(found) & np.isin(indices, list(may_lack))
        if broken := int((~np.isfinite(found) & ~is_lacking).any(axis=1).sum()):
            raise InputError(f"{broken} samples are NaN or infinite")
        if len(found) == 0:
            raise InputError("has no samples")
        return found

    def counter(self) -> int | None:
        """The column that numbers the rows: one that is called so, or counts up before x."""
        for index, name in enumerate(self.names):
            is_first = "x" in self.names[index + 1 :] and name not in ("value", *"xyz")
            if (is_first or _COUNTERS.fullmatch(name)) and self._counts_up(
                index, is_first and not _COUNTERS.fullmatch(name)
            ):
                return index
        return None

    def default_column(self) -> str:
        names, counter = self.names, self.counter()
        others = [
            n
            for i, n in enumerate(names)
            if n not in ("", *"xyz") and i != counter and not _BOOKKEEPING.fullmatch(n)
        ]
        if not others and counter is not None:
            raise InputError(
                f"has positions and a running number ({names[counter]}), but no readings"
            )
        return others[0] if len(others) == 1 else "value"

    def _counts_up(self, index: int, by_one: bool = True) -> bool:
        column = self.columns[index]
        try:
            values = (
                column
                if isinstance(column, np.ndarray)
                else np.array([cell for _, cell in column], float)
            )
        except ValueError:
            return False
        if not by_one:
            return bool(np.all(values % 1 == 0)) and len(np.unique(values)) == len(values)
        return len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))

    @property
    def _listing(self) -> str:
        return f"(it has: {', '.join(filter(None, self.names[:12]))})"


def _float(cell: str) -> float:
    """Infinite for a cell that Python does not read as a number."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.inf


def parse_table(text: str, dim: int, column: str | None = None) -> Samples:
    """The columns x, y, z and a value, from text."""
    return Table.of_text(text, dim).valid().samples(dim, column)
