"""Read text and arrays within the limits on their size."""

import gzip
import io
import os
import resource
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import FormatError

#: For a file once it is unpacked, and for each array that it declares.
MAX_BYTES = 4 * 10**9
#: Deflate packs no tighter.
_TIGHTEST = 1100


def limit_memory() -> None:
    """So that a library that believes a damaged size fails, and the machine does not."""
    most = int(0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))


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
        raise FormatError(f"{path.name} is damaged: it has zero bytes in its text")
    if len(text) > 1000 and not (has_end_mark or text.rstrip(" \t").endswith("\n")):
        raise FormatError(f"{path.name} ends within a line. If it is not cut off, add a line break")
    return text


def table(text: str, columns: int | None = None) -> NDArray:
    """Rows of equally many numbers, or only their first `columns`. # starts a comment."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a text without rows
            rows = np.loadtxt(io.StringIO(text), ndmin=2, usecols=columns and range(columns))
    except ValueError as error:
        raise FormatError(
            f"a table in it is cut off or damaged: {str(error).split(';')[0]}"
        ) from None
    return rows


def dataset(array: Any) -> NDArray:
    """The values of an HDF5 dataset or a NetCDF variable."""
    require_size(np.prod(array.shape, dtype=float) * 8)
    return np.array(array[...])


def word(characters: NDArray) -> str:
    """A name from a fixed number of bytes."""
    return characters.tobytes().split(b"\0")[0].decode("utf-8", "replace").strip()
