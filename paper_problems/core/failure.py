"""End all ranks, with one message, when any of them fails."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from paper_problems.errors import ConvergenceError, Interrupted, is_bad_input

#: How long a failed rank waits to learn whether the others have failed too.
_PATIENCE_SECONDS = 3.0
#: How long it sleeps between two looks for their notices.
_POLL_SECONDS = 0.005
#: How long mpirun gets to pass a message on, before an abort would cut it off.
_FLUSH_SECONDS = 0.3

# The exit statuses. A shell reports the last for any program that Ctrl-C has ended.
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


def guarded(job: Callable[[], int]) -> int:
    """Run `job` on all ranks, and return its exit status or that of its failure."""
    # Notices of failure get their own communicator, so that they match no message of the job.
    channel = MPI.COMM_WORLD.Dup()
    try:
        return job()
    except (Exception, KeyboardInterrupt) as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        status, message = _describe(error)
    failed = _failed_ranks(channel)
    have_all_failed = len(failed) == channel.size
    is_reporter = channel.rank == min(failed)
    if is_reporter:
        where = "" if have_all_failed or status == _INTERRUPTED else f" (on rank {channel.rank})"
        print(f"error{where}: {message}", file=sys.stderr, flush=True)
    if not have_all_failed:
        # The other failed ranks wait longer, so that they do not abort before the message is out.
        time.sleep(_FLUSH_SECONDS if is_reporter else 2 * _PATIENCE_SECONDS)
        _abort_quietly(status)
    return status


def _abort_quietly(status: int) -> None:
    """End all ranks, without MPI's own notice of that."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    MPI.COMM_WORLD.Abort(status)


def _describe(error: BaseException) -> tuple[int, str]:
    """The exit status and the message. Only an error that nobody foresaw gets a traceback."""
    if is_bad_input(error):
        return _BAD_INPUT, str(error)
    if isinstance(error, Interrupted):
        return _INTERRUPTED, str(error)
    # If Ctrl-C arrives during a callback, PETSc raises its own error from the interrupt.
    if isinstance(error.__cause__ or error, KeyboardInterrupt):
        return _INTERRUPTED, "interrupted; the studies or levels that had ended are saved"
    if isinstance(error, ConvergenceError | OSError | ImportError):
        return _FAILED, str(error)
    return _FAILED, "".join(traceback.format_exception(error)).rstrip()


def _failed_ranks(channel: MPI.Intracomm) -> set[int]:
    """Tell all ranks that this one failed, and hear from those that say the same in time."""
    notices = [channel.isend(None, rank) for rank in range(channel.size)]
    failed = {channel.rank}
    deadline = time.monotonic() + _PATIENCE_SECONDS
    status = MPI.Status()
    heard = 0
    while heard < channel.size and time.monotonic() < deadline:
        if channel.iprobe(status=status):
            channel.recv(source=status.source)
            failed.add(status.source)
            heard += 1
        else:
            time.sleep(_POLL_SECONDS)
    MPI.Request.testall(notices)
    return failed
