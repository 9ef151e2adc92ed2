"""Text files with one sample a line, as people save them."""

import codecs
import re
from pathlib import Path

_MAX_BYTES = 1 << 30
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero bytes of its spaces and line ends: many, and on one side.
    even, odd = (content[first:4096:2].count(0) for first in (0, 1))
    if max(even, odd) > max(4 * min(even, odd), len(content[:4096]) / 32, 2):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines that are not blank, without the space around them."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is above the limit of 1 GiB: a few thousand lines are enough")
    content = path.read_bytes()
    encoding = encoding or _encoding_of(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}: try cp1252") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} of {path} is not {encoding} text: save the file as UTF-8, or name its "
            "encoding, as in --encoding cp1252"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes: give a text file with one sample on each line")
    lines = (line.replace("\ufeff", "").strip() for line in re.split(r"[\r\n]", text))
    samples = [line for line in lines if line]
    if not samples:
        raise ValueError(f"{path} has no text: put one sample on each line")
    return samples
