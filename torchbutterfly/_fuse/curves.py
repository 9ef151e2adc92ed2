"""Tells an activation by its values, however its formula is written.

A curve is a function of one number, as its values on a grid. Only smooth operations and ReLU may
make one, so two curves that agree on the grid agree between its points.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbutterfly._fuse.program import Kind, Uncovered

OPERATIONS = frozenset(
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


def slope(curve: Tensor | None) -> float | None:
    """If it is a line through the origin. No curve stands for the number itself."""
    if curve is None:
        return 1.0
    found = float(curve[0] / GRID[0])
    return found if _is(curve, found * GRID) else None


def activation(curve: Tensor) -> tuple[Kind, tuple[float, ...]]:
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
