"""Result files, which are either whole or not there."""

import importlib
import json
import os
import platform
import re
import signal
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from paper_problems import __version__
from paper_problems.errors import InputError

#: The version of the layout of our JSON files.
FORMAT = 1
#: What reading a JSON file raises if it is missing, damaged, or not one of ours.
UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def distinct_stems(names: Iterable[str]) -> list[str]:
    """Turn a user's names into parts of file names that differ even if letter case is ignored.

    Signs become underscores. Names that are then alike get their place in the list, from 1 on.
    """
    stems = [re.sub(r"\W", "_", name) for name in names]
    counts = Counter(map(str.casefold, stems))
    taken = set(counts)
    for index, stem in enumerate(stems):
        if counts[stem.casefold()] > 1:
            while stems[index].casefold() in taken:
                stems[index] += f"_{index + 1}"
            taken.add(stems[index].casefold())
    return stems


@contextmanager
def termination_deferred() -> Iterator[None]:
    """Let SIGTERM take effect only after the block, so that it leaves no draft behind."""
    # Only the main thread may set a handler, and Python cannot restore one that C code has set.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) is None:
        yield
        return
    received = []
    handler = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        if received:
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` if the block ends well."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with termination_deferred():
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def read_json(path: Path) -> dict[str, Any]:
    """Read what `write_json` has written. Any other file raises one of `UNREADABLE`."""
    content = json.loads(path.read_text("utf-8"))
    if content["format"] != FORMAT:
        raise ValueError(f"format {content['format']}, not {FORMAT}")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False))


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def versions() -> dict[str, str]:
    libraries = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy")
    found = {name: importlib.import_module(name).__version__ for name in libraries}
    return {"paper-problems": __version__, "python": platform.python_version(), **found}
