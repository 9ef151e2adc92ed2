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


def _are_most_with(mark: str, lines: Sequence[str]) -> bool:
    return 2 * sum(mark in line.strip() for line in lines) > sum(bool(x.strip()) for x in lines)


def is_table(lines: Sequence[str]) -> bool:
    """For a file whose name does not say: by its tabs, or by names between its delimiters."""
    for mark in ",;|":
        first = lines[0].replace('"', "").split(mark) if _are_most_with(mark, lines) else []
        if (
            first[1:]
            and all(map(is_name, first))
            and (f"{mark} " not in lines[0] or is_usual(first))
        ):
            return True
    return _are_most_with("\t", lines)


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


def under_header(rows: Iterable[Sequence[str]], asked: Sequence[str], width: int = 0) -> Records:
    """What stands above the header is a title. A column with no name has its number."""
    filled = map(_filled, rows)
    first = list(itertools.islice(filled, _FIRST_ROWS))
    place = _header_place(first, asked)
    header, below = ([], first) if place is None else (first[place], first[place + 1 :])
    names = {n: name for n, name in enumerate(header) if name and name not in header[:n]}
    samples = (row for row in itertools.chain(below, filled) if row and row != header)
    for number, row in enumerate(samples):
        if len(row) > width > 0:
            raise ValueError(
                f"the row {[cell[:30] for cell in row[:9]]} has more than {width} cells: quote any "
                "text that holds the delimiter, or name another in a first line, as in sep=;"
            )
        row += [""] * (len(header) - len(row))
        yield (number,), {names.get(n) or str(n + 1): cell for n, cell in enumerate(row)}


def _shape(first: Sequence[str], delimiter: str, asked: Sequence[str]) -> tuple[bool, int]:
    """Whether there is a header, and the number of cells in a row."""
    rows = list(csv.reader(first, delimiter=delimiter, skipinitialspace=True))[:_FIRST_ROWS]
    if (place := _header_place(list(map(_filled, rows)), asked)) is not None:
        return True, len(rows[place])
    return False, statistics.mode([len(row) for row in rows if _filled(row)] or [1])


def _delimiter(first: Sequence[str], asked: Sequence[str]) -> str:
    import clevercsv

    if _are_most_with("\t", first):
        return "\t"
    # With a space after it, a comma is punctuation, unless it stands between the header's names.
    bare = re.sub("[,;] ", " ", "".join(first))
    if (dialect := clevercsv.Detector().detect(bare, delimiters=[",", ";", "|"])) is None:
        raise ValueError("its delimiter is in doubt: name it in a first line, such as sep=;")
    spaced = (mark for mark in ",;" if _shape(first, mark, asked) > (True, 1))
    return dialect.delimiter or next(spaced, _NO_DELIMITER)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    last = 0
    try:
        for row in reader:
            yield row
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"a quote from line {last + 1} on does not close at the end of a cell ({error}): put "
            "the cell in quotes, and double those within it"
        ) from None


def _row(line: str, delimiter: str) -> list[str]:
    """A quote that does not close on the line is only text."""
    try:
        return next(_rows([line], delimiter))
    except ValueError:
        return line.split(delimiter)


def _has_a_row_a_line(lines: Callable[[], Iterator[str]], delimiter: str, width: int) -> bool:
    """So it is in a table that was written with no quoting, whose quotes seem to join rows."""
    votes = 0
    try:
        for cell in itertools.chain.from_iterable(_rows(lines(), delimiter)):
            if "\n" in cell:
                ends = len(re.findall("\n+", cell))
                marks = cell.count(delimiter) - cell.count(f"{delimiter} ")
                votes += 1 if ends <= marks <= ends * (width - 1) else -1
    except ValueError:
        counts = (line.count(delimiter) for line in lines() if line.strip())
        return delimiter == "\t" or all(count == width - 1 for count in counts)
    return votes > 0


def of_delimited(lines: Callable[[], Iterator[str]], asked: Sequence[str]) -> Records:
    stated = re.match(r'"?sep=(.)', next(lines(), ""))

    def body() -> Iterator[str]:
        return ("\n" if stated and n == 0 else line for n, line in enumerate(lines()))

    first, size = [], 0
    for line in itertools.islice(body(), _FIRST_LINES):
        first.append(line)
        if (size := size + len(line)) > _FIRST_CHARACTERS:
            break
    if not size:
        return
    limit = csv.field_size_limit(1 << 25)
    try:
        delimiter = stated[1] if stated else _delimiter(first, asked)
        _, width = _shape(first, delimiter, asked)
        delimiter = delimiter if width > 1 else _NO_DELIMITER
        if _has_a_row_a_line(body, delimiter, width):
            yield from under_header((_row(line, delimiter) for line in body()), asked, width)
        else:
            yield from under_header(_rows(body(), delimiter), asked, width)
    finally:
        csv.field_size_limit(limit)
