"""Let Ctrl-C take effect at a point that all ranks reach, so that a solve can keep its iterate."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from paper_problems.errors import Interrupted

log = logging.getLogger(__name__)

#: For each `deferred` block that is running, the signals that it has got.
_received: list[list[int]] = []


@contextmanager
def deferred() -> Iterator[None]:
    """In this block, `check` acts on the first Ctrl-C. A second one acts at once."""
    received: list[int] = []
    is_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT)
    # Gmsh's `initialize` leaves the second. Any other handler is the user's choice, and stays.
    is_usual = is_main_thread and handler in (signal.default_int_handler, signal.SIG_DFL)

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, handler)

    if is_usual:
        signal.signal(signal.SIGINT, note)
    _received.append(received)
    try:
        yield
    finally:
        _received.pop()
        if is_usual:
            signal.signal(signal.SIGINT, handler)


def check(comm: MPI.Intracomm) -> None:
    """Raise `Interrupted` on all ranks if any has got Ctrl-C in a `deferred` block. Collective."""
    if _received and comm.allreduce(bool(_received[-1]), MPI.LOR):
        log.info("interrupted; keeping the last iterate. Another Ctrl-C would drop it")
        raise Interrupted
