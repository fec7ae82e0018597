"""Tables on stdout, and progress on stderr."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from paper_problems.report.verdicts import VERDICTS, Entry
from paper_problems.report.wording import deviation, number, remarks, summary_facts

_STYLES = dict(zip(VERDICTS, ("green", "cyan", "yellow", "bold red", "dim"), strict=True))


class Progress(logging.Handler):
    """On a terminal, one line that rewrites itself. Elsewhere, a line for each step.

    Records at the level DEBUG are the small steps. They show only after a quiet while.
    """

    def __init__(self) -> None:
        super().__init__()
        self.console, self.prefix, self.warnings = Console(stderr=True), "", list[str]()
        self._quiet_until = time.monotonic() + 1

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.INFO and time.monotonic() < self._quiet_until:
            return
        self._quiet_until = time.monotonic() + (0.2 if self.console.is_terminal else 3)
        is_warning = record.levelno >= logging.WARNING
        line = f"{'warning: ' * is_warning}{self.prefix}{record.getMessage()}"
        if is_warning:
            self.warnings.append(record.getMessage())
        self.clear()
        if self.console.is_terminal and not is_warning:
            self._write(line[: self.console.width - 1])
        else:
            self._write(line + "\n")

    def clear(self) -> None:
        if self.console.is_terminal:
            self._write("\r\x1b[K")

    def _write(self, text: str) -> None:
        self.console.file.write(text)
        self.console.file.flush()


@contextmanager
def progress(is_shown: bool) -> Iterator[Progress]:
    """Show the project's log during a block. Only one rank should."""
    shown = Progress()
    handler = shown if is_shown else logging.NullHandler()
    loggers = [logging.getLogger(name) for name in ("paper_problems", "meshes")]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
    try:
        yield shown
    finally:
        if is_shown:
            shown.clear()
        for logger in loggers:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)


def show_summary(summary: dict[str, Any], out: Path) -> None:
    facts = summary_facts(summary)
    width = max(map(len, facts)) + 2
    print(*(label.ljust(width) + text for label, text in facts.items()), sep="\n")
    print(f"Saved in {out}; open {out / 'summary.html'}", flush=True)


def tally(entries: Iterable[Entry]) -> str:
    counts = Counter(entry["verdict"] for entry in entries)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])


def show(name: str, study: dict[str, Any]) -> None:
    """Print a study as results.json holds it. Entries that were not run are only counted."""
    notes = remarks(study["entries"])
    table = Table("", "", "computed", "printed", "deviation", "verdict", box=box.SIMPLE_HEAD)
    for column in table.columns[2:5]:
        column.justify = "right"
    previous_row = None
    for entry in study["entries"]:
        if entry["verdict"] == "not-run":
            continue
        marks = "".join(f" [{notes.index(remark) + 1}]" for remark in remarks([entry]))
        table.add_row(
            Text(entry["row"] if entry["row"] != previous_row else ""),
            Text(entry["column"]),
            number(entry["computed"]),
            number(entry["published"]),
            deviation(entry),
            Text((entry["verdict"] or "") + marks, _STYLES.get(entry["verdict"], "")),
        )
        previous_row = entry["row"]

    console = Console(highlight=False, markup=False, width=110)
    console.print(f"\n{name}: {study['title']}", style="bold")
    if table.rows:
        console.print(table)
    for mark, remark in enumerate(notes, start=1):
        console.print(f"  [{mark}] {remark}", style="dim")
    if "error" in study:
        console.print(f"  stopped early: {study['error']}", style=_STYLES["failed"])
    summary = [tally(study["entries"]), *study["figures"], f"{study['seconds']:.1f} s"]
    console.print("  " + "; ".join(filter(None, summary)))
