"""Read text and arrays within the limits on their size and on the time."""

import gzip
import io
import os
import re
import resource
import signal
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import FormatError

#: For a file once it is unpacked, and for each array that it declares.
MAX_BYTES = 4 * 10**9
#: Deflate packs no tighter.
_TIGHTEST = 1100
#: Bytes per second. A reader that is slower than this is taken to hang.
_SLOWEST = 2e5


def limit_memory() -> None:
    """So that a library that believes a damaged size fails, and the machine does not."""
    most = int(0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))


@cache
def allow_time(path: Path, size: int) -> None:
    """Extend the child's time limit, once for each file that turns out to belong to the mesh."""
    if remaining := signal.getitimer(signal.ITIMER_PROF)[0]:
        signal.setitimer(signal.ITIMER_PROF, remaining + size / _SLOWEST)


def require_size(declared: float, path: Path | None = None) -> None:
    """Refuse to allocate more bytes than the limit, or than the file at `path` can hold."""
    if declared > MAX_BYTES:
        raise FormatError(
            f"it declares or unpacks to more than the limit of {MAX_BYTES // 10**9} GB"
        )
    if path and declared > _TIGHTEST * path.stat().st_size:
        raise FormatError("it declares far more data than it has")


def _opened(path: Path) -> Any:
    if not path.is_file():
        raise FormatError(f"the file {path.name}, which belongs to it, is missing")
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def _plain(content: bytes) -> bytes:
    """Text as Windows saves it, in UTF-8 without a mark. Anything else stays."""
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16", "replace").encode()
    return content.removeprefix(b"\xef\xbb\xbf")


def first_bytes(path: Path) -> bytes:
    with _opened(path) as file:
        return _plain(file.read(1 << 12))


def read_bytes(path: Path) -> bytes:
    """Unpacked, if it is gzipped. That is measured first, piece by piece."""
    with _opened(path) as file:
        size = 0
        while piece := len(file.read(1 << 24)):
            require_size(size := size + piece)
        allow_time(path, size)
        file.seek(0)
        return _plain(file.read())


def read_text(path: Path, *, has_end_mark: bool = False) -> str:
    """The file's text with plain line ends.

    Programs end each line, so unless the format has an end mark, a missing line end shows that the
    file is cut off.
    """
    content = read_bytes(path)
    try:
        text = content.decode("utf-8")
    except UnicodeError:
        text = content.decode("cp1252", "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise FormatError(f"{path.name} has zero bytes, but only text is read in this format")
    if len(text) > 1000 and not (has_end_mark or text.rstrip(" \t").endswith("\n")):
        raise FormatError(f"{path.name} ends within a line. If it is not cut off, add a line break")
    return text


def with_includes(path: Path, include: str, comment: str, chain: tuple[Path, ...] = ()) -> str:
    """The text without comments, and with the file that each match of `include` names in its place.

    `chain` has the files that include this one, from the main file on.
    """
    if path.resolve() in map(Path.resolve, chain):
        raise FormatError("its files include each other")
    chain = (*chain, path)

    def included(match: re.Match) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1]).strip(" \t\"'").replace("\\", "/")
        # Names count from the main file's folder, but some programs count from the including one.
        files = [chain[0].parent / name, path.parent / name]
        return with_includes(next(filter(Path.is_file, files), files[0]), include, comment, chain)

    return re.sub(include, included, re.sub(comment, "", read_text(path)))


def table(text: str, columns: int | None = None) -> NDArray:
    """Rows of equally many numbers, or only their first `columns`. # starts a comment."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a text without rows
            rows = np.loadtxt(io.StringIO(text), ndmin=2, usecols=columns and range(columns))
    except ValueError as error:
        raise ValueError(str(error).split(";")[0]) from None  # the rest is advice on NumPy
    return rows


def dataset(array: Any) -> NDArray:
    """The values of an HDF5 dataset or a NetCDF variable."""
    require_size(np.prod(array.shape, dtype=float) * 8)
    return np.array(array[...])


def word(characters: NDArray) -> str:
    """A name from a fixed number of bytes."""
    return characters.tobytes().split(b"\0")[0].decode("utf-8", "replace").strip()
