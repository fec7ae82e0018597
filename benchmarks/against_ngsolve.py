"""Time the adaptive 3D run on two ranks, beside NGSolve on two threads, as whole processes."""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
#: Our method, NGSolve's, and the largest ratio of times that we aim for.
PAIRS = {
    "the paper's system": ("minres", "coupled", 0.6),
    "one field": ("one-field", "primal", 0.6),
}


def ours(goal: float, method: str) -> list[str]:
    mpirun = Path(sys.executable).with_name("mpirun")
    return [str(mpirun), "-n", "2", sys.executable, str(HERE / "langer.py"), str(goal), method]


def theirs(goal: float, system: str) -> list[str]:
    return [sys.executable, str(HERE / "langer_ngsolve.py"), "2", str(goal), system]


def measure(label: str, command: list[str], repeats: int) -> float:
    """The median seconds. Also prints the last level and the peak memory."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        times.append(time.perf_counter() - start)
    level, peak = output.splitlines()[-2:]
    seconds = statistics.median(times)
    print(f"  {label:<18}{seconds:6.1f} s  {peak}  {' '.join(level.split()[:4])}", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goal", type=float, default=0.0437)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name, (method, system, target) in PAIRS.items():
        print(name, flush=True)
        subprocess.run(ours(0.25, method), check=True, stdout=subprocess.DEVNULL)  # compile forms
        our_time = measure(method, ours(arguments.goal, method), arguments.repeats)
        their_time = measure(f"NGSolve {system}", theirs(arguments.goal, system), arguments.repeats)
        ratio = our_time / their_time
        print(f"  ratio {ratio:.2f}, target {target}: {'met' if ratio <= target else 'MISSED'}")


if __name__ == "__main__":
    main()
