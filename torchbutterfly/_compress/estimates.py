"""What `estimate` found."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchbutterfly._matrices.plotting import finish, new_figure
from torchbutterfly._matrices.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Estimate:
    """What `compress` is expected to report for one `keep`."""

    keep: float
    model_params_after: int
    agreement: float
    speedup: float


@dataclass(frozen=True, repr=False)
class Estimates:
    """Prints as a table, and iterates over its entries.

    Attributes:
        entries: one for each size, with `keep`, `model_params_after`, `agreement` and `speedup`.
        agreement_kind: as in a `Comparison`.
        model_params_before: all the dense model's parameters.
        task: as in a `Comparison`.
        baseline: likewise.
    """

    entries: tuple[Estimate, ...]
    agreement_kind: str
    model_params_before: int
    task: str
    baseline: float

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Estimate:
        return self.entries[index]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return vars(self) | {"entries": [dict(vars(entry)) for entry in self]}

    def __repr__(self) -> str:
        header = ["keep", "parameters", "of the model", f"{self.agreement_kind} agreement", "speed"]
        rows = [
            [
                f"{entry.keep:g}",
                f"{entry.model_params_after:,}",
                f"{entry.model_params_after / self.model_params_before:.0%}",
                f"{entry.agreement:.2f}",
                f"{entry.speedup:.2f}×",
            ]
            for entry in self
        ]
        return (
            f"{table([header, *rows], labels=1)}\n\n"
            "The agreement with the dense model is a forecast. compress measures the real one.\n"
            f"With the task taken as {self.task}, a constant answer gets {self.baseline:.2f}."
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draws the agreement and the speed at each size, and saves the figure if given a path."""
        figure = new_figure(9, 3.5)
        entries = sorted(self, key=lambda entry: entry.keep)
        labels = {"agreement": f"{self.agreement_kind} agreement", "speedup": "speed-up"}
        for axes, (field, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
            axes.plot([x.keep for x in entries], [getattr(x, field) for x in entries], marker="o")
            axes.set(xlabel="keep: the share of the weights that remains", ylabel=label)
            axes.grid(alpha=0.3)
        figure.suptitle("What compress is expected to give")
        return finish(figure, path)
