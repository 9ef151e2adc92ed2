"""What a tensor stands for while a module is traced.

Each step's value is a row of features for each token. A trace gives it memory that is never read
or written, so that views of it can be taken. A view's strides then say which features it picks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._fuse import curves
from torchbutterfly._fuse.program import Kind, Operand, Program, Slot, Uncovered

MIXES_TOKENS = "it picks or mixes tokens in another way than by attention"


def unwritten(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu")


@dataclass(frozen=True)
class Features:
    """A view of a step's value, with a function of each number that is still to be applied."""

    step: int
    width: int  # of the step
    view: Tensor
    curve: Tensor | None = None

    @property
    def tokens(self) -> int:
        """Of the step's whole value."""
        return self.view.untyped_storage().nbytes() // (self.view.element_size() * self.width)

    def is_view_like(self, other: Features) -> bool:
        return self.step == other.step and self.view.is_set_to(other.view)

    def token_strides(self) -> tuple[int, ...]:
        """In rows, for a view that has the same neighbouring features of each token, once."""
        view, rows = self.view, 1
        if view.ndim == 0 or (view.stride(-1) != 1 and view.shape[-1] > 1):
            raise Uncovered(MIXES_TOKENS)
        axes = list(zip(view.stride()[:-1], view.shape[:-1], strict=True))
        for stride, size in sorted(axes):
            if size > 1 and stride != rows * self.width:
                raise Uncovered(MIXES_TOKENS)
            rows *= size
        if rows != self.tokens or view.storage_offset() + view.shape[-1] > self.width:
            raise Uncovered(MIXES_TOKENS)
        return tuple(stride // self.width if size > 1 else 0 for stride, size in axes)

    def followed_by(self, step: int, width: int) -> Features:
        """The value of a step that treats each of these tokens by itself."""
        tokens = self.view.shape[:-1]
        strides = [stride * width for stride in self.token_strides()]
        whole = unwritten(math.prod(tokens), width)
        return Features(step, width, whole.as_strided((*tokens, width), (*strides, 1)))

    def applied(self, program: Program) -> Features:
        """The same numbers, with a step in place of the curve."""
        if self.curve is None:
            return self
        width, operands = self.view.shape[-1], [Operand(self.step, int(self.view.storage_offset()))]
        if (slope := curves.slope(self.curve)) is not None:
            weight = unwritten(width).fill_(slope)
            step = program.add(Kind.AFFINE, width, operands, tensors=[weight, None])
        else:
            kind, numbers = curves.activation(self.curve)
            step = program.add(kind, width, operands, numbers=numbers)
        return self.followed_by(step, width)

    def operand(self, program: Program) -> Operand:
        done = self.applied(program)
        return Operand(done.step, int(done.view.storage_offset()))


@dataclass(frozen=True)
class Scores:
    """Of an attention that is written out, between its first product and its second."""

    queries: Features
    keys: Features
    view: Tensor
    scale: float = 1.0
    mask: Tensor | Slot | None = None
    are_weights: bool = False  # after the softmax


Value = Features | Scores
