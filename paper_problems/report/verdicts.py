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

type Entry = dict[str, Any]
type Cell = tuple[str, str]

VERDICTS = ("reproduced", "consistent", "differs", "failed", "not-run")
_REPRODUCED = 0.01


class Printed:
    """One study's printed values, and how closely they must be met."""

    def __init__(self, tables: Mapping[str, Any], study: str) -> None:
        table = tables.get(study, {})
        model = tables.get(table.get("like"), {})
        self.checks = [*table.get("checks", []), *model.get("checks", [])]
        source = table if "rows" in table else model
        self.values: dict[Cell, float] = {
            (row, column): value
            for row, values in source.get("rows", {}).items()
            for column, value in zip(source["columns"], values, strict=False)
            if not math.isnan(value)
        }

    def judge(self, computed: Mapping[Cell, float]) -> list[Entry]:
        """An entry for each printed and each computed number, row by row."""
        cells = list({**self.values, **computed})
        rows = list(dict.fromkeys(row for row, _ in cells))
        cells.sort(key=lambda cell: rows.index(cell[0]))
        return [self._entry(cell, computed.get(cell)) for cell in cells]

    def has_judged(self, entries: Iterable[Entry]) -> bool:
        """Whether saved entries have these printed values and tolerances, and not earlier ones."""
        saved = {(e["row"], e["column"]): e for e in entries if e["published"] is not None}
        return saved.keys() == self.values.keys() and all(
            entry["tolerance"] in (None, self._entry(cell, None)["tolerance"])
            for cell, entry in saved.items()
        )

    def _entry(self, cell: Cell, computed: float | None) -> Entry:
        published = self.values.get(cell)
        is_number = computed is None or math.isfinite(computed)
        entry: Entry = {
            "row": cell[0],
            "column": cell[1],
            "computed": computed if is_number else None,
            "published": published,
            "tolerance": None,
            "verdict": None if is_number else "failed",
        }
        if published is None or not is_number:
            return entry
        check = self._check(cell)
        tolerance = check.get("tolerance") or check["absolute"] / abs(published)
        entry["tolerance"] = tolerance
        # Compare differences, not quotients: in floating point, 49 / 46 - 1 exceeds 3 / 46.
        allowed = check.get("absolute") or tolerance * abs(published)
        if "reading" in check:
            entry["reading"] = check["reading"]
        is_off = computed is not None and abs(computed - published) > allowed
        if computed is None:
            entry["verdict"] = "not-run"
        elif is_off and _is_known(check, cell, computed / published - 1):
            entry |= {"verdict": "differs", "reason": check["cause"]}
            if check.get("unexplained"):
                entry["unexplained"] = True
        elif is_off:
            entry["verdict"] = "failed"
        elif tolerance <= _REPRODUCED:
            entry["verdict"] = "reproduced"
        else:
            entry |= {"verdict": "consistent", "reason": check["reason"]}
        return entry

    def _check(self, cell: Cell) -> Mapping[str, Any]:
        for check in self.checks:
            if covers(check, cell):
                return check
        raise LookupError(f"no check covers the printed value in {cell}")


def _is_known(check: Mapping[str, Any], cell: Cell, deviation: float) -> bool:
    """Whether a difference is the one that was measured, and given a cause."""
    if "cause" not in check:
        return False
    ranges = check["deviation"]
    low, high = ranges.get(cell[1], (0, 0)) if isinstance(ranges, Mapping) else ranges
    return low <= deviation <= high


def covers(patterns: Mapping[str, Any], cell: Cell) -> bool:
    """Whether the shell patterns under `rows` and `columns` match a cell."""
    return all(
        any(fnmatchcase(name, pattern) for pattern in patterns.get(axis, ["*"]))
        for axis, name in zip(("rows", "columns"), cell, strict=True)
    )
