"""A study's table and verdicts on stdout."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from paper_problems.output.wording import number
from paper_problems.report.verdicts import VERDICTS, Entry
from paper_problems.report.wording import deviation, remarks

_STYLES = {
    "reproduced": "green",
    "consistent": "cyan",
    "differs": "yellow",
    "failed": "bold red",
}


def tally(entries: Iterable[Entry]) -> str:
    """How many entries have each verdict."""
    counts = Counter(entry["verdict"] for entry in entries)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])


def show(name: str, study: dict[str, Any]) -> None:
    """Print a study as results.json holds it. Entries that were not run are only counted."""
    footnotes = remarks(study["entries"])
    table = _table(study["entries"], footnotes)
    console = Console(highlight=False, markup=False, width=110)
    console.print(f"\n{name}: {study['title']}", style="bold")
    if table.rows:
        console.print(table)
    for mark, footnote in enumerate(footnotes, start=1):
        console.print(f"  [{mark}] {footnote}", style="dim")
    if "error" in study:
        console.print(f"  stopped early: {study['error']}", style=_STYLES["failed"])
    summary = [tally(study["entries"]), *study["figures"], f"{study['seconds']:.1f} s"]
    console.print("  " + "; ".join(part for part in summary if part))


def _table(entries: Iterable[Entry], footnotes: list[str]) -> Table:
    numbers = [Column(title, justify="right") for title in ("computed", "printed", "deviation")]
    table = Table("", "", *numbers, "verdict", box=box.SIMPLE_HEAD)
    previous_row = None
    for entry in entries:
        if entry["verdict"] == "not-run":
            continue
        marks = "".join(f" [{footnotes.index(remark) + 1}]" for remark in remarks([entry]))
        verdict = entry["verdict"] or ""
        table.add_row(
            Text(entry["row"] if entry["row"] != previous_row else ""),
            Text(entry["column"]),
            number(entry["computed"]),
            number(entry["published"]),
            deviation(entry),
            Text(verdict + marks, _STYLES.get(verdict, "")),
        )
        previous_row = entry["row"]
    return table
