"""Run a paper's studies, and save and show each as it ends."""

import importlib
import logging
import time
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes.parallel import on_root
from paper_problems import PAPERS
from paper_problems.errors import AccuracyWarning, ConvergenceError
from paper_problems.output import files
from paper_problems.output.drawing import draw
from paper_problems.output.paper_files import published
from paper_problems.output.terminal import Progress, progress
from paper_problems.report import terminal
from paper_problems.report.pages import write_report
from paper_problems.report.results import read_results, write_results
from paper_problems.report.study import Sheet, Study
from paper_problems.report.verdicts import Printed

log = logging.getLogger("paper_problems")


def reproduce(size: str, out: Path, command: str) -> int:
    """Run all papers' studies, and return the exit status.

    The report is rebuilt after each paper, so that a run that is cut short has one too.
    """
    status = 0
    for paper in PAPERS:
        status |= run_studies(paper, list(published(paper)), size, out, command)
        report = on_root(MPI.COMM_WORLD, lambda: write_report(out))
    if report:
        print(f"\nThe report is {report}", flush=True)
    return status


def run_studies(paper: str, names: Sequence[str], size: str, out: Path, command: str) -> int:
    """Run some of a paper's studies, and return the exit status.

    Saved studies that are not run again stay in results.json.
    """
    comm = MPI.COMM_WORLD
    folder = out / paper
    tables = published(paper)
    on_root(comm, lambda: files.require_writable(folder))
    saved = on_root(comm, lambda: _saved_studies(folder))
    studies: dict[str, Study] = importlib.import_module(f"paper_problems.{paper}.studies").STUDIES

    records = []
    with progress(comm.rank == 0) as shown:
        results = _Results(paper, folder, saved or {}, shown)
        for name in names:
            shown.prefix = f"{name}: "
            log.info("starting")
            sheet = Sheet(size, Printed(tables, name))
            heading = {"title": tables[name]["title"], "command": command}
            record = heading | _run(studies[name], sheet)
            records.append(record)
            on_root(comm, partial(results.add, name, record, sheet))

    entries = [entry for record in records for entry in record["entries"]]
    if comm.rank == 0:
        print(f"\n{paper}: {terminal.tally(entries) or 'done'}. Saved in {folder}", flush=True)
    has_stopped = any("error" in record for record in records)
    has_failed = any(entry["verdict"] == "failed" for entry in entries)
    return 1 if has_stopped or has_failed else 0


def _saved_studies(folder: Path) -> dict[str, Any]:
    path = folder / "results.json"
    return read_results(path)["studies"] if path.exists() else {}


def _run(study: Study, sheet: Sheet) -> dict[str, Any]:
    """Run a study, and return its record. One that stops early keeps its numbers so far."""
    start = time.perf_counter()
    record: dict[str, Any] = {}
    try:
        # A study runs the paper's method on the paper's meshes, however coarse they are.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            study(sheet)
    except ConvergenceError as error:  # raised on all ranks, so the next study can still run
        record["error"] = str(error)
    except Exception as error:
        if MPI.COMM_WORLD.size > 1:  # the others may be waiting for this rank
            raise
        log.warning("%s", traceback.format_exc())
        record["error"] = f"{type(error).__name__}: {error}"
    return record | {
        "size": sheet.size,
        "ranks": MPI.COMM_WORLD.size,
        "seconds": time.perf_counter() - start,
        "figures": [],
        "entries": sheet.printed.judge(sheet.numbers),
    }


@dataclass
class _Results:
    """Rank 0's view of results.json."""

    paper: str
    folder: Path
    studies: dict[str, Any]
    progress: Progress

    def add(self, name: str, record: dict[str, Any], sheet: Sheet) -> None:
        """Save, draw and show a study."""
        self.studies[name] = record
        self._save()  # before drawing, which may be slow or impossible
        if sheet.figures:
            log.info("drawing")
            record["figures"] = draw(sheet.figures, self.folder)
            self._save()
        self.progress.clear()
        terminal.show(name, record)

    def _save(self) -> None:
        write_results(self.folder / "results.json", self.paper, MPI.COMM_WORLD.size, self.studies)
