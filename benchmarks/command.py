"""`paper-problems solve`, of this version or the last release. The last line of output is JSON.

usage: mpirun -n RANKS python command.py CASE.toml [FLAGS]
"""

import json
import resource
import shutil
import sys
import time
from pathlib import Path

from paper_problems import cli

from mpi4py import MPI  # isort: skip
import paper_problems.cases.run  # noqa: F401  # isort: skip
from paper_problems.cases.building import needed_bytes  # isort: skip
from paper_problems.cases.casefile import read_case  # isort: skip


def peak():
    """This rank's peak memory so far, in GiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def estimate(summary, path):
    """What the memory guard expects for the method that ran, in GiB."""
    case = read_case(path)
    dim = 2 if case.mesh.shape == "square" else 3
    if "steps" in summary:  # the last release lacks this module
        from paper_problems.optimal_control import room

        parts = room.parts_in_time(case.data, is_changing="residual" in summary)
        return room.in_time(dim, summary["cells"], summary["steps"], parts) / 2**30
    unrefined_cells = summary["cells"] // 2 ** (dim * case.mesh.refine)
    return needed_bytes(case, dim, unrefined_cells, summary) / 2**30


def solve(case, out, flags):
    """Run the command in this process, and return its seconds."""
    sys.argv[1:] = ["solve", str(case), "--out", str(out), *flags]
    start = time.perf_counter()
    try:
        cli.main()
    except SystemExit as end:
        if end.code:
            raise
    return time.perf_counter() - start


def main(case, flags):
    comm = MPI.COMM_WORLD
    out = case.with_name("out")
    after_imports = peak()
    seconds = solve(case, out, flags)
    peaks = comm.gather(peak())
    libraries = comm.reduce(after_imports)
    if comm.rank != 0:
        return
    summary = json.loads((out / "summary.json").read_text())
    result = {
        "summary": summary,
        "objective": summary["objective"],
        "unknowns": summary["dofs"],
        "solving": summary["seconds"],
        "saving": seconds - summary["seconds"],
        "bytes": sum(path.stat().st_size for path in out.rglob("*") if path.is_file()),
        "peaks": peaks,
        "libraries": libraries,
        "estimate": estimate(summary, case),
    }
    shutil.rmtree(out)
    print(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
