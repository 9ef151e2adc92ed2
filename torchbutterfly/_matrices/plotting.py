"""Figures, drawn without pyplot so that no window opens and no global state changes."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torchbutterfly._matrices.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PIXELS = 512


def new_figure(width: float, height: float) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plotting needs matplotlib: run `pip install matplotlib`") from None
    return Figure(figsize=(width, height), layout="constrained")


def finish(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=120, format=Path(path).suffix[1:] or "png")
    return figure


def _block_image(a: int, b: int, c: int, d: int) -> torch.Tensor:
    """A colour index where the support is, and NaN elsewhere. Large factors are sampled."""
    rows, cols = a * b * d, a * c * d

    def block_of(features: int, size: int) -> torch.Tensor:
        # A step that shares no divisor with d meets every one of the interleaved blocks.
        step = -(-features // _MAX_PIXELS)
        while math.gcd(step, d) != 1:
            step += 1
        feature = torch.arange(0, features, step, device="cpu")
        return feature // (size * d) * d + feature % d

    down, across = block_of(rows, b)[:, None], block_of(cols, c)
    return torch.where(down == across, down % 10, torch.nan)


def draw_supports(patterns: Sequence[Sequence[int]], path: str | os.PathLike[str] | None) -> Figure:
    columns = min(len(patterns), 5)
    lines = -(-len(patterns) // columns)
    figure = new_figure(2.4 * columns, 2.6 * lines)
    for index, (a, b, c, d) in enumerate(patterns):
        axes = figure.add_subplot(lines, columns, index + 1)
        axes.imshow(
            _block_image(a, b, c, d).tolist(),
            cmap="tab10",
            vmin=-0.5,
            vmax=9.5,
            interpolation="nearest",
            extent=(0, a * c * d, a * b * d, 0),
        )
        axes.set(title=str((a, b, c, d)), xticks=[], yticks=[], xlabel=f"{a * b * d} × {a * c * d}")
    return finish(figure, path)


def check_can_save(path: Path) -> None:
    """Before the work that a figure is to show."""
    kinds = new_figure(1, 1).canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"cannot draw in {path}: end its name with .png, .svg or .pdf")
