"""The texts in a file, and which of its columns hold them."""

from __future__ import annotations

import hashlib
import random
import statistics
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torchbutterfly._cli.output import tell
from torchbutterfly._cli.records import Records
from torchbutterfly._cli.tables import opened
from torchbutterfly._cli.wording import USUAL, words_in

# A sentence has so many words, and a column outweighs another with so many times its words.
_LEAST_WORDS, _WORDIER = 3, 3
_EXAMPLES, _EXAMPLE_LENGTH, _MOST_COLUMNS, _LISTED = 100, 2000, 16_384, 12


@dataclass
class _Column:
    filled: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, cell: str, chance: random.Random) -> None:
        """The examples stay an even choice of all the cells, which may be sorted."""
        self.filled += 1
        if self.filled <= _EXAMPLES:
            self.examples.append(cell[:_EXAMPLE_LENGTH])
        elif (place := int(self.filled * chance.random())) < _EXAMPLES:
            self.examples[place] = cell[:_EXAMPLE_LENGTH]

    @cached_property
    def words(self) -> float:
        """In a cell, on average."""
        return statistics.fmean(map(words_in, self.examples or [""]))

    @cached_property
    def weight(self) -> float:
        """Its words in all. Repeats do not count, so labels and a fixed prompt weigh little."""
        return self.words * self.filled * len(set(self.examples)) / max(len(self.examples), 1)


def _columns_of(records: Records) -> dict[str, _Column]:
    columns: dict[str, _Column] = defaultdict(_Column)
    chance = random.Random(0)
    for _, record in records:
        for name, cell in record.items():
            column = columns[name]
            if cell:
                column.add(cell, chance)
        if len(columns) > _MOST_COLUMNS:
            raise ValueError(f"it has over {_MOST_COLUMNS:,} columns: give a list of records")
    if not columns:
        raise ValueError("it has no text: put one sample in each line or row")
    return dict(columns)


def _listed(columns: Mapping[str, _Column]) -> str:
    names = sorted(columns, key=lambda name: -columns[name].weight)[:_LISTED]
    starts = {name: x.examples[0][:40] for name, x in columns.items() if x.examples}
    shown = (f"{n!r} ({repr(starts[n]) if n in starts else 'empty, or binary'})" for n in names)
    return ", ".join(shown) + " and more" * (len(columns) > _LISTED)


def _named(name: str, columns: Mapping[str, _Column]) -> list[str]:
    """The column of that very name, or else those whose paths end with it, in any case."""
    ending = f".{name.strip().lower()}"
    found = [other for other in columns if f".{other.strip().lower()}".endswith(ending)]
    return [name] if name in found else found


def _chosen(columns: Mapping[str, _Column], asked: Sequence[str]) -> list[str]:
    for name in asked:
        if len(_named(name, columns)) != 1:
            raise ValueError(
                f"{name!r} is not one of its columns: give --column {_listed(columns)}"
            )
    if asked or list(columns) == ["text"]:
        return [_named(name, columns)[0] for name in asked or columns]
    first, *others = sorted(columns, key=lambda name: -columns[name].weight)
    heaviest = columns[first]
    for usual in USUAL:
        if all(len(_named(name, columns)) == 1 for name in usual):
            names = [_named(name, columns)[0] for name in usual]
            words, weights = zip(
                *((columns[n].words, columns[n].weight) for n in names), strict=True
            )
            is_prose = min(words) > 0 and max(words) >= min(_LEAST_WORDS, heaviest.words)
            if is_prose and _WORDIER * max(weights) > heaviest.weight:
                return names
    is_prose = (
        heaviest.words >= (_LEAST_WORDS if others else 1) and heaviest.weight >= heaviest.filled
    )
    if is_prose and all(_WORDIER * columns[name].weight <= heaviest.weight for name in others):
        return [first]
    raise ValueError(
        "no column is plainly the text: name it with --column, or give that twice for pairs. It "
        f"has {_listed(columns)}"
    )


def lot(name: object) -> bytes:
    """Puts things in a fixed random order, in which no place depends on what else there is."""
    return hashlib.blake2b(ascii(name).encode(), digest_size=8).digest()


def _drawn(records: Records, names: Sequence[str], most: int) -> list[list[str]]:
    """The cells under those names, of a random choice of the records that have any."""
    kept: dict[tuple[int, ...], dict[str, str]] = {}
    for place, record in records:
        if cells := {name: record[name] for name in names if record.get(name, "").strip()}:
            kept.setdefault(place, {}).update(cells)
        if len(kept) > 2 * most:
            for unlucky in sorted(kept, key=lot)[most:]:
                del kept[unlucky]
    lucky = set(sorted(kept, key=lot)[:most])
    return [[cells.get(name, "") for name in names] for at, cells in kept.items() if at in lucky]


def _clean(text: str) -> str:
    # JSON can hold half a surrogate pair, which no tokenizer takes.
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip()


def read_texts(
    path: Path, encoding: str | None, asked: Sequence[str], most: int = 16_384
) -> list[tuple[str, ...]]:
    """A random choice of at most so many, in the file's order. Each is one text, or a pair."""
    with opened(path, encoding, asked) as records:
        columns = _columns_of(records())
        names = _chosen(columns, asked)
        texts = [tuple(map(_clean, row)) for row in _drawn(records(), names, most) if all(row)]
        taken = _listed({name: columns[name] for name in names})
        if not texts:
            raise ValueError(f"no record has text under {taken}: give --column {_listed(columns)}")
    count = min(columns[name].filled for name in names)
    tell(f"took {len(texts):,} of the {count:,} texts under {taken}")
    return texts
