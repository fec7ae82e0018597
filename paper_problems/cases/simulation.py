"""Write the readings that the source of a case would make."""

import csv
import io
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes.parallel import on_root
from paper_problems.cases.building import build_mesh, keywords_for, problem_class
from paper_problems.cases.casefile import Case
from paper_problems.errors import InputError
from paper_problems.output import files, terminal


def simulate_case(case: Case, out: Path, options: dict[str, Any]) -> None:
    """`options` override the case's keywords. `out` is a CSV file, or a folder for one."""
    comm = MPI.COMM_WORLD
    cls = problem_class(case)
    if not hasattr(cls, "_simulated"):
        raise InputError(f"{case.path}: '{case.problem}' has no readings to simulate")
    path = out if out.suffix.lower() == ".csv" else out / "readings.csv"
    on_root(comm, lambda: files.require_writable(path.parent))
    with terminal.progress(comm.rank == 0), case.blamed():
        domain = build_mesh(case)
        header, rows = cls._simulated(domain, keywords_for(cls, case, domain), options)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows.tolist()])
    on_root(comm, lambda: files.write_text(path, text.getvalue()))
    if comm.rank == 0:
        print(f"Saved {len(rows)} rows of {', '.join(header)} in {path}", flush=True)
