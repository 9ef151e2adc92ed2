"""Records from rows of cells, as CSV files and spreadsheets hold them."""

from __future__ import annotations

import csv
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

from torchbutterfly._cli.records import Records
from torchbutterfly._cli.wording import is_name, is_usual

_FIRST_ROWS, _FIRST_LINES, _FIRST_CHARACTERS = 50, 200, 1 << 18
_NO_DELIMITER = "\x1f"


def _has_tabs(lines: Sequence[str]) -> bool:
    return 2 * sum("\t" in line.strip() for line in lines) > sum(bool(x.strip()) for x in lines)


def is_table(lines: Sequence[str]) -> bool:
    """For a file whose name does not say."""
    first = re.split("[,;|]", lines[0].replace('"', "")) if lines else []
    return _has_tabs(lines) or (len(first) > 1 and all(map(is_name, first)) and is_usual(first))


def _filled(row: Sequence[str]) -> list[str]:
    """Without the space around its cells, or the empty ones at its end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header_place(rows: Sequence[list[str]], asked: Sequence[str]) -> int | None:
    """A row that names the text's column, or else the names on top of the longest run of rows."""
    names = {name.lower() for name in asked if not name.isdigit()}
    width = statistics.mode([len(row) for row in rows if row] or [0])
    named = [
        place
        for place, row in enumerate(rows)
        if names & set(map(str.lower, row)) or (is_usual(row) and all(map(is_name, row)))
    ]
    if named:
        return max(named, key=lambda place: min(len(rows[place]), width))
    tops = {}
    for _, run in itertools.groupby(enumerate(rows), lambda entry: bool(entry[1])):
        full = [
            n for n, row in run if len(row) >= width > 0 and all(row[1:]) and row[0][-1:] != ":"
        ]
        if top := list(itertools.takewhile(lambda n: all(map(is_name, rows[n])), full)):
            tops[top[-1] if len(top) == 2 < len(full) else top[0]] = len(full)  # of two, the lower
    return max(tops, key=tops.__getitem__, default=None)


def under_header(rows: Iterable[Sequence[str]], asked: Sequence[str]) -> Records:
    """What stands above the header is a title. A column with no name has its number."""
    filled = map(_filled, rows)
    first = list(itertools.islice(filled, _FIRST_ROWS))
    place = _header_place(first, asked)
    header, below = ([], first) if place is None else (first[place], first[place + 1 :])
    names = {n: name for n, name in enumerate(header) if name and name not in header[:n]}
    samples = (row for row in itertools.chain(below, filled) if row and row != header)
    for number, row in enumerate(samples):
        row += [""] * (len(header) - len(row))
        yield (number,), {names.get(n) or str(n + 1): cell for n, cell in enumerate(row)}


def _header(first: Sequence[str], delimiter: str, asked: Sequence[str]) -> tuple[int | None, int]:
    """Its line, if there is one, and the number of cells in a row."""
    rows = [_row(line, delimiter) for line in first[:_FIRST_ROWS]]
    if (place := _header_place(list(map(_filled, rows)), asked)) is not None:
        return place, len(rows[place])
    return None, statistics.mode([len(row) for row in rows if _filled(row)] or [1])


def _delimiter(first: Sequence[str], asked: Sequence[str]) -> str:
    import clevercsv

    if _has_tabs(first):
        return "\t"
    # With a space after it, a comma is punctuation, unless it stands between the header's names.
    bare = re.sub("[,;] ", " ", "".join(first))
    if (dialect := clevercsv.Detector().detect(bare, delimiters=[",", ";", "|"])) is None:
        raise ValueError("its delimiter is in doubt: name it in a first line, such as sep=;")
    headers = {mark: _header(first, mark, asked) for mark in ",;"}
    spaced = (mark for mark, (place, width) in headers.items() if place is not None and width > 1)
    return dialect.delimiter or next(spaced, _NO_DELIMITER)


def _rows(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    last = 0
    try:
        for row in reader:
            yield row
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"a quote from line {skipped + last + 1} on does not close at the end of a cell "
            f"({error}): put the cell in quotes, and double those within it"
        ) from None


def _row(line: str, delimiter: str) -> list[str]:
    """A quote that does not close on the line is only text."""
    try:
        return next(_rows([line], delimiter))
    except ValueError:
        return line.split(delimiter)


def _within(width: int, rows: Iterable[list[str]], delimiter: str) -> Iterator[list[str]]:
    for row in rows:
        if any(map(str.strip, row[width:])):
            raise ValueError(
                f"the row {delimiter.join(row)[:80]!r} has more than {width} cells: quote any "
                f"text that holds {delimiter!r}, or name the delimiter in a first line, as in sep=;"
            )
        yield row


def of_delimited(lines: Callable[[], Iterator[str]], asked: Sequence[str]) -> Records:
    first, size = [], 0
    for line in itertools.islice(lines(), _FIRST_LINES):
        first.append(line)
        if (size := size + len(line)) > _FIRST_CHARACTERS:
            break
    if not size:
        return
    stated = re.match(r'"?sep=(.)', first[0])
    skipped, limit = int(bool(stated)), csv.field_size_limit(1 << 24)
    try:
        delimiter = stated[1] if stated else _delimiter(first, asked)
        place, width = _header(first[skipped:], delimiter, asked)
        delimiter, skipped = delimiter if width > 1 else _NO_DELIMITER, skipped + (place or 0)
        # If every line has a row's delimiters, no cell runs over lines, whatever its quotes say.
        counts = {x.count(delimiter) for x in itertools.islice(lines(), skipped, None) if x.strip()}
        body = itertools.islice(lines(), skipped, None)
        if width > 1 and counts == {width - 1}:
            rows: Iterator[list[str]] = (_row(line, delimiter) for line in body)
        else:
            rows = _rows(body, delimiter, skipped)
        yield from under_header(_within(width, rows, delimiter), asked)
    finally:
        csv.field_size_limit(limit)
