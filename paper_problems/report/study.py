"""What a study sees: its size, and a sheet for its numbers and figures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from paper_problems.report.figures import Figure
from paper_problems.report.verdicts import Cell, Printed

SIZES = ("quick", "standard", "full")


@dataclass
class Sheet:
    """`printed` is there to place the comparison and to be plotted, never to compute with."""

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


#: A study runs on all ranks, and fills the sheet. Its title stands in `published.toml`.
type Study = Callable[[Sheet], None]
