"""Text files in the encodings that editors and spreadsheets write."""

import codecs
import re
from pathlib import Path

from paper_problems.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, max_megabytes: int) -> str:
    """A file's text, with plain line ends and spaces. Errors do not name the file."""
    if not path.is_file():
        raise InputError("is a folder" if path.is_dir() else "no such file")
    if path.stat().st_size > max_megabytes * 10**6:
        raise InputError(f"is larger than the limit of {max_megabytes} MB")
    try:
        text = _decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError("is not a text file, or is cut off") from None
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("is not a text file")
    return re.sub("[\xa0\u202f]", " ", re.sub("\r*\n|\r", "\n", text))


def _decoded(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:  # UTF-16 without a mark
        return content.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeError:
        # Numbers and keys are the same in all code pages. A name from another one is not found.
        return content.decode("cp1252", errors="replace")
