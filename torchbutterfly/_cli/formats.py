"""Opens a file of samples, and hands it to the library that reads its format."""

import contextlib
import functools
import gzip
import io
import itertools
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from torchbutterfly._cli.nested import flattened, of_json
from torchbutterfly._cli.output import tell
from torchbutterfly._cli.rows import Record, is_table, of_delimited, under_header

_MIB, _GIB = 1 << 20, 1 << 30
_LONGEST_LINE, _MOST_SHARED_TEXT = 16 * _MIB, 256 * _MIB
_FORMATS = "save the samples as CSV, JSON Lines, Parquet, xlsx or plain lines"
_OTHERS = r"\.(xls|ods|numbers|arrow|feather|pkl|pickle|pt|np[yz]|db|pdf|docx?|rtf|xml|html?|ya?ml)"
_JSON = r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*"[^"\n]*"\s*[,\]]'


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
    def pieces(size: int) -> Iterator[str]:
        text.seek(0)
        while piece := text.readline(size):
            yield piece.replace("\0", "").replace("\ufeff", "")

    def lines() -> Iterator[str]:
        for line in pieces(_LONGEST_LINE + 1):
            if len(line) > _LONGEST_LINE:
                raise ValueError("a line is above 16 MiB: put one sample on each")
            yield line

    text.seek(0)
    start = text.read(1 << 18).replace("\0", "").replace("\ufeff", "")
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(_JSON, start):
        return of_json(start, lines(), pieces(1 << 16))
    if suffix in (".csv", ".tsv", ".tab") or asked or is_table(start.splitlines(True)[:50]):
        return of_delimited(lines, asked)
    return ({"text": line} for line in lines())


def _of_parquet(file: IO[bytes]) -> Iterator[Record]:
    import pyarrow  # type: ignore[import-untyped]
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(file, buffer_size=_MIB, pre_buffer=False)
        for part in table.iter_batches(64, use_threads=False):
            yield from itertools.chain.from_iterable(map(flattened, part.to_pylist()))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a whole Parquet file ({error}): copy it again") from None


def _of_workbook(file: IO[bytes], asked: Sequence[str]) -> Iterator[Record]:
    import openpyxl  # type: ignore[import-untyped]
    from openpyxl.utils.escape import unescape  # type: ignore[import-untyped]

    try:
        sizes = {part.filename: part.file_size for part in zipfile.ZipFile(file).infolist()}
        # Only the sheets are streamed. The texts that they share are held.
        held = sum(size for name, size in sizes.items() if "worksheets/" not in name)
        if held > _MOST_SHARED_TEXT or sum(sizes.values()) > _GIB:
            raise ValueError("unpacked, it is above the limit of 1 GiB, or of 256 MiB for texts")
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
