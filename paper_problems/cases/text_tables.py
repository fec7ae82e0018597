"""Find the header and the rows of a table, in text as people and programs save it."""

import csv
import re
from collections.abc import Collection, Iterator

from paper_problems.cases.numbers import is_numeric
from paper_problems.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")
#: How far down the header may stand.
_TITLE_LINES = 100

#: A line's number and its cells.
type Row = tuple[int, list[str]]


def column_name(cell: str) -> str:
    """Without case, quotes, a comment sign or a unit in brackets. ParaView's Points:0 is x."""
    name = re.sub(r"\s*[(\[].*[)\]]$", "", cell.strip(" \t#%'\"*:")).casefold()
    return "xyz"[int(name[-1])] if re.fullmatch(r"(points|coordinates)[:_][012]", name) else name


def header_and_rows(
    text: str, keys: Collection[str] = ("x",)
) -> tuple[list[str] | None, list[Row]]:
    """The header is the last line with one of the columns `keys` above the first numbers."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    found, least = None, 2 if "x" in keys else 1
    for position, (_, line) in enumerate(lines[:_TITLE_LINES]):
        splits = [(d, _split(line.lstrip("#% ") if d == " " else line, d)) for d in _DELIMITERS]
        for delimiter, cells in [s for s in splits if len(s[1]) > 1] or splits[:1] * (least == 1):
            if {*map(column_name, cells)} & {*keys} and not (found and all(map(is_numeric, cells))):
                found = position, delimiter, cells
                break
            if _is_comment(line):
                continue
            if found and delimiter == found[1] and sum(map(is_numeric, cells)) >= least:
                return _below(lines, *found)
            if not found and all(map(is_numeric, cells)):
                _refuse_unknown_header(lines[:position], delimiter, len(cells), keys)
                return None, list(_rows(lines[position:], delimiter, None))
    if found:
        return _below(lines, *found)
    raise InputError("has neither a header with x, y, z and value nor rows of numbers")


def _below(
    lines: list[tuple[int, str]], position: int, delimiter: str, header: list[str]
) -> tuple[list[str], list[Row]]:
    (number, line), rows = lines[position], list(_rows(lines[position + 1 :], delimiter, header))
    width = max((len(cells) for _, cells in rows), default=len(header))
    if len(header) > width and (delimiter == " " or _is_comment(line)):
        # Names such as "T (K) @ t=0, p=1" hold the delimiter. Any other guess would shift columns.
        text, joiner = line.lstrip("#% ").strip(), "," if delimiter == "," else r"\s+"
        rejoined = re.split(rf"(?<![@:,]){joiner}(?![\s(\[@]|[^\s,]*=)(?![^(]*\))", text)
        fitting = [names for names in (re.split(r"\s{2,}", text), rejoined) if len(names) == width]
        if not fitting:
            raise InputError(
                f"line {number} names {len(header)} columns for {width}; put the names in quotes"
            )
        header = fitting[0]
    return header, rows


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


def _refuse_unknown_header(
    above: list[tuple[int, str]], delimiter: str, width: int, keys: Collection[str]
) -> None:
    """Columns with other names may stand in another order."""
    if above and not _is_comment(above[-1][1]) and len(_split(above[-1][1], delimiter)) == width:
        number, line = above[-1]
        wanted = "x, y, z and value" if "x" in keys else ", ".join(keys)
        raise InputError(f"line {number}: name the columns {wanted}, not {line[:60]!r}")


def _rows(lines: list[tuple[int, str]], delimiter: str, header: list[str] | None) -> Iterator[Row]:
    for position, (number, line) in enumerate(lines):
        if _is_comment(line):
            continue
        cells = _split(line, delimiter)
        is_units = position == 0 and not any(map(is_numeric, cells))
        is_header_again = (
            header
            and cells[0][:1].isalpha()
            and list(map(column_name, cells)) == list(map(column_name, header))
        )
        if not (is_units or is_header_again):
            yield number, cells


def _is_comment(line: str) -> bool:
    """A spreadsheet's #DIV/0! or #N/A in the first cell is none."""
    return line.lstrip()[0] in "#%" and not re.match(r" *#([\w/]+[!?]|N/?[AV]|#+)[,;|\t]", line)
