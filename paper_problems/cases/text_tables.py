"""Find the header and the rows of a table, in text as people and programs save it."""

import csv
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from paper_problems.cases.clock_times import is_clock_time
from paper_problems.cases.numbers import is_numeric
from paper_problems.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")
#: A line without content, such as a spreadsheet's empty row or a page break.
_BLANK = re.compile(r'[\s,;|"]*')
#: How far down the header may stand.
_TITLE_LINES = 100
#: What follows a delimiter that is part of a name, as in "T (K) @ t=0, p=1": a unit, an @ or a
#: parameter, or the rest of a bracket.
_NAME_GOES_ON = r"[\s(\[@]|[^\s,]*=|[^(]*\)"
#: A first cell such as #DIV/0!, #N/A or ####, which a spreadsheet writes for an error.
_SPREADSHEET_ERROR = re.compile(r" *#([\w/]+[!?]|N/?[AV]|#+)[,;|\t]")

#: A line's number and its text.
type Line = tuple[int, str]
#: A line's number and its cells.
type Row = tuple[int, list[str]]


class _Header(NamedTuple):
    position: int  # among the lines that are not blank
    delimiter: str
    cells: list[str]


def column_name(cell: str) -> str:
    """Without case, quotes, a comment sign or a unit in brackets. ParaView's Points:0 is x."""
    bare = cell.strip(" \t#%'\"*:")
    name = re.sub(r"\s*[(\[].*[)\]]$", "", bare).casefold()
    if coordinate := re.fullmatch(r"(points|coordinates)[:_]([012])", name):
        return "xyz"[int(coordinate[2])]
    return name


def header_and_rows(
    text: str, keys: Collection[str] = ("x",)
) -> tuple[list[str] | None, list[Row]]:
    """The header is the last line with one of the columns `keys` above the first numbers."""
    numbered = enumerate(text.split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not _BLANK.fullmatch(line)]
    fewest_columns = 2 if "x" in keys else 1
    header = None
    for position, (_, line) in enumerate(lines[:_TITLE_LINES]):
        for delimiter, cells in _possible_splits(line, fewest_columns):
            num_numbers = sum(map(is_numeric, cells))
            is_all_numbers = num_numbers == len(cells)
            has_key = any(column_name(cell) in keys for cell in cells)
            # A key may be a number, such as a wavelength. Below a header, that is a reading.
            if has_key and not (header and is_all_numbers):
                header = _Header(position, delimiter, cells)
                break
            if _is_comment(line):
                continue
            has_clock = "time" in keys and is_clock_time(cells[0] if cells else "")
            is_row = num_numbers >= fewest_columns or has_clock
            if header and delimiter == header.delimiter and is_row:
                return _table_below(header, lines)
            if not header and is_all_numbers:
                _refuse_unknown_header(lines[:position], delimiter, len(cells), keys)
                return None, list(_rows(lines[position:], delimiter, None))
    if header:
        return _table_below(header, lines)
    in_time = ", or with t or time," if "time" in keys else ""
    raise InputError(f"has neither a header with x, y, z and value{in_time} nor rows of numbers")


def _possible_splits(line: str, fewest_columns: int) -> list[tuple[str, list[str]]]:
    """Each delimiter that splits the line, with the cells that it gives."""
    splits = []
    for delimiter in _DELIMITERS:
        # Between spaces, a comment sign would count as a cell.
        text = line.lstrip("#% ") if delimiter == " " else line
        splits.append((delimiter, _split(text, delimiter)))
    proper = [(delimiter, cells) for delimiter, cells in splits if len(cells) > 1]
    is_only_x = column_name(line) == "x" and not _is_comment(line)
    if not proper and (fewest_columns == 1 or is_only_x):
        return splits[:1]
    return proper


def _table_below(header: _Header, lines: list[Line]) -> tuple[list[str], list[Row]]:
    """The headings and the rows."""
    number, line = lines[header.position]
    rows = list(_rows(lines[header.position + 1 :], header.delimiter, header.cells))
    width = max((len(cells) for _, cells in rows), default=len(header.cells))
    may_have_split_names = header.delimiter == " " or _is_comment(line)
    if len(header.cells) <= width or not may_have_split_names:
        return header.cells, rows
    for headings in _splits_between_names(line, header.delimiter):
        if len(headings) == width:
            return headings, rows
    # Any further guess might put values under the wrong names.
    raise InputError(
        f"line {number} names {len(header.cells)} columns for {width}; put the names in quotes"
    )


def _splits_between_names(line: str, delimiter: str) -> list[list[str]]:
    """Two ways to split a header whose names hold the delimiter.

    One is at wide gaps. The other is at each delimiter that does not seem to be inside a name.
    """
    text = line.lstrip("#% ").strip()
    separator = "," if delimiter == "," else r"\s+"
    between_names = rf"(?<![@:,]){separator}(?!{_NAME_GOES_ON})"
    return [re.split(r"\s{2,}", text), re.split(between_names, text)]


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"is no table: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _refuse_unknown_header(
    above: list[Line], delimiter: str, width: int, keys: Collection[str]
) -> None:
    """Refuse a header without any of the keys, since its columns may stand in any order."""
    if not above:
        return
    number, line = above[-1]
    if not _is_comment(line) and len(_split(line, delimiter)) == width:
        wanted = "x, y, z and value" if "x" in keys else ", ".join(keys)
        if "state" in keys:
            wanted += ", or for a material's table state and value"
        if "time" in keys:
            wanted += ", and the times t"
        raise InputError(f"line {number}: name the columns {wanted}, not {line[:60]!r}")


def _rows(lines: list[Line], delimiter: str, header: list[str] | None) -> Iterator[Row]:
    """The lines as cells, without comments, a first line of units, and repeats of the header."""
    for position, (number, line) in enumerate(lines):
        if _is_comment(line):
            continue
        cells = _split(line, delimiter)
        if position == 0 and not any(is_numeric(cell) or is_clock_time(cell) for cell in cells):
            continue
        if header and _repeats(cells, header):
            continue
        yield number, cells


def _repeats(cells: list[str], header: list[str]) -> bool:
    if not cells[0][:1].isalpha():  # most rows are settled here, which is faster
        return False
    return list(map(column_name, cells)) == list(map(column_name, header))


def _is_comment(line: str) -> bool:
    return line.lstrip()[0] in "#%" and not _SPREADSHEET_ERROR.match(line)
