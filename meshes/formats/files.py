"""Read text and arrays within the limits on their size and on the time."""

import codecs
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
#: Deflate, which gzip and zlib use, never shrinks data by a larger factor.
_TIGHTEST = 1100
#: Bytes per second. A reader that is slower than this is taken to hang.
_SLOWEST = 2e5
#: The share of the machine's memory that a reader may take.
_MEMORY_SHARE = 0.8
#: So many bytes at its start are enough to tell a file's format.
_START_BYTES = 1 << 12
#: A file is measured in pieces of this many bytes.
_PIECE_BYTES = 1 << 24
#: A text of at most this many characters may have been typed, and may lack its last line end.
_SHORT_TEXT = 1000

_GZIP_MARK = b"\x1f\x8b"


def limit_memory() -> None:
    """Make a library that believes a damaged size fail before the machine runs out of memory."""
    most = int(_MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))


@cache
def allow_time(path: Path, size: int) -> None:
    """Extend the child's time limit, once for each file that turns out to belong to the mesh."""
    remaining, _ = signal.getitimer(signal.ITIMER_PROF)
    if remaining:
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
        is_packed = file.read(2) == _GZIP_MARK
    return gzip.open(path) if is_packed else path.open("rb")


def _plain(content: bytes) -> bytes:
    """Turn text with a byte order mark, as Windows saves it, into plain UTF-8."""
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def first_bytes(path: Path) -> bytes:
    with _opened(path) as file:
        return _plain(file.read(_START_BYTES))


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped. Its size is checked before it is held."""
    with _opened(path) as file:
        size = 0
        while piece_size := len(file.read(_PIECE_BYTES)):
            size += piece_size
            require_size(size)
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
    if len(text) > _SHORT_TEXT and not (has_end_mark or text.rstrip(" \t").endswith("\n")):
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
        file = chain[0].parent / name
        if not file.is_file() and (path.parent / name).is_file():
            file = path.parent / name
        return with_includes(file, include, comment, chain)

    return re.sub(include, included, re.sub(comment, "", read_text(path)))


def table(text: str, columns: int | None = None) -> NDArray:
    """Rows of equally many numbers, or only their first `columns`. # starts a comment."""
    used_columns = None if columns is None else range(columns)
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy warns of a text without rows
            return np.loadtxt(io.StringIO(text), ndmin=2, usecols=used_columns)
    except ValueError as error:
        raise ValueError(str(error).split(";")[0]) from None  # the rest is advice on NumPy


def dataset(array: Any) -> NDArray:
    """The values of an HDF5 dataset or a NetCDF variable."""
    require_size(np.prod(array.shape, dtype=float) * 8)
    return np.array(array[...])


def word(characters: NDArray) -> str:
    """A name from a fixed number of bytes."""
    return characters.tobytes().split(b"\0")[0].decode("utf-8", "replace").strip()
