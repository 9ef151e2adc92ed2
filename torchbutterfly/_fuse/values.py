"""What a tensor stands for while a module is traced.

Each step's value is a row of features for each token. A trace gives it memory that is never read
or written, so that views of it can be taken. A view's strides then say which features it picks.

An activation is told by its values, however its formula is written. A curve is a function of one
number, as its values on a grid. Only smooth operations and ReLU may make one, so two curves that
agree on the grid agree between its points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._fuse.program import Kind, Operand, Program, Slot, Uncovered

MIXES_TOKENS = "it picks or mixes tokens in another way than by attention"
# What can be asked of a tensor without its numbers.
FACTS = frozenset(
    {"shape", "size", "dim", "ndim", "numel", "len", "dtype", "device", "layout", "requires_grad"}
    | {"is_floating_point", "is_nested", "is_cpu", "is_cuda", "is_meta", "is_contiguous", "assert"}
)
CURVE_OPERATIONS = frozenset(
    {"add", "sub", "rsub", "mul", "div", "neg", "pow", "square"}
    | {"erf", "exp", "tanh", "sigmoid", "gelu", "silu", "relu"}
)

with torch.inference_mode(False):
    _POSITIVE = torch.logspace(-3, 9, 121, dtype=torch.double, device="cpu")
    GRID = torch.cat([_POSITIVE, -_POSITIVE])
    _FIXED = {Kind.GELU: torch.nn.functional.gelu(GRID), Kind.RELU: GRID.relu()}
_NEAR_ONE = slice(30, 32)  # where the grid holds 1 and 1.26


def _is(curve: Tensor, other: Tensor) -> bool:
    return bool(((curve - other).abs() <= 1e-7 * GRID.abs()).all())


def slope_of(curve: Tensor | None) -> float | None:
    """If it is a line through the origin. No curve stands for the number itself."""
    if curve is None:
        return 1.0
    found = float(curve[0] / GRID[0])
    return found if _is(curve, found * GRID) else None


def _activation(curve: Tensor) -> tuple[Kind, tuple[float, ...]]:
    """The step that computes it, and that step's numbers."""
    for kind, fixed in _FIXED.items():
        if _is(curve, fixed):
            return kind, ()
    # For x·sigmoid(alpha·x + beta·x³), this is alpha + beta·x².
    x = GRID[_NEAR_ONE]
    (near, far), (low, high) = ((curve[_NEAR_ONE] / x).logit() / x).tolist(), x.square().tolist()
    beta = round((far - near) / (high - low), 12)
    alpha = near - beta * low
    if alpha > 0 and beta >= 0 and _is(curve, GRID * (alpha * GRID + beta * GRID**3).sigmoid()):
        return Kind.LOGISTIC, (alpha, beta)
    raise Uncovered("its activation is none of GELU, SiLU and ReLU")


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
        if (slope := slope_of(self.curve)) is not None:
            weight = unwritten(width).fill_(slope)
            step = program.add(Kind.AFFINE, width, operands, tensors=[weight, None])
        else:
            kind, numbers = _activation(self.curve)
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
