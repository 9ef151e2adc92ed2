"""Opens a file of samples, and hands it to the library that reads its format."""

from __future__ import annotations

import contextlib
import functools
import gzip
import io
import itertools
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from torchbutterfly._cli.output import tell
from torchbutterfly._cli.records import Records, flattened, of_json, of_json_lines
from torchbutterfly._cli.rows import is_table, of_delimited, under_header

_MIB = 1 << 20
_MOST_MIB, _MOST_SHARED_MIB, _LONGEST_LINE_MIB = 1024, 256, 16
_FORMATS = "save the samples as CSV, JSON Lines, Parquet, xlsx or plain lines"
_OTHERS = r"\.(xls|ods|numbers|arrow|feather|pkl|pickle|pt|np[yz]|db|pdf|docx?|rtf|xml|html?|ya?ml)"
_JSON = r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*"[^"\n]*"\s*[,\]]'
# A whole value on a line, and another. And the end of a record on several lines, with no comma.
_JSON_LINES, _NEXT_RECORD = r'\s*(\{.*\}|\[.*\]|".*") *\n\s*[\[{"]', r"\}\s*\n\s*\{|\n\} *\{"


@contextlib.contextmanager
def opened(
    path: Path, encoding: str | None, asked: Sequence[str]
) -> Iterator[Callable[[], Records]]:
    """Yields a function that goes through the file anew. A ValueError gains the file's name."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    try:
        if re.fullmatch(_OTHERS, suffix):
            raise ValueError(f"the command does not read {suffix} files: {_FORMATS}")
        with contextlib.ExitStack() as files:
            file = _unpacked(files.enter_context(path.open("rb")), files)
            start = file.read(4)
            if start == b"PAR1" or suffix in (".parquet", ".pq"):
                yield functools.partial(_of_parquet, file)
            elif start == b"PK\3\4" or suffix == ".xlsx":
                yield functools.partial(_of_workbook, file, asked)
            else:
                text = files.enter_context(_decoded(file, encoding))
                yield functools.partial(_of_text, text, suffix, asked)
    except ModuleNotFoundError as error:
        raise ImportError(f"reading {path} needs a package: `pip install {error.name}`") from error
    except UnicodeDecodeError as error:
        place = error.object[max(error.start - 40, 0) : error.end]
        raise ValueError(
            f"{path} is not {error.encoding} text, at {place!r}: mend that, or name the file's "
            "encoding, as in --encoding cp1252"
        ) from None
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}): copy it again") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _unpacked(file: Any, files: contextlib.ExitStack) -> Any:
    """What comes from a pipe or is in gzip is copied, since it is read more than once."""
    start = file.peek(4)
    if start.startswith(b"\x1f\x8b") or not file.seekable():
        source = gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file
        file, start = files.enter_context(tempfile.TemporaryFile()), b""  # noqa: SIM115
        file.writelines(itertools.islice(iter(lambda: source.read(_MIB), b""), _MOST_MIB + 1))
    if file.seek(0, io.SEEK_END) > _MOST_MIB * _MIB and not start.startswith(b"PAR1"):
        raise ValueError("it is above the limit of 1 GiB: a few thousand samples are enough")
    file.seek(0)
    return file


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


def _decoded(file: Any, encoding: str | None) -> IO[str]:
    try:
        return io.TextIOWrapper(file, encoding or _encoding_of(file))
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}: try cp1252") from None


def _lines(text: IO[str]) -> Iterator[str]:
    text.seek(0)
    while line := text.readline(_LONGEST_LINE_MIB * _MIB + 1):
        if len(line) > _LONGEST_LINE_MIB * _MIB:
            raise ValueError(f"a line is above {_LONGEST_LINE_MIB} MiB: put one sample on each")
        yield line.replace("\0", "").replace("\ufeff", "")


def _of_text(text: IO[str], suffix: str, asked: Sequence[str]) -> Records:
    text.seek(0)
    start, lines = text.read(1 << 18).replace("\ufeff", ""), functools.partial(_lines, text)
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(_JSON, start):
        if re.match(_JSON_LINES, start):
            return of_json_lines(lines())
        text.seek(0)
        chunks = iter(lambda: text.read(1 << 16).replace("\ufeff", ""), "")
        return of_json(chunks, bool(re.search(_NEXT_RECORD, start)))
    if suffix in (".csv", ".tsv", ".tab") or asked or is_table(start.splitlines()):
        return of_delimited(lines, asked)
    return (((n,), {"text": line}) for n, line in enumerate(filter(str.strip, lines())))


def _of_parquet(file: IO[bytes]) -> Records:
    import pyarrow  # type: ignore[import-untyped]
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(file, buffer_size=_MIB, pre_buffer=False)
        rows = (
            row for part in table.iter_batches(64, use_threads=False) for row in part.to_pylist()
        )
        for number, row in enumerate(rows):
            yield from flattened((number,), "", row)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a whole Parquet file ({error}): copy it again") from None


def _of_workbook(file: IO[bytes], asked: Sequence[str]) -> Records:
    import openpyxl  # type: ignore[import-untyped]
    from openpyxl.utils.escape import unescape  # type: ignore[import-untyped]

    try:
        with zipfile.ZipFile(file) as archive:
            sizes = {part.filename: part.file_size // _MIB for part in archive.infolist()}
        # Only the sheets are streamed. The texts that they share are held.
        held = sum(size for name, size in sizes.items() if "worksheets/" not in name)
        if held > _MOST_SHARED_MIB or sum(sizes.values()) > _MOST_MIB:
            raise ValueError(f"its texts are above the limit of {_MOST_SHARED_MIB} MiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and the like, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = (["" if x is None else unescape(str(x)) for x in row] for row in sheet.values)
            prefix = f"{sheet.title}." * (len(sheets) > 1)
            for place, record in under_header(rows, asked):
                yield place, {prefix + name: cell for name, cell in record.items()}
    except (zipfile.BadZipFile, LookupError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"it cannot be read as an xlsx workbook ({error}): {_FORMATS}") from None
