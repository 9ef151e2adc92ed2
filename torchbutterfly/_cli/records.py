"""Flat records from nested values, as JSON and Parquet hold them."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

# Each record's place in the file, and its cells by their columns. A file that is laid out by
# columns gives a record in parts, which have the same place.
Records = Iterator[tuple[tuple[int, ...], dict[str, str]]]
_Events = Iterator[tuple[str, Any]]

_SPEAKERS = {"role", "from"}
_NAN = re.compile(r'((?<!\\)": ?)(NaN|-?Infinity)')


def _cell(value: Any) -> str | None:
    """A chat's turns are joined, and so are a text's words. None for what holds several cells."""
    if isinstance(value, list):
        if all(isinstance(turn, dict) and turn.keys() & _SPEAKERS for turn in value):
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


def flattened(place: tuple[int, ...], path: str, value: Any) -> Records:
    """A column's name is its path of keys. Each entry of an inner list is a record of its own."""
    if isinstance(value, list) and len(place) == 1:
        is_row = not any(isinstance(cell, dict) for cell in value)
        value = dict(enumerate(value, 1)) if is_row else value
    record, waiting = {}, [(path, value)]
    for name, part in waiting:
        if (cell := _cell(part)) is not None:
            record[name or "text"] = cell
        elif isinstance(part, dict):
            waiting += [(f"{name}.{key}".lstrip("."), inner) for key, inner in part.items()]
        else:
            for number, entry in enumerate(part):
                yield from flattened((*place, number), name, entry)
    yield place, record


def of_json_lines(lines: Iterable[str]) -> Records:
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    for row, (number, line) in enumerate(filled):
        try:
            yield from flattened(
                (row,), "", json.loads(line, strict=False, parse_constant=lambda _: None)
            )
        except (json.JSONDecodeError, RecursionError) as error:
            problem = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(f"line {number} is not JSON ({problem}): mend or remove it") from None


def _inside(events: _Events) -> _Events:
    return itertools.takewhile(lambda event: not event[0].startswith("end"), events)


def _whole(first: tuple[str, Any], events: _Events) -> Any:
    if first[0] == "start_array":
        return [_whole(event, events) for event in _inside(events)]
    if first[0] == "start_map":
        return {key: _whole(next(events), events) for _, key in _inside(events)}
    return first[1]


def _rows(
    first: tuple[str, Any], events: _Events, path: str = "", number: int = 0
) -> Iterator[tuple[int, str, Any]]:
    """The entries of the outermost lists, and the records that stand under numbers or names."""
    if first[0] == "start_array":
        for row, event in enumerate(_inside(events)):
            yield row, path, _whole(event, events)
    elif first[0] == "start_map":
        for place, (_, key) in enumerate(_inside(events)):
            if key.isdecimal():
                yield int(key), path, _whole(next(events), events)
            elif (event := next(events))[0].startswith("start"):
                yield from _rows(event, events, f"{path}.{key}".lstrip("."), place)
            else:
                yield number, f"{path}.{key}" if "." in path else key, event[1]
    else:
        yield 0, path, first[1]


def _without_nan(chunks: Iterable[str]) -> Iterator[bytes]:
    """Python writes a missing value as NaN, which is not JSON. No key is cut from its value."""
    rest = ""
    for chunk in chunks:
        whole, comma, last = chunk.rpartition(",")
        text, rest = (rest + whole + comma, last) if comma else (rest, chunk)
        yield _NAN.sub(r"\1null", text).encode()
    yield _NAN.sub(r"\1null", rest).encode()


def of_json(chunks: Iterable[str], are_several: bool) -> Records:
    """One document, or several that are each a record."""
    import ijson  # type: ignore[import-untyped]

    events = ijson.basic_parse(
        ijson.from_iter(filter(None, _without_nan(chunks))), multiple_values=True
    )
    header = []
    try:
        for number, first in enumerate(events):
            rows = (
                [(number, "", _whole(first, events))]
                if are_several or number
                else _rows(first, events)
            )
            for row, path, value in rows:
                if path == "columns":  # as pandas writes with orient="split"
                    header.append(value)
                    continue
                if path == "data" and header and isinstance(value, list):
                    path, value = "", dict(zip(map(str, header), value, strict=False))
                yield from flattened((row,), path, value)
    except (ijson.JSONError, RecursionError) as error:
        problem = " ".join(str(error).replace("(right here) ------^", "").split())
        raise ValueError(
            f"it is not JSON ({problem}): give a list of records, or one record on each line"
        ) from None
