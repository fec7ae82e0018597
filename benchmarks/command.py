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


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def estimate(summary, path):
    """What the memory guard expects for the method that ran, in GiB."""
    from paper_problems.cases.building import needed_bytes
    from paper_problems.cases.casefile import read_case

    case = read_case(path)
    dim = 2 if case.mesh.shape == "square" else 3
    return needed_bytes(case, dim, summary["cells"] >> dim * case.mesh.refine, summary) / 2**30


comm, case = MPI.COMM_WORLD, Path(sys.argv[1])
out = case.with_name("out")
sys.argv[1:2] = ["solve", str(case), "--out", str(out)]
libraries, start = peak(), time.perf_counter()
try:
    cli.main()
except SystemExit as end:
    if end.code:
        raise
seconds, peaks, libraries = time.perf_counter() - start, comm.gather(peak()), comm.reduce(libraries)
if comm.rank == 0:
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
    }
    if "discretisation" in summary:
        result["estimate"] = estimate(summary, case)
    shutil.rmtree(out)
    print(json.dumps(result))
