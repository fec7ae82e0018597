"""Rows of coordinates and a value, from CSV files as people save them, or from NumPy's."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError, suggestion

_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
#: How far down the header may stand.
_TITLE_LINES = 100

#: A line's number and its cells.
type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Samples:
    points: NDArray  # sample, axis
    values: NDArray


def parse_table(text: str, dim: int, column: str | None = None) -> Samples:
    """The columns x, y, z and `column`, which is `value` or the only other one by default."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    header, rows = _header_and_rows(lines)
    if not rows:
        raise InputError("has no rows of numbers")
    names = header or _default_names(len(rows[0][1]), dim)
    for number, cells in rows:
        if len(cells) > len(names):
            raise InputError(
                f"line {number} has {len(cells)} cells for {len(names)} columns. "
                "Decimal commas need semicolons or tabs between the columns"
            )
    chosen = chosen_columns(names, dim, column)
    columns = {
        name: [(n, _tidied(cells[index]) if index < len(cells) else "") for n, cells in rows]
        for name, index in chosen.items()
    }
    marks = {name: _decimal_marks(cells) for name, cells in columns.items()}
    in_file = set().union(*marks.values())
    return samples_of({n: _numbers(n, columns[n], marks[n], in_file) for n in columns}, dim)


def samples_of_array(array: NDArray, dim: int) -> Samples:
    """A row for each sample, without names."""
    names = _default_names(array.shape[1], dim)
    return samples_of({n: array[:, i] for n, i in chosen_columns(names, dim, None).items()}, dim)


def samples_of(columns: dict[str, NDArray], dim: int) -> Samples:
    """From the columns that `chosen_columns` names, of which the value is the last."""
    if len({np.shape(values) for values in columns.values()}) > 1:
        raise InputError("its columns differ in length")
    table = np.column_stack([np.ravel(values) for values in columns.values()]).astype(float)
    if len(table) == 0:
        raise InputError("has no samples")
    if broken := int((~np.isfinite(table)).any(axis=1).sum()):
        raise InputError(f"{broken} samples are NaN or infinite")
    extents = np.ptp(table[:, :-1], axis=0)
    for axis in range(dim, len(extents)):
        if extents[axis] > 1e-6 * extents.max():
            raise InputError(f"its {list(columns)[axis]} varies, but the mesh is {dim}D")
    return Samples(table[:, :dim], table[:, -1])


def chosen_columns(names: list[str], dim: int, column: str | None) -> dict[str, int]:
    """The positions of the coordinates, and last that of the value."""
    listing = f"(it has: {', '.join(filter(None, names[:12]))})"
    axes = [axis for axis in "xyz" if axis in names]
    if missing := [axis for axis in "xyz"[:dim] if axis not in axes]:
        raise InputError(f"has no column '{missing[0]}' {listing}, which a {dim}D mesh needs")
    others = [name for name in names if name and name not in axes]
    value = column_name(column or (others[0] if len(others) == 1 else "value"))
    if value not in others:
        hint = suggestion(value, others) or ' Name the one to use with column = "...".'
        raise InputError(f"has no column '{value}' {listing}.{hint}")
    if twice := [name for name in (*axes, value) if names.count(name) > 1]:
        raise InputError(f"has two columns '{twice[0]}'")
    return {name: names.index(name) for name in (*axes, value)}


