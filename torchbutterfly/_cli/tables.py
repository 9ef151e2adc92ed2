"""Records from JSON, JSON Lines, CSV, TSV and Parquet files."""

from __future__ import annotations

import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbutterfly._cli.output import tell
from torchbutterfly._cli.sentences import decoded, is_whole, read_content

Record = dict[str, Any]

_JSON, _DELIMITED = (".json", ".jsonl", ".ndjson"), (".csv", ".tsv", ".tab")
_OTHERS = {
    "a spreadsheet": "xlsx xls xlsm ods numbers",
    "an Arrow file": "arrow feather",
    "a pickle, which could run code": "pkl pickle pt pth joblib",
    "an array file": "npy npz h5 hdf5 safetensors",
    "a database": "db sqlite sqlite3 duckdb",
    "a document": "pdf doc docx odt rtf epub",
    "a markup file": "xml html htm yaml yml",
    "an archive": "zip tar tgz bz2 xz zst 7z rar",
    "a picture or a sound": "jpg jpeg png wav flac mp3 ogg",
}
_MOST_PARQUET_ROWS = 200_000
_SNIFFED_ROWS = 200
_DEEPEST = 200
_ALL_BUT_BRACKETS = re.compile(r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?|[^\]\[{}"]+')
_ODD_SHARE = 0.25
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


def read_records(path: Path, encoding: str | None, names: Sequence[str]) -> list[Record] | bytes:
    """A file of plain lines gives its bytes. `names` are those that a header is likely to hold."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for kind, suffixes in _OTHERS.items():
        if suffix[1:] in suffixes.split():
            raise ValueError(
                f"{path} is {kind} ({suffix}), which the command does not read: save its text as "
                "CSV, JSON Lines, Parquet or plain lines"
            )
    if suffix in (".parquet", ".pq") or _starts_as_parquet(path):
        return _parquet(path)
    content = read_content(path)
    text = decoded(content, encoding).replace("\ufeff", "")
    is_json = suffix in _JSON or (
        suffix not in _DELIMITED and re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*"', text)
    )
    if not is_json and suffix not in _DELIMITED:
        return content
    if not is_whole(content, encoding):
        line = text[: text.find("\ufffd")].count("\n") + 1
        raise ValueError(
            f"line {line} of {path} is not {encoding or 'UTF-8'} text: save the file as UTF-8, or "
            "name its encoding, as in --encoding cp1252"
        )
    if not is_json:
        return _delimited(text, suffix, names, path)
    try:
        return _json(text, path)
    except ValueError:
        if suffix in _JSON:
            raise
        return content


def _starts_as_parquet(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(path: Path) -> list[Record]:
    try:
        import pyarrow  # type: ignore[import-untyped]
        from pyarrow import parquet
    except ImportError as error:
        raise ImportError("reading Parquet needs pyarrow: `pip install pyarrow`") from error
    try:
        with parquet.ParquetFile(path) as file:
            names = [field.name for field in file.schema_arrow if "string" in str(field.type)]
            parts = file.iter_batches(4096, columns=names or None)
            rows = itertools.chain.from_iterable(part.to_pylist() for part in parts)
            return list(itertools.islice(rows, _MOST_PARQUET_ROWS))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a whole Parquet file ({error}): copy it again") from None


def _json(text: str, path: Path) -> list[Record]:
    # The parser recurses, and can overflow the stack where a library has raised Python's limit.
    depths = itertools.accumulate(1 if x in "[{" else -1 for x in _ALL_BUT_BRACKETS.sub("", text))
    if any(depth > _DEEPEST for depth in depths):
        raise ValueError(f"{path} is nested too deeply: give a list of records")
    try:
        entries = _entries(json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        entries = _json_lines(text, path, error)
    return [_record(entry) for entry in entries]


def _json_lines(text: str, path: Path, error: json.JSONDecodeError) -> list[Any]:
    entries, odd = [], []
    for number, line in enumerate(re.split(r"\r\n|[\r\n]", text), 1):
        try:
            entries += [json.loads(line, strict=False)] if line.strip() else []
        except json.JSONDecodeError:
            odd.append(number)
    is_document = not error.msg.startswith("Extra data") and text.lstrip()[:1] == "["
    if is_document or not entries or len(odd) > _ODD_SHARE * (len(entries) + len(odd)):
        line = error.lineno if is_document or not odd else odd[0]
        raise ValueError(
            f"line {line} of {path} is not JSON: give a list of records, or one record on each line"
        )
    if odd:
        tell(f"passed over {len(odd)} lines of {path} that are not JSON, such as line {odd[0]}")
    return entries


def _entries(document: Any) -> list[Any]:
    """A list, perhaps under a key; or columns, as pandas and datasets write them."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    lists = {name: x for name, x in document.items() if isinstance(x, list)}
    if "columns" in lists and all(isinstance(row, list) for row in lists.get("data", [0])):
        return [dict(zip(lists["columns"], row, strict=False)) for row in lists["data"]]
    if lists and isinstance((longest := max(lists.values(), key=len)) and longest[0], dict):
        return longest
    if lists:
        return [
            dict(zip(lists, row, strict=True)) for row in itertools.zip_longest(*lists.values())
        ]
    if document and all(isinstance(x, dict) for x in document.values()):
        rows = next(iter(document.values()))
        if not all(map(str.isdigit, rows)):
            return list(document.values())
        return [{name: column.get(row) for name, column in document.items()} for row in rows]
    return [document]


def _record(entry: Any) -> Record:
    if isinstance(entry, dict):
        return entry
    is_row = isinstance(entry, list) and not any(isinstance(cell, dict) for cell in entry)
    return {str(n): cell for n, cell in enumerate(entry, 1)} if is_row else {"text": entry}


def _rows(text: str, delimiter: str, count: int | None = None) -> list[list[str]]:
    def read(**options: Any) -> list[list[str]]:
        lines = io.StringIO(text, newline="")
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **options)
        stripped = ([cell.strip() for cell in row] for row in rows)
        return list(itertools.islice(filter(any, stripped), count))

    try:
        return read(strict=True)
    except csv.Error as error:
        # Files with tabs are often written with no quoting, so a quote in them is only text.
        if delimiter == "\t":
            return read(quoting=csv.QUOTE_NONE)
        if "end of data" in str(error):
            raise
        return read()


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """And the share of the rows that have it."""
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    return width, count / max(len(rows), 1)


def _delimiter(text: str, suffix: str) -> str:
    """The one that gives the rows one width, above 1. The suffix's own is tried first."""
    own = "," if suffix == ".csv" else "\t"

    def fit(delimiter: str) -> tuple[float, int]:
        try:
            width, share = _usual_width(_rows(text, delimiter, _SNIFFED_ROWS))
        except csv.Error:
            return 0, 0
        return (round(share, 2), width) if width > 1 and share > 0.6 else (0, 0)

    return max(dict.fromkeys([own, *"\t;,|"]), key=fit)


def _header_place(rows: list[list[str]], names: Sequence[str]) -> int | None:
    """By a name that is known, or else by short cells above longer ones or above numbers."""
    known, width = {name.lower() for name in names}, _usual_width(rows)[0]
    for place, row in enumerate(rows[:10]):
        if known & {cell.lower() for cell in row} and (len(row) >= width or place == 0):
            return place
    place = next((n for n, row in enumerate(rows[:10]) if sum(map(bool, row)) >= min(width, 2)), 0)
    is_name = [
        all(len(x.split()) < 4 and not _NUMBER.fullmatch(x) for x in row) for row in rows[:12]
    ]
    if is_name[place : place + 3] == [True, True, False]:  # a header of two rows
        place += 1
    is_short = max(len(cell.split()) for cell in rows[place]) < 2 or width > 1
    return place if is_name[place] and is_short else None


def _delimited(text: str, suffix: str, names: Sequence[str], path: Path) -> list[Record]:
    stated = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    text = text[stated.end() :] if stated else text
    delimiter = stated[1] if stated else _delimiter(text, suffix)
    limit = csv.field_size_limit(max(len(text), 1))
    try:
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise ValueError(
            f"{path} is not a whole table ({error}): look for a quote that is never closed"
        ) from None
    finally:
        csv.field_size_limit(limit)
    place = _header_place(rows, names) if rows else None
    header = [] if place is None else rows[place]
    if len(header) == 1 and any(len(row) > 1 for row in rows):  # its delimiters are then text
        rows = [[f"{delimiter} ".join(row)] for row in rows]
    rows = rows if place is None else rows[place + 1 :]
    width = len(header) or _usual_width(rows)[0]
    if ragged := [row for row in rows if any(row[width:])]:
        problem = f"more than {width} cells, such as {delimiter.join(ragged[0])[:60]!r}"
        if len(ragged) > _ODD_SHARE * len(rows):
            raise ValueError(f"rows of {path} have {problem}: quote text that holds {delimiter!r}")
        tell(f"passed over {len(ragged)} rows with {problem}")
    keys = [
        name if name and name not in header[:number] else str(number + 1)
        for number, name in enumerate(header or [""] * width)
    ]
    usable = (row for row in rows if not any(row[width:]) and row != header)
    return [dict(zip(keys, row, strict=False)) for row in usable]
