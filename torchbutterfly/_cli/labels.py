"""The samples' labels, from their folders or a column, as the model's own numbers for them."""

import argparse
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._cli.columns import column_named
from torchbutterfly._cli.output import tell
from torchbutterfly._cli.rows import Record

_USUAL = r"(.*\.|gold |true )?(labels?|class|category|target|sentiment|score)( (id|name|text))?"
_NO_LABEL, _BLANK = -100, r"(?i)^(nan|#?n/a|null|-?inf)$"
_TICKS = {"0": "0", "1": "1", "false": "0", "true": "1"}


def _plain(name: str) -> str:
    """Without what people spell differently: case, what joins words, and a number's zeros."""
    words = re.sub(r"(?<=.)[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold().strip())
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", words)


def _listed(names: Iterable[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown[:12]) + f" and {len(shown) - 12} more" * (len(shown) > 12)


class _Classes:
    """Those of a model's head. Its methods raise a ValueError for labels that are none of them."""

    def __init__(self, config: Any) -> None:
        self._names = config.id2label
        self.allows_several = config.problem_type == "multi_label_classification"
        # ImageNet gives a class several names, as in "tench, Tinca tinca". The later way wins.
        self._spellings: dict[str, int] = {}
        for spell, mark in ((_plain, ","), (_plain, "\0"), (str.strip, ","), (str.strip, "\0")):
            pairs = {(spell(x), n) for n, name in self._names.items() for x in name.split(mark)}
            counts = Counter(spelling for spelling, _ in pairs)
            self._spellings |= {spelling: n for spelling, n in pairs if counts[spelling] == 1}

    def _by_name(self, label: str) -> int | None:
        for spellings in ([label], [_plain(label)], map(_plain, label.split(","))):
            if found := {self._spellings[x] for x in spellings if x in self._spellings}:
                return found.pop() if len(found) == 1 else None
        return None

    def _by_number(self, label: str) -> int | None:
        number = _plain(label).removeprefix("label ")
        return int(number) if number.isdecimal() and int(number) in self._names else None

    def are_named_by(self, cells: Sequence[str]) -> bool:
        """In words, since any column may hold small numbers."""
        labels = set(cells) - {""}
        is_word = (self._by_name(x) is not None and not _plain(x).isdecimal() for x in labels)
        return bool(labels) and all(is_word)

    def ticked(self, columns: dict[str, list[str]]) -> list[str]:
        """Each sample's zeros and ones, if every class has a column of those under its name."""
        named = [(self._by_name(name), cells) for name, cells in columns.items()]
        ordered = [cells for n in sorted(self._names) for number, cells in named if number == n]
        if len(ordered) != len(self._names) or not self._names.keys() <= dict(named).keys():
            return []
        rows = [[_TICKS.get(_plain(x), "") for x in row] for row in zip(*ordered, strict=True)]
        return list(map(",".join, rows)) if all(map(all, rows)) else []

    def _numbers(self, labels: set[str]) -> dict[str, int]:
        """Names go first: they may be digits, in another order than the classes' numbers."""
        ways = [{x: way(x) for x in sorted(labels)} for way in (self._by_name, self._by_number)]
        found = min(ways, key=lambda numbers: list(numbers.values()).count(None))
        if unknown := [label for label, number in found.items() if number is None]:
            raise ValueError(
                f"are {_listed(found)}, but the model's, from number 0 on, are "
                f"{_listed(name for _, name in sorted(self._names.items()))}. No one class goes "
                f"by {_listed(unknown)}: rename those, or set id2label in config.json"
            )
        return {label: number for label, number in found.items() if number is not None}

    def read(self, cells: Sequence[str]) -> Tensor:
        """A class or a score for each sample, or a row of zeros and ones if it may have several."""
        if len(self._names) == 1:
            scores = [re.sub(r",(?=\d\d?$)", ".", cell) for cell in cells]
            try:
                return torch.tensor([float(score or math.nan) for score in scores])
            except ValueError:
                problem = f"are {_listed(sorted(set(cells)))}, but the model gives a number"
                raise ValueError(problem) from None
        if not self.allows_several:
            numbers = self._numbers(set(cells) - {""})
            return torch.tensor([numbers.get(cell, _NO_LABEL) for cell in cells])
        rows = [[x for part in re.split(r"[][,;|'\"]", c) for x in self._in(part)] for c in cells]
        if all(len(row) == len(self._names) and {*map(_plain, row)} <= {"0", "1"} for row in rows):
            return torch.tensor([list(map(float, row)) for row in rows])
        numbers = self._numbers({label for row in rows for label in row})
        chosen = [{numbers[label] for label in row} for row in rows]
        return torch.tensor([[float(n in row) for n in range(len(self._names))] for row in chosen])

    def _in(self, words: str) -> list[str]:
        return words.split() if self._by_name(words) is None else [words]


def _classes_of(model: Any) -> _Classes | None:
    """None unless the model gives one answer for a whole sample."""
    has_head = re.search("For(Sequence|Image|Audio)Classification", type(model).__name__)
    if not has_head or (model.config.problem_type == "regression" and model.config.num_labels > 1):
        return None
    return _Classes(model.config)


def of_files(paths: Sequence[Path], model: Any, arguments: argparse.Namespace) -> Tensor | None:
    """`paths` start inside the samples' folder. The classes may be its top or its lowest level."""
    if arguments.no_labels or (classes := _classes_of(model)) is None:
        return None
    levels = {
        "the folders' names": ["".join(path.parent.parts[:1]) for path in paths],
        "the lowest folders' names": [path.parent.name for path in paths],
    }
    return _settled(levels, classes, arguments, "put the files in a folder for each class")


def of_records(rows: Sequence[Record], model: Any, arguments: argparse.Namespace) -> Tensor | None:
    asked, classes = arguments.label_column, _classes_of(model)
    if classes is None and asked is not None and not arguments.no_labels:
        raise ValueError(f"a {type(model).__name__} gives no class or score: drop --label-column")
    if classes is None or arguments.no_labels:
        return None
    names = list(dict.fromkeys(name for row in rows for name in row))
    if classes.allows_several:  # an empty cell says "none of them", and a missing one does not
        names = [name for name in names if all(name in row for row in rows)]
    columns = {name: [re.sub(_BLANK, "", x.get(name, "").strip()) for x in rows] for name in names}
    if asked is None:
        is_usual = {name: re.fullmatch(_USUAL, _plain(name)) for name in names}
        chosen = [x for x in names if is_usual[x] or classes.are_named_by(columns[x])]
    elif (named := column_named(asked, names)) is not None:
        chosen = [named]
    else:
        raise ValueError(f"no column {asked!r} is beside the text: name one of [{_listed(names)}]")
    candidates = {f"the labels under {name!r}": columns[name] for name in chosen}
    if asked is None and classes.allows_several and (ticks := classes.ticked(columns)):
        candidates["the columns of the labels' names"] = ticks
    return _settled(candidates, classes, arguments, "name their column with --label-column")


def _settled(
    candidates: dict[str, list[str]], classes: _Classes, arguments: argparse.Namespace, remedy: str
) -> Tensor | None:
    """The labels, if all the candidates that suit the model agree."""
    is_asked, found, problems = arguments.label_column is not None, {}, []
    for where, cells in candidates.items():
        # The same for every sample is a placeholder, such as -1 or a folder "images".
        if is_asked or len(set(cells) - {""}) > 1 or classes.are_named_by(cells):
            try:
                found[where] = classes.read(cells)
            except ValueError as error:
                problems.append(f"{where} {error}")
    if len({str(labels.tolist()) for labels in found.values()}) == 1:
        where, labels = next(iter(found.items()))
        tell(f"scoring on {where}")
        return labels
    problems = [f"{' and '.join(found)} differ: {remedy}"] if found else problems
    if problems and (is_asked or arguments.command == "optimize"):
        raise ValueError(f"{problems[0]}. To go on without labels, pass --no-labels")
    tell(f"no score, as {problems[0] if problems else f'the samples have no labels: {remedy}'}")
    return None
