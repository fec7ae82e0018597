"""Pictures as grey values, from 0 for black to 1 for white. What is transparent counts as white."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paper_problems.errors import InputError

ENDINGS = (
    ".png",
    ".jpg",
    ".jpeg",
    ".mpo",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".pgm",
    ".ppm",
    ".webp",
)
MAX_PIXELS = 170_000_000
_BITS, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 262, 339  # TIFF's tags


def read_picture(path: Path) -> NDArray:
    """The grey values of a picture, with the axes x and y, as a viewer shows it."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore"):
            # From a named file, Pillow maps an uncompressed TIFF with its width and height swapped.
            picture = Image.open(io.BytesIO(path.read_bytes()))
    except Image.DecompressionBombError:
        picture = None
    if picture is None or picture.width * picture.height > MAX_PIXELS:
        raise InputError(f"has more than the limit of {MAX_PIXELS:,} pixels")
    _require_one_frame(picture)
    tags = dict(getattr(picture, "tag_v2", {}))
    clear = picture.info.get("transparency")
    if isinstance(clear, tuple) and "16" in str(
        picture.tile[0].args
    ):  # Pillow keeps the high bytes
        picture.info["transparency"] = tuple(value >> 8 for value in clear)
    upright = ImageOps.exif_transpose(picture)
    is_signed = np.ravel(tags.get(_SAMPLE_FORMAT, 1))[0] == 2
    if upright.mode[0] not in "IF" and not is_signed:
        grey, opacity = np.moveaxis(np.asarray(upright.convert("RGBA").convert("LA")) / 255, 2, 0)
        return (1 - opacity * (1 - grey))[::-1].T
    grey = values = np.asarray(upright)
    if upright.mode != "F":
        bits = int(np.ravel(tags.get(_BITS, 16))[0])
        # Pillow holds unsigned 32 bits as signed, and signed 8 bits as unsigned.
        lowest = -(2 ** (bits - 1)) * is_signed
        grey = ((values.astype(np.int64) - lowest) % 2**bits + lowest) / (2**bits + lowest - 1)
    grey = 1 - grey if tags.get(_PHOTOMETRIC) == 0 else grey.astype(float)
    return (grey if clear is None else np.where(values == clear, 1, grey))[::-1].T


def _require_one_frame(picture: Any) -> None:
    """A camera adds a preview or a second view, and a scanner a smaller copy."""
    frames, size = getattr(picture, "n_frames", 1), picture.size
    if frames > 1 and picture.format != "MPO":
        picture.seek(1)
        if picture.width >= size[0]:
            raise InputError(f"has {frames} frames; save a stack as a NumPy array")
        picture.seek(0)
