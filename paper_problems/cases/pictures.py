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

# TIFF's tags, and the values of two of them.
_BITS = 258
_PHOTOMETRIC = 262
_WHITE_IS_ZERO = 0
_SAMPLE_FORMAT = 339
_SIGNED = 2


def read_picture(path: Path) -> NDArray:
    """The grey values of a picture, with the axes x and y, as a viewer shows it."""
    from PIL import ImageOps

    picture = _opened(path)
    _require_one_frame(picture)
    tags = dict(getattr(picture, "tag_v2", {}))
    transparent = picture.info.get("transparency")
    # Of 16-bit colours Pillow keeps the high bytes, but it leaves the transparent colour whole.
    if isinstance(transparent, tuple) and "16" in str(picture.tile[0].args):
        picture.info["transparency"] = tuple(value >> 8 for value in transparent)
    upright = ImageOps.exif_transpose(picture)
    has_wide_samples = upright.mode.startswith(("I", "F"))
    if has_wide_samples or _is_signed(tags):
        grey = _grey_of_samples(upright, tags, transparent)
    else:
        grey = _grey_of_colours(upright)
    return grey[::-1].T  # a picture's rows run downwards


def _opened(path: Path) -> Any:
    from PIL import Image

    too_large = InputError(f"has more than the limit of {MAX_PIXELS:,} pixels")
    try:
        with warnings.catch_warnings(action="ignore"):
            # From a named file, Pillow maps an uncompressed TIFF with its width and height swapped.
            picture = Image.open(io.BytesIO(path.read_bytes()))
    except Image.DecompressionBombError:
        raise too_large from None
    if picture.width * picture.height > MAX_PIXELS:
        raise too_large
    return picture


def _grey_of_colours(picture: Any) -> NDArray:
    """For pictures with at most 8 bits in a channel, which Pillow converts without loss."""
    channels = np.asarray(picture.convert("RGBA").convert("LA")) / 255
    grey, opacity = np.moveaxis(channels, 2, 0)
    return 1 - opacity * (1 - grey)


def _grey_of_samples(picture: Any, tags: dict[int, Any], transparent: Any) -> NDArray:
    """For pictures of one channel. Integers are divided by the largest that their type holds."""
    samples = np.asarray(picture)
    grey = samples
    if picture.mode != "F":
        bits = int(np.ravel(tags.get(_BITS, 16))[0])
        lowest = -(2 ** (bits - 1)) if _is_signed(tags) else 0
        highest = lowest + 2**bits - 1
        # Pillow holds unsigned 32 bits as signed, and signed 8 bits as unsigned. So wrap them back.
        grey = ((samples.astype(np.int64) - lowest) % 2**bits + lowest) / highest
    grey = 1 - grey if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO else grey.astype(float)
    if transparent is None:
        return grey
    return np.where(samples == transparent, 1, grey)


def _is_signed(tags: dict[int, Any]) -> bool:
    return _SAMPLE_FORMAT in tags and np.ravel(tags[_SAMPLE_FORMAT])[0] == _SIGNED


def _require_one_frame(picture: Any) -> None:
    """Refuse a stack. A camera's second view (MPO) and a scanner's smaller copy do not count."""
    frames = getattr(picture, "n_frames", 1)
    if frames > 1 and picture.format != "MPO":
        first_width = picture.width
        picture.seek(1)
        if picture.width >= first_width:
            raise InputError(f"has {frames} frames; save a stack as a NumPy array")
        picture.seek(0)