def column_name(cell: str) -> str:
    """Without case, quotes, a comment sign or a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell.strip(" \t#%'\"*:")).casefold()


def _default_names(count: int, dim: int) -> list[str]:
    if not dim < count <= 4:
        wanted = ", ".join([*"xyz"[:dim], "value"])
        raise InputError(f"has {count} columns without names; a {dim}D mesh needs {wanted}")
    return [*"xyz"[: count - 1], "value"]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"is no table: {error}") from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header_and_rows(lines: list[tuple[int, str]]) -> tuple[list[str] | None, list[Row]]:
    """The header is the last line with a column x above the first line of numbers."""
    found = None
    for position, (_, line) in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% ") if delimiter == " " else line, delimiter)
            names = list(map(column_name, cells))
            if len(cells) < 2:
                continue
            if "x" in names:
                found = position + 1, delimiter, names
                break
            if _is_comment(line):
                continue
            if found and delimiter == found[1] and sum(map(_is_numeric, cells)) >= 2:
                return found[2], list(_rows(lines[found[0] :], delimiter, found[2]))
            if not found and all(map(_is_numeric, cells)):
                _refuse_unknown_header(lines[:position], delimiter, len(cells))
                return None, list(_rows(lines[position:], delimiter, None))
    if found:
        return found[2], list(_rows(lines[found[0] :], found[1], found[2]))
    raise InputError("has neither a header with x, y, z and value nor rows of numbers")


def _refuse_unknown_header(above: list[tuple[int, str]], delimiter: str, width: int) -> None:
    """Columns with other names may stand in another order."""
    if above and not _is_comment(above[-1][1]) and len(_split(above[-1][1], delimiter)) == width:
        number, line = above[-1]
        raise InputError(f"line {number}: name the columns x, y, z and value, not {line[:60]!r}")


def _rows(lines: list[tuple[int, str]], delimiter: str, header: list[str] | None) -> Iterator[Row]:
    for position, (number, line) in enumerate(lines):
        if _is_comment(line):
            continue
        cells = _split(line, delimiter)
        is_units = position == 0 and not any(map(_is_numeric, cells))
        is_header_again = (
            header and cells[0][:1].isalpha() and list(map(column_name, cells)) == header
        )
        if not (is_units or is_header_again):
            yield number, cells


def _is_comment(line: str) -> bool:
    """A spreadsheet's #DIV/0! or #N/A in the first cell is none."""
    return line.lstrip()[0] in "#%" and not re.match(r" *#([\w/]+[!?]|N/?[AV]|#+)[,;|\t]", line)


def _tidied(cell: str) -> str:
    """Without the signs that group digits and cannot be decimal marks."""
    cell = cell.strip("'\"= ").lower().replace("−", "-").replace("–", "-")
    cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", cell)  # Fortran's exponent


def _is_numeric(cell: str) -> bool:
    return any(_plain(_tidied(cell), mark) for mark in ".,")


def _plain(cell: str, mark: str) -> str | None:
    """The number in Python's spelling, if it is one with this decimal mark."""
    whole, point, fraction = cell.partition(mark)
    if _OTHER[mark] in whole:
        if not _GROUPED[_OTHER[mark]].fullmatch(whole):
            return None
        whole = whole.replace(_OTHER[mark], "")
    plain = whole + "." * len(point) + fraction
    return plain if _NUMBER.fullmatch(plain) else None


def _decimal_marks(cells: list[tuple[int, str]]) -> set[str]:
    """The marks that some cell cannot be read without. 1,234 can be read with both."""
    return {
        mark
        for mark in ".,"
        if any(mark in c and _plain(c, mark) and not _plain(c, _OTHER[mark]) for _, c in cells)
    }


def _numbers(
    name: str, cells: list[tuple[int, str]], marks: set[str], in_file: set[str]
) -> NDArray:
    mark = min(marks or in_file or {"."}, key=".,".index)
    numbers = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells):
        where = f"line {line}, column {name}"
        if (plain := _plain(cell, mark)) is None:
            cause = (
                "has another decimal mark than the others"
                if _is_numeric(cell)
                else "is not a number"
            )
            raise InputError(f"{where}: {cell[:30]!r} {cause}" if cell else f"{where}: is empty")
        if not marks and _OTHER[mark] in cell:
            raise InputError(
                f"{where}: in {cell!r}, '{_OTHER[mark]}' may mark decimals or thousands. "
                "Save the file with decimal points, and no marks between thousands"
            )
        numbers[index] = float(plain)
    return numbers
