"""Keeps sums and samples of outputs, whose width may differ from batch to batch."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

_MOST_SAMPLES, _SKETCH_WIDTH = 2048, 1024


def empty() -> Tensor:
    return torch.zeros(0, dtype=torch.double, device="cpu")


def _widened(values: Tensor, width: int) -> Tensor:
    return functional.pad(values, (0, width - values.shape[-1]))


def added(first: Tensor, second: Tensor) -> Tensor:
    width = max(first.shape[-1], second.shape[-1])
    return _widened(first, width) + _widened(second, width)


class Sketches:
    """The first samples' vectors. Wide ones are folded with random signs, which keeps distances."""

    def __init__(self) -> None:
        self.parts: list[Tensor] = []

    def add(self, vectors: Tensor) -> None:
        if (room := _MOST_SAMPLES - sum(map(len, self.parts))) <= 0:
            return
        vectors, width = vectors[:room].cpu(), vectors.shape[1]
        if width > _SKETCH_WIDTH:
            generator = torch.Generator().manual_seed(0)
            signs = torch.randint(2, (width,), generator=generator, device="cpu") * 2 - 1
            signs[:_SKETCH_WIDTH] = 1  # as for a narrower batch
            vectors = _widened(vectors * signs, width + -width % _SKETCH_WIDTH)
            vectors = vectors.view(len(vectors), -1, _SKETCH_WIDTH).sum(1)
        self.parts.append(vectors.double())

    def matrix(self) -> Tensor:
        width = max((part.shape[1] for part in self.parts), default=0)
        return torch.cat([_widened(part, width) for part in self.parts] or [empty()[:, None]])
