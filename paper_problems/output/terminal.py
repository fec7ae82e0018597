"""Progress on stderr, and a solution's summary on stdout."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console

from paper_problems.output.wording import summary_facts, table_lines

#: For how many seconds small steps are not shown: at the start, so that a short run shows none,
_QUIET_AT_START = 1
#: after a line on a terminal, so that it can be read,
_QUIET_ON_TERMINAL = 0.2
#: and after a line in a file, where each one stays.
_QUIET_IN_FILE = 3
_ERASE_LINE = "\r\x1b[K"


class Progress(logging.Handler):
    """On a terminal, one line that rewrites itself. Elsewhere, a line for each step.

    Records at the level DEBUG are the small steps. They show only after a quiet while.

    Attributes:
        prefix: What stands before each message, such as the name of the current study.
        warnings: The messages of all warnings so far.
    """

    def __init__(self) -> None:
        super().__init__()
        self.prefix = ""
        self.warnings: list[str] = []
        self._console = Console(stderr=True)
        self._quiet_until = time.monotonic() + _QUIET_AT_START

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.INFO and time.monotonic() < self._quiet_until:
            return
        is_terminal = self._console.is_terminal
        quiet_seconds = _QUIET_ON_TERMINAL if is_terminal else _QUIET_IN_FILE
        self._quiet_until = time.monotonic() + quiet_seconds
        line = self.prefix + record.getMessage()
        self.clear()
        if record.levelno >= logging.WARNING:
            self.warnings.append(record.getMessage())
            self._write(f"warning: {line}\n")
        elif is_terminal:
            self._write(line[: self._console.width - 1])
        else:
            self._write(f"{line}\n")

    def clear(self) -> None:
        if self._console.is_terminal:
            self._write(_ERASE_LINE)

    def _write(self, text: str) -> None:
        self._console.file.write(text)
        self._console.file.flush()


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
    for label, text in facts.items():
        print(label.ljust(width) + text)
    if "actuators" in summary:
        print("", *table_lines(summary["actuators"]), "", sep="\n")
    print(f"Saved in {out}; open {out / 'summary.html'}", flush=True)
