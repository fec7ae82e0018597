"""A file of readings at points. Only the problem knows which of its columns it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from paper_problems.cases.casefile import Case
from paper_problems.cases.datafiles import read_content
from paper_problems.cases.tables import Table
from paper_problems.cases.text_tables import column_name
from paper_problems.cases.values import FromFile
from paper_problems.errors import InputError, naming


@dataclass(frozen=True)
class PointFile:
    """It stands where a problem takes rows of a position and readings."""

    source: FromFile
    case: Case
    dim: int

    def rows(self, columns: Sequence[str] | None) -> NDArray:
        """Each position with these columns, or else with one reading. Readings may be missing."""
        source, wanted = self.source, columns or [self.source.column or "value"]
        name = source.positions or source.file
        with naming(name):
            places = self._table(name, None if source.positions else source.sheet, ["x"])
            points = places.positions(places.numbers(places.axes(self.dim)), self.dim)
        if columns is not None and not columns:
            return points
        with naming(source.file):
            table = places
            if source.positions:
                table = self._table(source.file, source.sheet, [*map(column_name, wanted), "num"])
            indices = list(map(table.index, columns or [source.column or table.default_column()]))
            values = table.numbers(indices, may_lack=indices)
            return np.column_stack([_matched(points, places, table), values])

    def _table(self, name: str, sheet: str | None, keys: list[str]) -> Table:
        content = read_content(self.case.file(name), self.dim, sheet, keys)
        if not isinstance(content, Table):
            raise InputError("must be a table of positions and readings")
        return content


def _matched(points: NDArray, places: Table, readings: Table) -> NDArray:
    """The position of each reading: by their running numbers if both have them, else by row."""
    first, second = places.counter(), readings.counter()
    if places is readings or first is None or second is None:
        if (count := len(readings.columns[0])) != len(points):
            raise InputError(f"has {count} rows for {len(points)} positions")
        return points
    known, wanted = places.numbers([first])[:, 0], readings.numbers([second])[:, 0]
    if len(missing := np.setdiff1d(wanted, known)):
        raise InputError(f"has a reading for number {missing[0]:.0f}, which has no position")
    return points[np.argsort(known)[np.searchsorted(np.sort(known), wanted)]]
