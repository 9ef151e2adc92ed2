"""What `optimize` did, and the candidates that it weighed."""

from __future__ import annotations

import math
import os
import textwrap
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import nn

from torchbutterfly._evaluate.comparison import score_lines, size_line
from torchbutterfly._evaluate.report import Report
from torchbutterfly._matrices.plotting import finish, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_rounding(compression: Report, rounding: Report, model: nn.Module) -> Report:
    """One table of layers for both steps, in the order of the model that has had them."""
    layers = {layer.name: layer for layer in rounding.layers}
    for layer in compression.layers:
        final = layers.get(layer.name, layer)
        layers[layer.name] = replace(
            layer, architecture=final.architecture, params_after=final.params_after, bits=final.bits
        )
    skipped = compression.skipped | rounding.skipped
    places = {name: place for place, (name, _) in enumerate(model.named_modules())}
    return replace(
        compression,
        layers=tuple(sorted(layers.values(), key=lambda x: places.get(x.name, len(places)))),
        skipped={name: reason for name, reason in skipped.items() if name not in layers},
        params_before=sum(layer.params_before for layer in layers.values()),
        params_after=sum(layer.params_after for layer in layers.values()),
    )


@dataclass(frozen=True)
class Weighed:
    """One candidate.

    Attributes:
        keep: the share of the selected layers' weights that it has.
        loss: the points that it is expected to lose, by the samples that chose the size.
        speedup: over the dense model in PyTorch.
    """

    name: str
    keep: float
    loss: float
    speedup: float
    milliseconds: float
    is_chosen: bool


@dataclass(frozen=True, repr=False)
class Optimization(Report):
    """A report that prints without its table of layers.

    Attributes:
        steps: what was done to the model, in words.
        candidates: each model that was weighed.
        speedup_over_8_bits: over the dense model with 8 bits alone, in the same runtime.
        batch_size: of the requests that were timed.
        estimated_loss: on the verdict's samples, where no labels or metric give the real one.
        samples_needed: about how many would tell the loss to within `max_loss`.
        notes: in words, what limited the search.
    """

    steps: tuple[str, ...] = ()
    candidates: tuple[Weighed, ...] = ()
    speedup_over_8_bits: float = 1.0
    runtime: str = "pytorch"
    batch_size: int = 1
    max_loss: float = 1.0
    estimated_loss: float | None = None
    samples_needed: int = 0
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"candidates": list(map(asdict, self.candidates))}

    def __repr__(self) -> str:
        assert self.verdict is not None
        (chosen,) = (each for each in self.candidates if each.is_chosen)
        place = "ONNX Runtime" if self.runtime == "onnx" else "PyTorch"
        lines = [
            f"did:       {', '.join(self.steps) or 'nothing: no faster model meets the goal'}",
            size_line(self),
            f"speed:     {self.speedup:.2f} times that of the dense model in PyTorch, and "
            f"{self.speedup_over_8_bits:.2f} times that of 8 bits alone",
            f"time:      {chosen.milliseconds:.3g} ms in {place}, for a batch of {self.batch_size}",
            *score_lines(self.verdict),
        ]
        if self.estimated_loss is not None:
            lines.append(
                f"loss:      about {self.estimated_loss:.1f} points, by a cautious estimate"
            )
        lines += [
            f"agreement: {self.agreement:.3f} ({self.agreement_kind}) with the dense model",
            f"measured on {self.samples:,} samples that had no part in any choice",
            *(textwrap.fill(f"note: {note}", 100) for note in self.notes),
            *([f"warning: {self.warning}"] if self.warning else []),
        ]
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draws each candidate's loss against its speed, and saves the figure if given a path."""
        figure = new_figure(7, 4.5)
        axes = figure.subplots()
        for each in filter(lambda each: math.isfinite(each.loss), self.candidates):
            marker, place = "*" if each.is_chosen else "o", (each.speedup, each.loss)
            axes.plot(*place, marker, color="C0", markersize=16 if each.is_chosen else 6)
            axes.annotate(each.name, place, (0, 10), textcoords="offset points", ha="center")
        axes.axhline(self.max_loss, color="C3", linestyle="--", label="max_loss")
        axes.margins(0.15)
        axes.set(xlabel="times the dense model's speed", ylabel="points expected to be lost")
        axes.legend()
        return finish(figure, path)
