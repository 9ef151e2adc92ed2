"""The texts in a file, and which of its columns hold them."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbutterfly._cli.output import tell
from torchbutterfly._cli.sentences import lines_in
from torchbutterfly._cli.tables import Record, read_records

# The usual names, the likeliest first.
_PAIRS = [
    pair.split()
    for pair in (
        *("text text_pair", "sentence1 sentence2", "sentence_1 sentence_2", "text1 text2"),
        *("text_a text_b", "sentence_a sentence_b", "premise hypothesis", "question1 question2"),
        *("question context", "question sentence", "question passage", "query passage"),
        *("query document", "query text", "query positive", "anchor positive"),
    )
]
_SINGLES = ("text", "sentence", "content", "messages", "conversations", "document", "prompt")
# With no such name, a column is the text if its cells have so many times the words of any other's.
_WORDIER = 3


def _text(cell: Any) -> str:
    """A list is of words, or of a chat's turns."""
    if isinstance(cell, list):
        is_chat = any(isinstance(part, dict) for part in cell)
        return ("\n" if is_chat else " ").join(filter(None, map(_text, cell)))
    if isinstance(cell, dict):
        return _text(cell.get("content", cell.get("value", cell.get("text"))))
    # JSON can hold half a surrogate pair, which no tokenizer takes.
    return cell.encode(errors="replace").decode().strip() if isinstance(cell, str) else ""


def _flat(record: Record) -> Record:
    inner = {
        f"{name}.{key}": cell
        for name, part in record.items()
        if isinstance(part, dict)
        for key, cell in part.items()
    }
    return {str(name): cell for name, cell in record.items()} | inner


def _chosen(records: list[Record], asked: Sequence[str], path: Path) -> list[str]:
    some = records[:: max(1, len(records) // 1000)]
    names = list(dict.fromkeys(name for record in records for name in record))
    by_lower = {name.strip().lower(): name for name in reversed(names)}
    listed = ", ".join(map(repr, names[:12]))
    for name in asked:
        if name not in names and name.lower() not in by_lower:
            raise ValueError(f"{path} has no column {name!r}: give --column one of {listed}")
    if asked:
        return [name if name in names else by_lower[name.lower()] for name in asked]

    @functools.cache
    def words(name: str) -> float:
        texts = [_text(record.get(name)) for record in some]
        is_known = name.lower() in _SINGLES  # any other that has no letters is of numbers or dates
        texts = [text if is_known or any(map(str.isalpha, text)) else "" for text in texts]
        lengths = (max(len(text.split()), len(text) / 8) for text in texts)
        return statistics.fmean(lengths)

    wordy = sorted(filter(words, names), key=words, reverse=True)
    for known in (*_PAIRS, *([name] for name in _SINGLES)):
        if all(by_lower.get(name) in wordy for name in known):
            return [by_lower[name] for name in known]
    if not wordy:
        raise ValueError(f"no column of {path} holds text: it has {listed}")
    if len(wordy) > 1 and words(wordy[0]) < _WORDIER * words(wordy[1]):
        raise ValueError(
            f"several columns of {path} hold text, such as {wordy[0]!r} and {wordy[1]!r}: name one "
            "with --column, or give that twice for pairs"
        )
    distinct = {_text(record.get(wordy[0])) for record in some} - {""}
    if words(wordy[0]) < 2 and 2 * len(distinct) <= len(some):
        raise ValueError(
            f"no column of {path} holds text, and {wordy[0]!r} looks like labels: if it is the "
            "text, name it with --column"
        )
    return wordy[:1]


def read_texts(path: Path, encoding: str | None, asked: Sequence[str]) -> list[tuple[str, ...]]:
    """Each sample is one text, or a pair."""
    known = [*asked, *_SINGLES, *(name for pair in _PAIRS for name in pair)]
    records = read_records(path, encoding, [name for name in known if not name.isdigit()])
    if isinstance(records, bytes):
        if asked:
            raise ValueError(
                f"{path} is read as plain lines, so it has no column {asked[0]!r}: end its name "
                "with .csv, .tsv, .json or .jsonl"
            )
        return [(line,) for line in lines_in(records, path, encoding)]
    if not (records := list(map(_flat, records))):
        raise ValueError(f"{path} has no records: put one sample in each row")
    columns = _chosen(records, asked, path)
    named = " and ".join(map(repr, columns))
    texts = (tuple(_text(record.get(name)) for name in columns) for record in records)
    if not (whole := list(filter(all, texts))):
        raise ValueError(f"no record of {path} has text under {named}: name another --column")
    tell(f"took the text under {named}, from {len(whole)} of {len(records)} records")
    return whole
