"""Numbers as people and spreadsheets write them."""

import re

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}

#: A column's cells, each with the number of its line.
type Cells = list[tuple[int, str]]


def read_columns(columns: dict[str, Cells]) -> dict[str, NDArray]:
    """Each column has one decimal mark. Where its own cells do not tell which, the others do."""
    columns = {
        name: [(line, _tidied(cell)) for line, cell in cells] for name, cells in columns.items()
    }
    marks = {name: _decimal_marks(cells) for name, cells in columns.items()}
    in_file = set().union(*marks.values())
    return {name: _numbers(name, columns[name], marks[name], in_file) for name in columns}


def _tidied(cell: str) -> str:
    """Without the signs that group digits and cannot be decimal marks."""
    cell = cell.strip("'\"= ").lower().replace("−", "-").replace("–", "-")
    cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", cell)  # Fortran's exponent


def is_numeric(cell: str) -> bool:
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


def _decimal_marks(cells: Cells) -> set[str]:
    """The marks that some cell cannot be read without. 1,234 can be read with both."""
    return {
        mark
        for mark in ".,"
        if any(mark in c and _plain(c, mark) and not _plain(c, _OTHER[mark]) for _, c in cells)
    }


def _numbers(name: str, cells: Cells, marks: set[str], in_file: set[str]) -> NDArray:
    mark = min(marks or in_file or {"."}, key=".,".index)
    numbers = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells):
        where = f"line {line}, column {name.strip()}"
        if (plain := _plain(cell, mark)) is None:
            cause = (
                "has another decimal mark than the others"
                if is_numeric(cell)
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
