"""Flat records from nested values, as JSON and Parquet hold them."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from torchbutterfly._cli.rows import Record

_JSON_LINES = r'\s*(\{.*\}|\[.*\]|".*") *\n\s*[\[{"]'  # a whole value on a line, and another
# Python writes a missing value as NaN.
_DECODER = json.JSONDecoder(strict=False, parse_constant=lambda _: None)
# A list of records, alone or in an object after some plain entries. And the end of one document.
_KEY = r'\s*"[^"\n]*"\s*:\s*'
_RECORDS = rf'\s*(\{{({_KEY}("[^"\n]*"|[\w.]+)\s*,)*{_KEY})?\[\s*\{{'
_NEXT_DOCUMENT = r"\}\s*\n\s*\{|\n\} *\{"
_FILLER = re.compile(r"[\s,:]*")
_TOO_LARGE_TO_HOLD = 1 << 17


def of_json(start: str, lines: Iterable[str], pieces: Iterator[str]) -> Iterator[Record]:
    """The file's `start` shows whether to take it by `lines` or in `pieces`."""
    is_large = len(start) > _TOO_LARGE_TO_HOLD and not re.search(_NEXT_DOCUMENT, start)
    rows: Iterable[Any]
    if re.match(_JSON_LINES, start):
        rows = (x for number, line in enumerate(lines) for x in _values(line, number))
    elif is_large and re.match(_RECORDS, start):
        rows = _Stream(pieces).rows()
    else:
        values = list(_values("".join(pieces)))
        rows = _rows_in(values[0]) if len(values) == 1 else values
    return itertools.chain.from_iterable(map(flattened, rows))


class _Stream:
    """Decodes the entries of a document's outermost lists, one at a time."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self._pieces, self._text = pieces, ""

    def _has_grown(self) -> bool:
        """To twice its length, so that a long entry is not decoded too often."""
        more, size = [self._text], 0
        while size <= len(self._text) and (piece := next(self._pieces, None)) is not None:
            more.append(piece)
            size += len(piece)
        self._text = "".join(more)
        return len(more) > 1

    def _takes(self, mark: str) -> bool:
        while not (rest := _FILLER.sub("", self._text, 1)):
            if not self._has_grown():
                raise ValueError("it is not JSON, as it is cut short: copy it again")
        self._text = rest.removeprefix(mark)
        return rest.startswith(mark)

    def _value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text)
            except json.JSONDecodeError as error:
                if not self._has_grown():
                    place = self._text[max(error.pos - 40, 0) : error.pos + 10]
                    raise ValueError(f"it is not JSON, at {place!r}: mend it") from None
            else:  # a number may go on in the next piece
                if len(self._text) > end + 2 or not self._has_grown():
                    self._text = self._text[end:]
                    return value

    def _entries(self) -> Iterator[Any]:
        while not self._takes("]"):
            yield self._value()

    def rows(self) -> Iterator[Any]:
        if self._takes("["):
            yield from self._entries()
        elif self._takes("{"):
            while not self._takes("}"):
                key = self._value()
                entries = self._entries() if self._takes("[") else [self._value()]
                yield from ({key: entry} for entry in entries)
        yield from _values(self._text + "".join(self._pieces))


def _values(text: str, lines_before: int = 0) -> Iterator[Any]:
    """Of JSON, where several may follow one another."""
    text, end = text.rstrip(), 0
    while start := re.compile(r"\S").search(text, end):
        try:
            value, end = _DECODER.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            line = lines_before + error.lineno
            raise ValueError(f"line {line} is not JSON ({error.msg}): mend it") from None
        yield value


def _rows_in(table: Any) -> list[Any]:
    """Of a whole JSON file, in any of the layouts that pandas writes."""
    if not isinstance(table, dict):
        return table if isinstance(table, list) else [table]
    if "columns" in table and all(isinstance(row, list) for row in table.get("data", [None])):
        return [dict(zip(table["columns"], row, strict=False)) for row in table["data"]]
    # A column is a list, or has its cells under the rows' numbers.
    columns = [
        list(x.values()) if isinstance(x, dict) and "".join(x).isdecimal() else x
        for x in table.values()
    ]
    if all(isinstance(x, list) and len(x) == len(columns[0]) for x in columns):
        return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
    has_ids = all(isinstance(x, dict) or re.search(r"\d", key) for key, x in table.items())
    return list(table.values()) if has_ids else [table]


def _cell(value: Any) -> str | None:
    """A chat's turns are joined, and so are a text's words. None for what holds several cells."""
    if isinstance(value, list):
        if all(isinstance(turn, dict) and turn.keys() & {"role", "from"} for turn in value):
            said = (turn.get("content", turn.get("value", turn.get("text"))) for turn in value)
            parts = (part for x in said for part in (x if isinstance(x, list) else [x]))
            texts = (part.get("text") if isinstance(part, dict) else part for part in parts)
            return "\n".join(text for text in texts if isinstance(text, str))
        is_words = not any(isinstance(x, dict | list) or " " in str(x) for x in value)
        return " ".join(map(str, value)) if is_words else None
    if isinstance(value, bytes):  # older programs do not mark their texts in Parquet
        text = value.decode(errors="replace")
        return "" if "\ufffd" in text else text
    return None if isinstance(value, dict) else "" if value is None else str(value)


def flattened(value: Any, path: str = "") -> Iterator[Record]:
    """A column's name is its path of keys. Each entry of an inner list is a record of its own."""
    if not path and isinstance(value, list) and not any(isinstance(x, dict) for x in value):
        value = dict(enumerate(value, 1))
    record, waiting = {}, [(path, value)]
    for name, part in waiting:
        if (cell := _cell(part)) is not None:
            record[name or "text"] = cell
        elif name.endswith("labels") and isinstance(part, list) and isinstance(part[0], str):
            record[name] = ", ".join(map(str, part))
        elif isinstance(part, dict):
            waiting += [(f"{name}.{key}".lstrip("."), inner) for key, inner in part.items()]
        else:
            yield from (inner for entry in part for inner in flattened(entry, name))
    yield record
