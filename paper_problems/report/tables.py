"""A study's entries laid out as grids, and exported to CSV and LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import batched, groupby

from paper_problems.output.wording import number
from paper_problems.report.verdicts import Entry

#: How many columns of single numbers fit across a page.
_MOST_NUMBERS = 10
#: How many pairs of a computed and a printed number do, in a table that has to be split.
_MOST_PAIRS = 6
_CSV_COLUMNS = (
    "row",
    "column",
    "computed",
    "published",
    "tolerance",
    "verdict",
    "reason",
    "reading",
)
_LATEX_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        "^": r"\^{}",
        "~": r"\~{}",
        "\\": r"\textbackslash{}",
        "ε": r"$\varepsilon$",
        "δ": r"$\delta$",
        "Δ": r"$\Delta$",
        "α": r"$\alpha$",
    }
)


@dataclass
class Grid:
    """Entries by row and column. `columns` tells whether the paper prints a value in each."""

    columns: dict[str, bool] = field(default_factory=dict)
    rows: dict[str, dict[str, Entry]] = field(default_factory=dict)


def grids(entries: Sequence[Entry]) -> list[Grid]:
    """A row that shares no column with those above it starts a new grid. Wide ones are split."""
    found: list[Grid] = []
    for row, group in groupby(entries, lambda entry: entry["row"]):
        cells = {entry["column"]: entry for entry in group}
        if not found or found[-1].columns.keys().isdisjoint(cells):
            found.append(Grid())
        grid = found[-1]
        grid.rows[row] = cells
        for column, entry in cells.items():
            grid.columns[column] = grid.columns.get(column, False) or entry["published"] is not None
    return [part for grid in found for part in _fitted(grid)]


def _fitted(grid: Grid) -> list[Grid]:
    """The table in parts that fit on a page, so that no verdict lies beyond its edge."""
    printed = [column for column, is_printed in grid.columns.items() if is_printed]
    others = [column for column in grid.columns if column not in printed]
    if 2 * len(printed) + len(others) <= _MOST_NUMBERS:
        return [grid]
    parts = []
    for columns in (*_even_parts(printed, _MOST_PAIRS), *_even_parts(others, _MOST_NUMBERS)):
        rows = {row: cells for row, cells in grid.rows.items() if cells.keys() & columns}
        parts.append(Grid({column: grid.columns[column] for column in columns}, rows))
    return parts


def _even_parts(columns: list[str], most: int) -> list[tuple[str, ...]]:
    """The fewest parts of at most `most` columns, all about equally wide."""
    if not columns:
        return []
    count = math.ceil(len(columns) / most)
    width = math.ceil(len(columns) / count)
    return list(batched(columns, width))


def as_csv(entries: Sequence[Entry]) -> str:
    """A line for each entry, with all digits."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(entries)
    return text.getvalue()


def as_latex(entries: Sequence[Entry]) -> str:
    """Plain `tabular`s, which need no package."""
    return "\n".join(_tabular(grid) for grid in grids(entries))


def _tabular(grid: Grid) -> str:
    headings = [""]
    for column, is_printed in grid.columns.items():
        headings.append(column)
        if is_printed:
            headings.append("printed")
    alignment = "l" + "r" * (len(headings) - 1)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", _latex_row(headings), r"\hline"]
    for row, entries in grid.rows.items():
        cells = [row]
        for column, is_printed in grid.columns.items():
            entry = entries.get(column, {})
            cells.append(number(entry.get("computed")))
            if is_printed:
                cells.append(number(entry.get("published")))
        lines.append(_latex_row(cells))
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cell.translate(_LATEX_ESCAPES) for cell in cells) + r" \\"
