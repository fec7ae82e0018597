"""A study's entries laid out as grids, and exported to CSV and LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import batched, groupby

from paper_problems.output.wording import number
from paper_problems.report.verdicts import Entry

#: What fits across a page: columns of single numbers, or of computed and printed pairs.
_MOST_NUMBERS, _MOST_PAIRS = 10, 6
_KEYS = ("row", "column", "computed", "published", "tolerance", "verdict", "reason", "reading")
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "^": r"\^{}",
    "~": r"\~{}",
    "\\": r"\textbackslash{}",
}
_LATEX |= {"ε": r"$\varepsilon$", "δ": r"$\delta$", "Δ": r"$\Delta$", "α": r"$\alpha$"}


@dataclass
class Grid:
    """`columns` tells for each whether the paper prints a value in it."""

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
    count = math.ceil(len(columns) / most)
    return list(batched(columns, math.ceil(len(columns) / count))) if columns else []


def as_csv(entries: Sequence[Entry]) -> str:
    """A line for each entry, with all digits."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _KEYS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(entries)
    return text.getvalue()


def as_latex(entries: Sequence[Entry]) -> str:
    """Plain `tabular`s, which need no package."""
    lines = []
    for grid in grids(entries):
        keys = [
            (column, key)
            for column, is_printed in grid.columns.items()
            for key in ("computed", "published")[: 1 + is_printed]
        ]
        rows = [["", *(column if key == "computed" else "printed" for column, key in keys)]]
        for row, cells in grid.rows.items():
            rows.append([row, *(number(cells.get(column, {}).get(key)) for column, key in keys)])
        head, *body = (" & ".join(_escaped(c) for c in row) + r" \\" for row in rows)
        lines += [
            rf"\begin{{tabular}}{{l{'r' * len(keys)}}}",
            head,
            r"\hline",
            *body,
            r"\end{tabular}",
            "",
        ]
    return "\n".join(lines)


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)
