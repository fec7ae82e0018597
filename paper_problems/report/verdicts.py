"""Set computed numbers beside printed ones.

A paper's `published.toml` has a table for each study:

    [table-1]
    columns = ["error", "iterations"]
    rows."level 1" = [0.301923, 7]      # nan, or a short row, where nothing is printed

    [[table-1.checks]]                  # the first check that matches an entry decides
    columns = ["error"]                 # shell patterns; also `rows`; all if left out
    tolerance = 0.04                    # relative; or `absolute`
    reason = "..."                      # why the tolerance is wider than 1%
    cause = "..."                       # a known difference: `differs` instead of `failed`,
    deviation = [-0.15, -0.12]          # if computed / printed - 1 lies in this measured range;
                                        # or a table with a range for each column
    unexplained = true                  # the cause is a guess, or says that none is known
    reading = "..."                     # the erratum or inferred reading that the entry rests on

A study with `like = "other"` takes the other's checks after its own, and its printed values if
it has none.
"""

import math
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

#: A computed number beside the printed one, with its verdict, as results.json holds it.
type Entry = dict[str, Any]
#: A row and a column.
type Cell = tuple[str, str]

VERDICTS = ("reproduced", "consistent", "differs", "failed", "not-run")
#: A value that meets this tolerance is `reproduced`. One that meets a wider is `consistent`.
_REPRODUCED = 0.01


class Printed:
    """One study's printed values, and how closely they must be met."""

    def __init__(self, tables: Mapping[str, Any], study: str) -> None:
        table = tables.get(study, {})
        inherited = tables.get(table.get("like"), {})
        self.checks = [*table.get("checks", []), *inherited.get("checks", [])]
        self.values = _printed_values(table if "rows" in table else inherited)

    def judge(self, computed: Mapping[Cell, float]) -> list[Entry]:
        """An entry for each printed and each computed number, row by row."""
        cells = list({**self.values, **computed})
        rows = list(dict.fromkeys(row for row, _ in cells))
        cells.sort(key=lambda cell: rows.index(cell[0]))
        return [self._entry(cell, computed.get(cell)) for cell in cells]

    def has_judged(self, entries: Iterable[Entry]) -> bool:
        """Whether saved entries have these printed values and tolerances, and not earlier ones."""
        saved_tolerances = {
            (entry["row"], entry["column"]): entry["tolerance"]
            for entry in entries
            if entry["published"] is not None
        }
        if saved_tolerances.keys() != self.values.keys():
            return False
        return all(
            saved in (None, self._tolerance(cell)) for cell, saved in saved_tolerances.items()
        )

    def _entry(self, cell: Cell, computed: float | None) -> Entry:
        row, column = cell
        entry: Entry = {
            "row": row,
            "column": column,
            "computed": computed,
            "published": self.values.get(cell),
            "tolerance": None,
            "verdict": None,
        }
        if computed is not None and not math.isfinite(computed):
            return entry | {"computed": None, "verdict": "failed"}
        if cell not in self.values:
            return entry
        entry["tolerance"] = self._tolerance(cell)
        check = self._check(cell)
        if "reading" in check:
            entry["reading"] = check["reading"]
        return entry | self._verdict(cell, computed)

    def _verdict(self, cell: Cell, computed: float | None) -> dict[str, Any]:
        """The verdict on a printed value, with its reason if it needs one."""
        if computed is None:
            return {"verdict": "not-run"}
        published = self.values[cell]
        check = self._check(cell)
        tolerance = self._tolerance(cell)
        # Compare differences, not quotients: in floating point, 49 / 46 - 1 exceeds 3 / 46.
        allowed = check.get("absolute") or tolerance * abs(published)
        if abs(computed - published) <= allowed:
            if tolerance <= _REPRODUCED:
                return {"verdict": "reproduced"}
            return {"verdict": "consistent", "reason": check["reason"]}
        if not _is_known(check, cell, computed / published - 1):
            return {"verdict": "failed"}
        verdict = {"verdict": "differs", "reason": check["cause"]}
        if check.get("unexplained"):
            verdict["unexplained"] = True
        return verdict

    def _tolerance(self, cell: Cell) -> float:
        """Relative, also where the check gives an absolute one."""
        check = self._check(cell)
        return check.get("tolerance") or check["absolute"] / abs(self.values[cell])

    def _check(self, cell: Cell) -> Mapping[str, Any]:
        for check in self.checks:
            if covers(check, cell):
                return check
        raise LookupError(f"no check covers the printed value in {cell}")


def _printed_values(table: Mapping[str, Any]) -> dict[Cell, float]:
    values = {}
    for row, numbers in table.get("rows", {}).items():
        for column, value in zip(table["columns"], numbers, strict=False):
            if not math.isnan(value):
                values[row, column] = value
    return values


def _is_known(check: Mapping[str, Any], cell: Cell, deviation: float) -> bool:
    """Whether a difference is the one that was measured, and given a cause."""
    if "cause" not in check:
        return False
    _, column = cell
    ranges = check["deviation"]
    low, high = ranges.get(column, (0, 0)) if isinstance(ranges, Mapping) else ranges
    return low <= deviation <= high


def covers(patterns: Mapping[str, Any], cell: Cell) -> bool:
    """Whether the shell patterns under `rows` and `columns` match a cell."""
    row, column = cell
    has_row = any(fnmatchcase(row, pattern) for pattern in patterns.get("rows", ["*"]))
    has_column = any(fnmatchcase(column, pattern) for pattern in patterns.get("columns", ["*"]))
    return has_row and has_column
