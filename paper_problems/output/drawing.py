"""Draw figures in a child process: without OpenGL, VTK ends its process instead of raising."""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from meshes.child import environment
from paper_problems.output.figures import Figure

log = logging.getLogger(__name__)

#: The process that `prepared` has started, until `draw` takes it.
_waiting: list[subprocess.Popen] = []


@contextmanager
def prepared(dim: int) -> Iterator[None]:
    """Have the process that `draw` needs load its libraries during this block."""
    _waiting.append(_started(dim))
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as child:
                child.kill()


def draw(figures: Mapping[str, Figure], folder: Path) -> list[str]:
    """Write NAME.png for each figure, and return the names of the files that could be drawn."""
    files = {folder / f"{name}.png": figure for name, figure in figures.items()}
    child = _waiting.pop() if _waiting else _started(dim=0)
    if child.poll() is not None:  # Ctrl-C has ended it, but not the solve
        child.communicate()
        child = _started(dim=0)
    output, errors = child.communicate(pickle.dumps(files))
    written = output.decode().split()
    drawn = [path.name for path in files if path.name in written]
    if len(drawn) < len(files):
        messages = errors.decode(errors="replace").strip().splitlines()
        cause = messages[-1] if messages else "no message"
        log.warning(
            "a picture could not be drawn (%s). The numbers are saved. Without a display, VTK "
            "needs OSMesa or EGL: apt install libosmesa6",
            cause[:200],
        )
    return drawn


def _started(dim: int) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "paper_problems.output.drawing_process", str(dim)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment() | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
