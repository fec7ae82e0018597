"""Excel workbooks, as the text that a table's reader takes."""

import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from paper_problems.cases.tables import Table
from paper_problems.errors import InputError

#: For a workbook or a NumPy archive, once it is unpacked.
MAX_UNPACKED_MEGABYTES = 1000
_MAX_CELLS = 20_000_000


def require_small_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > MAX_UNPACKED_MEGABYTES * 10**6:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB")


def read_workbook(path: Path, dim: int, sheet: str | None, keys: Collection[str]) -> Table:
    """The named sheet, or the only one that holds a table. Messages call its rows lines."""
    import openpyxl

    require_small_archive(path)
    # openpyxl warns of styles that it does not know, which do not matter here.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        texts = {page.title: _text(page) for page in book.worksheets if sheet in (None, page.title)}
    if not texts:
        raise InputError(f"has no sheet '{sheet}' (it has: {', '.join(book.sheetnames)})")
    found = {}
    failures = []
    for title, text in texts.items():
        try:
            found[title] = Table.of_text(text, dim, keys)
        except InputError as error:
            failures.append(f"sheet '{title}': {error}")
    if len(found) > 1:
        raise InputError(
            f'has tables on the sheets {", ".join(found)}. Name one with sheet = "..."'
        )
    if not found:
        raise InputError(failures[0])
    (table,) = found.values()
    return table


def _text(sheet: Any) -> str:
    """The sheet's rows with tabs between the cells, and without the empty columns on the left."""
    sheet.reset_dimensions()  # some programs write a wrong size
    rows = []
    num_cells = 0
    for row in sheet.iter_rows(values_only=True):
        num_cells += len(row) + 1  # empty rows must count too
        if num_cells > _MAX_CELLS:
            raise InputError(f"a sheet has more than the limit of {_MAX_CELLS:,} cells")
        rows.append([_cell(value) for value in row])
    margin = min((_first_filled(row) for row in rows if any(row)), default=0)
    return "\n".join("\t".join(row[margin:]) for row in rows)


def _first_filled(row: list[str]) -> int:
    return next(index for index, cell in enumerate(row) if cell)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        # With a further zero, the decimal point cannot be taken for a mark of thousands.
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return "" if value is None else " ".join(str(value).split())
