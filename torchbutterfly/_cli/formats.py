"""Opens a file of samples, and hands it to the library that reads its format."""

import contextlib
import functools
import gzip
import io
import itertools
import json
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from torchbutterfly._cli.output import tell
from torchbutterfly._cli.rows import Record, is_table, of_delimited, under_header

_MIB, _GIB = 1 << 20, 1 << 30
_FORMATS = "save the samples as CSV, JSON Lines, Parquet, xlsx or plain lines"
_OTHERS = r"\.(xls|ods|numbers|arrow|feather|pkl|pickle|pt|np[yz]|db|pdf|docx?|rtf|xml|html?|ya?ml)"
_JSON = r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*"[^"\n]*"\s*[,\]]'
_JSON_LINES = r'\s*(\{.*\}|\[.*\]|".*") *\n\s*[\[{"]'  # a whole value on a line, and another
# Python writes a missing value as NaN.
_DECODER = json.JSONDecoder(strict=False, parse_constant=lambda _: None)


@contextlib.contextmanager
def opened(
    path: Path, encoding: str | None, asked: Sequence[str]
) -> Iterator[Callable[[], Iterator[Record]]]:
    """Yields a function that goes through the file anew. A ValueError gains the file's name."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    try:
        if re.fullmatch(_OTHERS, suffix):
            raise ValueError(f"the command does not read {suffix} files: {_FORMATS}")
        with path.open("rb") as stored, tempfile.TemporaryFile() as spare:
            file = _unpacked(stored, spare)
            start = file.read(4)
            if start == b"PAR1" or suffix in (".parquet", ".pq"):
                yield functools.partial(_of_parquet, file)
            elif file.seek(0, io.SEEK_END) > _GIB:
                raise ValueError("it is above the limit of 1 GiB: some thousand samples are enough")
            elif start == b"PK\3\4" or suffix == ".xlsx":
                yield functools.partial(_of_workbook, file, asked)
            else:
                with io.TextIOWrapper(file, encoding or _encoding_of(file)) as text:
                    yield functools.partial(_of_text, text, suffix, asked)
    except ModuleNotFoundError as error:
        raise ImportError(f"reading {path} needs a package: `pip install {error.name}`") from error
    except UnicodeDecodeError as error:
        place = error.object[max(error.start - 40, 0) : error.end]
        raise ValueError(
            f"{path} is not {error.encoding} text, at {place!r}: mend that, or name the file's "
            "encoding, as in --encoding cp1252"
        ) from None
    except (EOFError, gzip.BadGzipFile, zlib.error, RecursionError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}): copy it again") from None
    except (ValueError, LookupError) as error:  # the second is of an unknown encoding
        raise ValueError(f"{path}: {error}") from None


def _unpacked(file: Any, spare: IO[bytes]) -> Any:
    """What comes from a pipe or is in gzip is copied, since it is read more than once."""
    if file.peek(2).startswith(b"\x1f\x8b"):
        file = gzip.GzipFile(fileobj=file)
    elif file.seekable():
        return file
    spare.writelines(itertools.islice(iter(lambda: file.read(_MIB), b""), _GIB // _MIB + 1))
    spare.seek(0)
    return spare


def _encoding_of(file: IO[bytes]) -> str:
    import chardet

    # Lines in ASCII say nothing of the encoding, and any number of them may come first.
    file.seek(0)
    sample = bytearray(file.read(256))
    while len(sample) < _MIB and (line := file.readline(_MIB)):
        sample += line * (not line.isascii())
    if (found := chardet.detect(sample, exclude_encodings=["utf-7"])["encoding"]) is None:
        raise ValueError(f"it is not text, or holds NUL bytes: {_FORMATS}, or give --encoding")
    if found.lower().startswith("utf"):
        return found
    # One stray byte must not turn every other letter of a UTF-8 file into nonsense.
    others = re.sub("[\0-\x7f]", "", sample.decode(errors="replace"))
    if 4 * others.count("\ufffd") <= len(others):
        return "utf-8"
    tell(f"reading the file as {found}: if it is not, name its encoding with --encoding")
    return found


def _of_text(text: IO[str], suffix: str, asked: Sequence[str]) -> Iterator[Record]:
    def lines() -> Iterator[str]:
        text.seek(0)
        return (line.replace("\0", "").replace("\ufeff", "") for line in text)

    first = list(itertools.islice(lines(), 50))
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(_JSON, "".join(first)):
        if re.match(_JSON_LINES, "".join(first)):
            rows = (x for number, line in enumerate(lines()) for x in _values(line, number))
        else:
            values = list(_values("".join(lines())))
            rows = (row for row in (_rows_in(values[0]) if len(values) == 1 else values))
        return itertools.chain.from_iterable(map(_flattened, rows))
    if suffix in (".csv", ".tsv", ".tab") or asked or is_table(first):
        return of_delimited(lines, asked)
    return ({"text": line} for line in lines())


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


def _flattened(value: Any, path: str = "") -> Iterator[Record]:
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
            yield from (inner for entry in part for inner in _flattened(entry, name))
    yield record


def _of_parquet(file: IO[bytes]) -> Iterator[Record]:
    import pyarrow  # type: ignore[import-untyped]
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(file, buffer_size=_MIB, pre_buffer=False)
        for part in table.iter_batches(64, use_threads=False):
            yield from itertools.chain.from_iterable(map(_flattened, part.to_pylist()))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a whole Parquet file ({error}): copy it again") from None


def _of_workbook(file: IO[bytes], asked: Sequence[str]) -> Iterator[Record]:
    import openpyxl  # type: ignore[import-untyped]
    from openpyxl.utils.escape import unescape  # type: ignore[import-untyped]

    try:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > _GIB:
            raise ValueError("unpacked, it is above the limit of 1 GiB")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = (["" if x is None else unescape(str(x)) for x in row] for row in sheet.values)
            prefix = f"{sheet.title}." * (len(sheets) > 1)
            for record in under_header(rows, asked):
                yield {prefix + name: cell for name, cell in record.items()}
    except (zipfile.BadZipFile, LookupError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"it cannot be read as an xlsx workbook ({error}): {_FORMATS}") from None
