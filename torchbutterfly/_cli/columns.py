"""The texts in a file, and which of its columns hold them."""

import heapq
import itertools
import random
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from torchbutterfly._cli.formats import opened
from torchbutterfly._cli.output import tell
from torchbutterfly._cli.rows import USUAL, Record, words_of

# A sentence has so many words, and a column outweighs another with so many times its words.
_LEAST_WORDS, _WORDIER = 3, 3
_RECORDS_WEIGHED, _START, _LISTED = 400, 1000, 12


def _words_in(cell: str) -> int:
    """An identifier, an address or a file's name has none."""
    words = words_of(cell)
    return 0 if len(words) == 1 and re.search(r"[\d_/\\]|\.\w", words[0]) else len(words)


class _Column:
    def __init__(self, name: str, records: Sequence[Record]) -> None:
        self.cells = [record[name] for record in records if record.get(name, "").strip()]
        self.words = sum(map(_words_in, self.cells)) / max(len(self.cells), 1)
        # Repeats do not count, so labels and a fixed prompt weigh little.
        self.weight = sum(map(_words_in, set(self.cells)))
        self.shown = (
            f"{name!r} ({repr(self.cells[0].strip()[:40]) if self.cells else 'empty, or binary'})"
        )


def _listed(columns: Iterable[_Column]) -> str:
    shown = [column.shown for column in sorted(columns, key=lambda column: -column.weight)]
    return ", ".join(shown[:_LISTED]) + " and more" * (len(shown) > _LISTED)


def column_named(name: str, names: Collection[str]) -> str | None:
    """The one of that very name, or else the only one whose path ends with it, in any case."""
    ending = f".{name.strip().lower()}"
    found = [other for other in names if f".{other.strip().lower()}".endswith(ending)]
    return name if name in names else found[0] if len(found) == 1 else None


def _chosen(columns: dict[str, _Column], asked: Sequence[str]) -> list[str]:
    if not columns:
        raise ValueError("it has no text: put one sample in each line or row")
    if list(columns) == ["text"] and not asked:
        return ["text"]
    first, *others = sorted(columns, key=lambda name: -columns[name].weight)
    heaviest = columns[first]
    for wanted in [asked] if asked else USUAL:
        names = [found for name in wanted if (found := column_named(name, columns)) is not None]
        if len(names) == len(wanted):
            words = [columns[name].words for name in names]
            is_prose = min(words) > 0 and max(words) >= min(_LEAST_WORDS, heaviest.words)
            is_heavy = any(_WORDIER * columns[name].weight > heaviest.weight for name in names)
            if asked or (is_prose and is_heavy):
                return names
    if asked:
        wanted = " and ".join(map(repr, asked))
        raise ValueError(f"it does not have {wanted}: give --column {_listed(columns.values())}")
    is_prose = heaviest.words >= (_LEAST_WORDS if others else 1)
    is_heaviest = all(_WORDIER * columns[name].weight <= heaviest.weight for name in others)
    if is_prose and is_heaviest and heaviest.weight >= len(heaviest.cells):
        return [first]
    raise ValueError(
        "no column is plainly the text: name it with --column, or give that twice for pairs. It "
        f"has {_listed(columns.values())}"
    )


def _drawn(records: Iterable[Record], most: int) -> tuple[list[Record], int]:
    """A fixed random choice in the file's order, and how many there were. No others are held."""
    chance, places = random.Random(0), itertools.count()
    lucky = heapq.nsmallest(most, zip(records, places, strict=False), key=lambda _: chance.random())
    return [record for record, _ in sorted(lucky, key=lambda entry: entry[1])], next(places)


def _clean(text: str) -> str:
    # JSON can hold half a surrogate pair, which no tokenizer takes.
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip()


def read_records(
    path: Path, encoding: str | None, asked: Sequence[str], most: int
) -> list[tuple[tuple[str, ...], Record]]:
    """A random choice of at most so many. Each is one text or a pair, and the cells beside it."""
    with opened(path, encoding, asked) as records:
        starts = ({name: cell[:_START] for name, cell in x.items()} for x in records() if x)
        some, _ = _drawn(starts, _RECORDS_WEIGHED)
        columns = {name: _Column(name, some) for name in dict.fromkeys(itertools.chain(*some))}
        names = _chosen(columns, asked)
        filled = (x for x in records() if all(x.get(name, "").strip() for name in names))
        chosen, count = _drawn(filled, most)
        taken = _listed(columns[name] for name in names)
        if not chosen:
            listed = _listed(columns.values())
            raise ValueError(f"no record has text under {taken}: give --column {listed}")
    tell(f"took {len(chosen):,} of the {count:,} texts under {taken}")
    return [
        (tuple(_clean(x[name]) for name in names), {n: x[n] for n in x if n not in names})
        for x in chosen
    ]


def read_texts(
    path: Path, encoding: str | None, asked: Sequence[str], most: int = 16_384
) -> list[tuple[str, ...]]:
    return [texts for texts, _ in read_records(path, encoding, asked, most)]
