"""What `shrink` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchbutterfly._display.text import reasons_for, table

Shape = tuple[int, int]


@dataclass(frozen=True)
class Shrinkage:
    """What `shrink` narrowed, and what it could not. It prints as a table.

    Attributes:
        narrowed: for each layer's name, its (out, in) shape before and after.
        skipped: for each layer that keeps dropped features which were not removed, the reason.
        output_error: the relative change of the output on the example, which comes from rounding.
    """

    narrowed: dict[str, tuple[Shape, Shape]]
    skipped: dict[str, str]
    output_error: float

    def to_dict(self) -> dict[str, Any]:
        narrowed = {
            name: {"before": list(before), "after": list(after)}
            for name, (before, after) in self.narrowed.items()
        }
        return {"narrowed": narrowed, "skipped": self.skipped, "output_error": self.output_error}

    def reasons(self) -> list[str]:
        """One line for each."""
        return reasons_for(self.skipped)

    def __str__(self) -> str:
        rows = [
            [name, *("{}x{}".format(*shape) for shape in shapes)]
            for name, shapes in self.narrowed.items()
        ]
        summary = (
            table([["layer", "before", "after"], *rows], 1) if rows else "nothing was narrowed"
        )
        return "\n".join([summary, *self.reasons()])
