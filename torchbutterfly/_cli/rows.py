"""Records from rows of cells, as CSV files and spreadsheets hold them."""

import csv
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

Record = dict[str, str]  # its cells, by their columns

# The usual names of the columns that hold a pair of texts, the likeliest first, or one text.
USUAL = [
    names.split()
    for names in (
        *("text text_pair", "sentence1 sentence2", "sentence_1 sentence_2", "text1 text2"),
        *("text_a text_b", "sentence_a sentence_b", "premise hypothesis", "question1 question2"),
        *("question context", "question sentence", "question passage", "query passage"),
        *("query document", "query text", "query positive", "anchor positive"),
        *("text", "sentence", "content", "messages", "conversations", "prompt"),
    )
]
_FIRST_ROWS, _NO_DELIMITER = 50, "\x1f"
# In scripts that have no spaces, two characters count as a word.
_UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{1,2}")


def words_of(cell: str) -> list[str]:
    return [word for word in _UNSPACED.sub(" x ", cell).split() if any(map(str.isalpha, word))]


def _are_names(row: Iterable[str]) -> bool:
    return all(0 < len(words_of(cell[:200])) <= 3 for cell in row if cell)


def _is_usual(row: Iterable[str]) -> bool:
    return any(map({cell.strip().lower() for cell in row}.issuperset, USUAL))


def _are_most_with(mark: str, lines: Sequence[str]) -> bool:
    return 2 * sum(mark in line.strip() for line in lines) > sum(bool(x.strip()) for x in lines)


def is_table(lines: Sequence[str]) -> bool:
    """For a file whose name does not say: by its tabs, or by names between its delimiters."""
    for mark in (mark for mark in ",;|" if _are_most_with(mark, lines) and mark in lines[0]):
        first = lines[0].strip().replace('"', "").split(mark)
        if _are_names(first) and (f"{mark} " not in lines[0] or _is_usual(first)):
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
        if names & set(map(str.lower, row)) or (_is_usual(row) and _are_names(row))
    ]
    if named:
        return max(named, key=lambda place: min(len(rows[place]), width))
    tops = {}
    for _, run in itertools.groupby(enumerate(rows), lambda entry: bool(entry[1])):
        full = [
            n for n, row in run if len(row) >= width > 0 and all(row[1:]) and row[0][-1:] != ":"
        ]
        if top := list(itertools.takewhile(lambda n: _are_names(rows[n]), full)):
            tops[top[-1] if len(top) == 2 < len(full) else top[0]] = len(full)  # of two, the lower
    return max(tops, key=tops.__getitem__, default=None)


def under_header(
    rows: Iterable[list[str]], asked: Sequence[str], width: int = 0
) -> Iterator[Record]:
    """What stands above the header is a title. A column with no name has its number."""
    filled = map(_filled, rows)
    first = list(itertools.islice(filled, _FIRST_ROWS))
    place = _header_place(first, asked)
    header, below = ([], first) if place is None else (first[place], first[place + 1 :])
    names = {n: name for n, name in enumerate(header) if name and name not in header[:n]}
    for row in (row for row in itertools.chain(below, filled) if row and row != header):
        if len(row) > width > 0:
            raise ValueError(
                f"the row {[cell[:30] for cell in row[:9]]} has more than {width} cells: quote any "
                "text that holds the delimiter, or name another in a first line, as in sep=;"
            )
        row += [""] * (len(header) - len(row))
        yield {names.get(n) or str(n + 1): cell for n, cell in enumerate(row)}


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
    bare = re.sub("[,;] ", " ", "".join(first))[: 1 << 18]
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


def of_delimited(lines: Callable[[], Iterator[str]], asked: Sequence[str]) -> Iterator[Record]:
    csv.field_size_limit(1 << 30)
    stated = re.match(r'"?sep=(.)', next(lines(), ""))

    def body() -> Iterator[str]:
        return ("\n" if stated and n == 0 else line for n, line in enumerate(lines()))

    first = list(itertools.islice(body(), 4 * _FIRST_ROWS))
    delimiter = stated[1] if stated else _delimiter(first, asked) if first else _NO_DELIMITER
    _, width = _shape(first, delimiter, asked)
    delimiter = delimiter if width > 1 else _NO_DELIMITER
    if _has_a_row_a_line(body, delimiter, width):
        return under_header((_row(line, delimiter) for line in body()), asked, width)
    return under_header(_rows(body(), delimiter), asked, width)
