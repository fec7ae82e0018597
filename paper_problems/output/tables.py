"""Tables for a spreadsheet."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

#: Each column's heading and its entries.
type Columns = list[tuple[str, Sequence[Any]]]


def write_table(path: Path, table: Columns) -> None:
    """As CSV. NaN leaves its cell empty."""
    headings, columns = zip(*table, strict=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        writer.writerows(map(_cell, row) for row in zip(*columns, strict=True))


def _cell(entry: Any) -> str:
    if isinstance(entry, str):
        return entry
    return "" if math.isnan(entry) else f"{entry:.12g}"
