"""What `compress`, `quantize` or `convert` did."""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from torchbutterfly._evaluate.comparison import Comparison, size_line, verdict_lines
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.plotting import finish, new_figure
from torchbutterfly._matrices.text import describe, printable, sizes, some_of, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = [figure.name for figure in fields(Comparison)]


@dataclass(frozen=True)
class LayerReport:
    """One converted layer. Sizes count weights, not biases.

    Attributes:
        relative_error: ‖W - B‖ / ‖W‖ in the Frobenius norm. Calibration does not aim at it, and
            it means little where attention's heads have a new basis. None after `convert`.
        lower_bound: the least `relative_error` that the architecture allows; None if unknown.
        weighted_error: with calibration, the relative error in the norm that was minimized. For
            `quantize`, the relative change of the layer's output. None if no sample showed it.
        bits: of each factor, if the layer is quantized: 8, or 16 for one that stays in float.
    """

    name: str
    architecture: Architecture
    params_before: int
    params_after: int
    relative_error: float | None
    lower_bound: float | None
    weighted_error: float | None = None
    bits: tuple[int, ...] | None = None


@dataclass(frozen=True, repr=False)
class Report:
    """Prints as a table of the layers, and a verdict on the whole model.

    Attributes:
        layers: the converted layers, in the model's order.
        skipped: for each selected layer and each large weight that is still dense, the reason.
        params_before: the weights that the budget covers: those of `layers`, and of the layers
            that could have been converted but were better left dense.
        params_after: what is left of them.
        verdict: the `Comparison` with the reference, on calibration samples that had no part in
            any choice. None without such samples.
        sizes: the whole model's parameters and bytes, under the names of a `Comparison`.
        warning: what is wrong with the result and what to try, or None.
        reference: what the verdict compares the model with, in words.

    The verdict's figures are attributes of the report too. Without one, all but the sizes are None.
    """

    layers: tuple[LayerReport, ...]
    skipped: dict[str, str]
    params_before: int
    params_after: int
    verdict: Comparison | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    warning: str | None = None
    reference: str = "the dense model"

    def __getattr__(self, name: str) -> Any:
        if name not in _FIGURES:
            raise AttributeError(f"a Report has no attribute {name!r}")
        if self.verdict is not None:
            return getattr(self.verdict, name)
        if name.startswith("model_"):
            return self.sizes.get(name, 0)
        return () if name == "doubts" else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored the verdict's figures in the report itself."""
        figures = {name: state[name] for name in _FIGURES if name in state}
        verdict = None if figures.get("agreement") is None else Comparison(**figures)
        vars(self).update({"verdict": verdict, "sizes": {}} | state)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        own = {name: x for name, x in vars(self).items() if name not in ("verdict", "sizes")}
        own |= {name: getattr(self, name) for name in _FIGURES}
        own["layers"] = [vars(layer) for layer in self.layers]
        return {name: _plain(value) for name, value in own.items()}

    def _skipped(self) -> list[str]:
        by_reason = defaultdict(list)
        for name, reason in self.skipped.items():
            by_reason[reason].append(name)
        return [
            f"skipped {some_of(names)}{', each' * (len(names) > 1)}: {printable(reason)}"
            for reason, names in by_reason.items()
        ]

    def _verdict(self) -> list[str]:
        if any(layer.relative_error is None for layer in self.layers):
            return [size_line(self), "the new layers have learned nothing yet: train the model"]
        if self.verdict is None:
            return [
                size_line(self),
                "quality was not measured, nor was speed: that takes calibration samples to set "
                "aside, or a call of compare",
            ]
        return verdict_lines(self.verdict, self.reference, "samples that had no part in any choice")

    def __repr__(self) -> str:
        weighted = any(layer.weighted_error is not None for layer in self.layers)
        header = ["layer", "architecture", "before", "after", "kept", "error", "bound", "weighted"]
        rows = [
            [
                layer.name,
                describe(layer.architecture, layer.bits),
                *sizes(layer.params_before, layer.params_after),
                *map(_figure, (layer.relative_error, layer.lower_bound, layer.weighted_error)),
            ]
            for layer in self.layers
        ]
        total = ["total", "", *sizes(self.params_before, self.params_after), "", "", ""]
        columns = (
            8 if weighted else 7 if all(x.relative_error is not None for x in self.layers) else 5
        )
        lines = [table([row[:columns] for row in (header, *rows, total)], labels=2)]
        lines += [*self._skipped(), "", *self._verdict()]
        if self.warning is not None:
            lines.append(f"warning: {self.warning}")
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draws each layer's size and error, and saves the figure if given a path."""
        figure = new_figure(10, 1.5 + 0.22 * len(self.layers))
        shares, errors = figure.subplots(1, 2, sharey=True)
        places = range(len(self.layers))
        shares.barh(places, [layer.params_after / layer.params_before for layer in self.layers])
        names = [printable(layer.name) for layer in self.layers]
        shares.set_yticks(places, names, fontsize=7, parse_math=False)
        shares.set(xlabel="share of the weights kept", ylim=(max(len(places), 1) - 0.5, -0.5))
        markers = {"relative_error": "o", "lower_bound": "|", "weighted_error": "s"}
        for name, marker in markers.items():
            values = [getattr(layer, name) for layer in self.layers]
            if any(value is not None for value in values):
                errors.plot(values, places, marker, label=name.replace("_", " "))
                errors.legend()
        errors.set(xlabel="error, as a share of the weight's norm", xlim=(0, None))
        figure.suptitle(f"{self.params_before:,} weights to {self.params_after:,}")
        return finish(figure, path)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    return list(map(_plain, value)) if isinstance(value, tuple | list) else value


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"
