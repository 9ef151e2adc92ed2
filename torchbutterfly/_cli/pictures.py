"""Folders of images, as people have them."""

import os
from pathlib import Path

import numpy as np

try:
    from PIL import Image, ImageOps
except ImportError as error:
    raise ImportError("reading images needs Pillow: `pip install pillow`") from error

# Not every format that Pillow knows: it opens PostScript by running it.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF", "JPEG2000")


def files_under(folder: Path) -> list[Path]:
    """Through subfolders and links to them, in a fixed order, without what is hidden."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = os.path.realpath(parent) not in seen
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if is_new and name[0] != "."]
    return [path for path in found if path.is_file()]


def read_picture(path: Path, mode: str) -> Image.Image | None:
    """Upright, opaque and in that mode. None if the file is not a whole image."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as stored:
            picture = ImageOps.exif_transpose(stored)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None
    if picture.mode.startswith("I") or picture.mode == "F":  # Pillow would clip these at 255
        values = np.asarray(picture, dtype=np.float32)
        white = 65535
        if picture.mode == "F":
            white = 1 if values.max() <= 1 else 255
        picture = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if picture.has_transparency_data:
        paper = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(paper, picture.convert("RGBA"))
    return picture.convert(mode)
