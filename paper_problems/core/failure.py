"""End all ranks, with one message, when any of them fails."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from paper_problems.errors import ConvergenceError, is_bad_input

#: How long a failed rank waits to learn whether the others have failed too.
_PATIENCE_SECONDS = 3.0


def guarded(job: Callable[[], int]) -> int:
    """Run `job` on all ranks, and return its exit status or that of its failure."""
    channel = MPI.COMM_WORLD.Dup()  # apart from whatever the others are waiting for
    try:
        return job()
    except (Exception, KeyboardInterrupt) as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        status, message = _describe(error)
    failed = _failed_ranks(channel)
    is_everyone = len(failed) == channel.size
    if channel.rank == min(failed):
        where = "" if is_everyone or status == 130 else f" (on rank {channel.rank})"
        print(f"error{where}: {message}", file=sys.stderr, flush=True)
    if not is_everyone:
        # The lowest rank aborts first, once mpirun has passed its message on.
        time.sleep(0.3 if channel.rank == min(failed) else 2 * _PATIENCE_SECONDS)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI's own notice
        MPI.COMM_WORLD.Abort(status)
    return status


def _describe(error: BaseException) -> tuple[int, str]:
    if is_bad_input(error):
        return 2, str(error)
    if isinstance(error.__cause__ or error, KeyboardInterrupt):  # PETSc wraps one in a callback
        return 130, "interrupted; the studies or levels that had ended are saved"
    if isinstance(error, ConvergenceError | OSError | ImportError):
        return 1, str(error)
    return 1, "".join(traceback.format_exception(error)).rstrip()


def _failed_ranks(channel: MPI.Intracomm) -> set[int]:
    """Tell all ranks that this one failed, and hear from those that say the same in time."""
    notices = [channel.isend(None, rank) for rank in range(channel.size)]
    failed, deadline, status = {channel.rank}, time.monotonic() + _PATIENCE_SECONDS, MPI.Status()
    heard = 0
    while heard < channel.size and time.monotonic() < deadline:
        if channel.iprobe(status=status):
            channel.recv(source=status.source)
            failed.add(status.source)
            heard += 1
        else:
            time.sleep(0.005)
    MPI.Request.testall(notices)
    return failed
