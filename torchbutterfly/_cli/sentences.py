"""Text files with one sample a line, as people save them."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from torchbutterfly._cli.output import tell

_MAX_BYTES = 1 << 30
# More unreadable lines than this share mean that the file is of another kind.
_ODD_SHARE = 0.25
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


def read_content(path: Path) -> bytes:
    """Unpacked, if it is in gzip."""
    too_large = ValueError(f"{path} is above the limit of 1 GiB: a few thousand samples are enough")
    if path.stat().st_size > _MAX_BYTES:
        raise too_large
    if not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}): copy it again") from None
    if len(content) > _MAX_BYTES:
        raise too_large
    return content


def decoded(content: bytes, encoding: str | None) -> str:
    """What cannot be read is replaced by a mark."""
    try:
        return content.decode(encoding or _encoding_of(content), "replace")
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}: try cp1252") from None


def is_whole(content: bytes, encoding: str | None) -> bool:
    try:
        content.decode(encoding or _encoding_of(content))
    except UnicodeDecodeError:
        return False
    return True


def lines_in(content: bytes, path: Path, encoding: str | None) -> list[str]:
    """The lines that are not blank, without the space around them."""
    encoding = encoding or _encoding_of(content)
    text = decoded(content, encoding)
    # The mark for what could not be read may also be in the file itself.
    is_readable = is_whole(content, encoding)
    lines = [line.replace("\ufeff", "").strip() for line in re.split(r"\r\n|[\r\n]", text)]
    odd = [
        number
        for number, line in enumerate(lines, 1)
        if "\0" in line or (not is_readable and "\ufffd" in line)
    ]
    count = sum(map(bool, lines))
    if count == 0:
        raise ValueError(f"{path} has no text: put one sample on each line")
    if odd:
        problem = f"line {odd[0]} of {path} " + (
            "holds NUL bytes: give a text file with one sample on each line"
            if "\0" in lines[odd[0] - 1]
            else f"is not {encoding} text: save the file as UTF-8, or name its encoding, as in "
            "--encoding cp1252"
        )
        if len(odd) > _ODD_SHARE * count:
            raise ValueError(problem)
        tell(f"passed over {len(odd)} lines, since {problem}")
    unread = set(odd)
    return [line for number, line in enumerate(lines, 1) if line and number not in unread]
