"""How a layer holds its factors. docs/files.md describes the tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

DTYPES = {8: torch.int8, 16: torch.float16}


class Slot(NamedTuple):
    shape: tuple[int, ...]
    # Of a buffer, which no cast may change. None for a parameter, which has the layer's dtype.
    dtype: torch.dtype | None = None


class Storage(NamedTuple):
    """In float, the factors are parameters. Rounded, they are buffers with these bits each."""

    bits: tuple[int, ...] = ()

    @property
    def is_rounded(self) -> bool:
        return bool(self.bits)

    def slots(self, chain: Sequence[Sequence[int]], inputs: int) -> dict[str, Slot]:
        """The layer's tensors by name, but for its bias and its maps."""
        shapes = [(a, d, b, c) for a, b, c, d in chain]
        if not self.is_rounded:
            return {f"factor_{i}": Slot(shape) for i, shape in enumerate(shapes)}
        sizes = list(enumerate(self.bits))
        factors = {f"factor_{i}": Slot(shapes[i], DTYPES[bits]) for i, bits in sizes}
        scales = {f"scale_{i}": Slot(shapes[i][:3], torch.float) for i, bits in sizes if bits == 8}
        return factors | scales | {"gains": Slot((inputs,))}


def in_float32(factors: Sequence[Tensor], scales: Sequence[Tensor]) -> list[Tensor]:
    """Each factor that is int8 has one of the scales."""
    unused = iter(scales)
    return [
        values.float() * next(unused)[..., None] if values.dtype == torch.int8 else values.float()
        for values in factors
    ]


def times_gains(factor: Tensor, gains: Tensor, cols: Tensor | None) -> Tensor:
    """The factor that takes a layer's inputs, in float32, with each input's gain in its weights."""
    a, d, _, c = factor.shape
    gains = gains.detach().float()
    if cols is not None:  # a spare first place takes those whose index is -1
        gains = gains.new_ones(a * c * d + 1).scatter(0, cols + 1, gains)[1:]
    return factor * gains.view(a, c, d, 1).permute(0, 2, 3, 1)
