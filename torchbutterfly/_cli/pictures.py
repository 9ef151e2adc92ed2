"""Images, as people have them."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

try:
    from PIL import Image, ImageOps
except ImportError as error:
    raise ImportError("reading images needs Pillow: `pip install pillow`") from error

# Not every format that Pillow knows: it opens PostScript by running it.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF", "JPEG2000")
_DEPTHS = (8, 10, 12, 14, 16)


def _in_8_bits(values: Any, is_float: bool) -> Image.Image:
    """White is the top of the least depth that holds the values. Signed ones start at black."""
    values = np.where(np.isfinite(values), values, 0).astype(np.float64)
    lowest = min(values.min(), 0)
    span = values.max() - lowest
    whites = [1] * is_float + [2**bits - 1 for bits in _DEPTHS]
    white = next((white for white in whites if white >= span and lowest == 0), span or 1)
    return Image.fromarray(((values - lowest) * (255 / white)).round().astype(np.uint8))


def read_picture(path: Path, mode: str) -> Image.Image | None:
    """Upright, opaque and in that mode. None if the file is not a whole image."""
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        # Given a path, Pillow maps a grey TIFF into memory, and scrambles one that is turned.
        with path.open("rb") as file, Image.open(file, formats=formats) as stored:
            is_deep = ";16" in str(stored.tile) and stored.mode in ("RGB", "RGBA")
            stored.load()
            picture: Image.Image = stored
            with contextlib.suppress(Exception):  # other tags, which it writes back, may be damaged
                ImageOps.exif_transpose(picture, in_place=True)
            if picture.mode.startswith("I") or picture.mode == "F":  # Pillow would clip these
                picture = _in_8_bits(np.asarray(picture), picture.mode == "F")
            elif is_deep and (high := np.asarray(picture.convert("RGB"))).max() < 64:
                picture = _in_8_bits(high * 256.0, False)  # Pillow keeps only the high bytes
            if picture.has_transparency_data:
                white = Image.new("RGBA", picture.size, "white")
                picture = Image.alpha_composite(white, picture.convert("RGBA"))
            return picture.convert(mode)
    except MemoryError:
        raise
    except Exception:  # a damaged file can fail in any way
        return None
