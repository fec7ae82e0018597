"""What a study sees: its size, and a sheet for its numbers and figures."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from paper_problems.output.figures import Figure
from paper_problems.report.verdicts import Cell, Printed

SIZES = ("quick", "standard", "full")


@dataclass
class Sheet:
    """A study's size, the paper's numbers, and the numbers and figures that the study makes.

    A study may plot `printed`, and see from it where to compare. No result may depend on it.
    """

    size: str
    printed: Printed
    numbers: dict[Cell, float] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def by_size[T](self, quick: T, standard: T, full: T) -> T:
        return (quick, standard, full)[SIZES.index(self.size)]

    def record(self, row: str, values: Mapping[str, float | None]) -> None:
        for column, value in values.items():
            if value is not None:
                self.numbers[row, column] = value if isinstance(value, int) else float(value)

    def record_orders(self, rows: Sequence[str], columns: Iterable[str]) -> None:
        """The orders of recorded errors, where each row halves the mesh size of the one before."""
        for column in columns:
            for coarse, fine in pairwise(rows):
                ratio = self.numbers[coarse, column] / self.numbers[fine, column]
                self.record(fine, {f"{column} order": math.log2(ratio)})


#: A study runs on all ranks, and fills the sheet. Its title stands in `published.toml`.
type Study = Callable[[Sheet], None]
