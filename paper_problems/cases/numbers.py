"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
#: The signs that mark decimals or thousands.
_MARKS = ".,"
_OTHER = {".": ",", ",": "."}
#: A whole number with this mark between its thousands.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in _MARKS}

#: A column's cells, each with the number of its line.
type Cells = list[tuple[int, str]]


def read_columns(names: Sequence[str], columns: Sequence[Cells]) -> list[NDArray]:
    """Each column has one decimal mark. Where its own cells do not tell which, the others do."""
    tidied = [[(line, _tidied(cell)) for line, cell in cells] for cells in columns]
    marks = [_decimal_marks(cells) for cells in tidied]
    marks_in_file = set().union(*marks)
    return [
        _numbers(name, cells, own_marks, marks_in_file)
        for name, cells, own_marks in zip(names, tidied, marks, strict=True)
    ]


def _tidied(cell: str) -> str:
    """Without the signs that group digits and cannot be decimal marks."""
    cell = cell.strip("'\"= ").lower().replace("−", "-").replace("–", "-")
    cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", cell)  # Fortran's exponent


def is_numeric(cell: str) -> bool:
    return any(_plain(_tidied(cell), mark) for mark in _MARKS)


def _plain(cell: str, mark: str) -> str | None:
    """The number in Python's spelling, if it is one with this decimal mark."""
    whole, point, fraction = cell.partition(mark)
    if _OTHER[mark] in whole:
        if not _GROUPED[_OTHER[mark]].fullmatch(whole):
            return None
        whole = whole.replace(_OTHER[mark], "")
    plain = f"{whole}.{fraction}" if point else whole
    return plain if _NUMBER.fullmatch(plain) else None


def _decimal_marks(cells: Cells) -> set[str]:
    """The marks that some cell cannot be read without. 1,234 can be read with both."""
    return {mark for mark in _MARKS if any(_needs(cell, mark) for _, cell in cells)}


def _needs(cell: str, mark: str) -> bool:
    if mark not in cell:
        return False
    return _plain(cell, mark) is not None and _plain(cell, _OTHER[mark]) is None


def _numbers(name: str, cells: Cells, own_marks: set[str], marks_in_file: set[str]) -> NDArray:
    candidates = own_marks or marks_in_file
    mark = "," if candidates == {","} else "."
    numbers = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells):
        where = f"line {line}, column {name}"
        plain = _plain(cell, mark)
        if plain is None:
            raise InputError(f"{where}: {_fault(cell)}")
        if not own_marks and _OTHER[mark] in cell:
            raise InputError(
                f"{where}: in {cell!r}, '{_OTHER[mark]}' may mark decimals or thousands. "
                "Save the file with decimal points, and no marks between thousands"
            )
        numbers[index] = float(plain)
    return numbers


def _fault(cell: str) -> str:
    """Why a cell cannot be read with its column's decimal mark."""
    if not cell:
        return "is empty"
    if is_numeric(cell):
        return f"{cell[:30]!r} has another decimal mark than the others"
    return f"{cell[:30]!r} is not a number"
