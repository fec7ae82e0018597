"""Text files in the encodings that editors and spreadsheets write."""

import codecs
import re
from pathlib import Path

from paper_problems.errors import InputError

#: UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: So many bytes are examined to recognise UTF-16 without a mark.
_EXAMINED_BYTES = 400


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
    text = re.sub("[\ufeff\u200b]", "", text)  # invisible spaces
    text = text.rstrip("\x1a\0")  # DOS's end of file, and padding
    if "\0" in text:
        raise InputError("is not a text file")
    text = re.sub("\r*\n|\r", "\n", text)
    return re.sub("[\xa0\u202f]", " ", text)  # non-breaking spaces


def _decoded(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    # In UTF-16, every other byte of Latin letters and digits is zero.
    start = content[:_EXAMINED_BYTES]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4:
        return content.decode("utf-16-le" if odd_zeros > even_zeros else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeError:
        # Guess the Western code page. A wrong guess spoils only names, not numbers or keys.
        return content.decode("cp1252", errors="replace")
