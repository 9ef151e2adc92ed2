"""The multiply in operators that ONNX has, written so that a trace keeps the batch size free."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional


def multiply(
    input: Tensor,
    blocks: Sequence[Tensor],
    bias: Tensor | None,
    rows: Tensor | None,
    cols: Tensor | None,
) -> Tensor:
    # The maps are shifted by one, so that -1 leads to a spare place in front.
    flat = input.reshape(-1, input.shape[-1])
    if cols is not None:
        a, d, _, c = blocks[-1].shape
        # Padding reads the zero that stands after the last feature.
        places = torch.arange(cols.shape[0], device=cols.device)
        sources = cols.new_full((a * c * d + 1,), cols.shape[0]).scatter(0, cols + 1, places)[1:]
        flat = functional.pad(flat, (0, 1)).index_select(1, sources)
    for factor in reversed(blocks):
        a, d, b, c = factor.shape
        product = flat.reshape(-1, a, c, d).permute(1, 3, 0, 2) @ factor.transpose(2, 3)
        flat = product.permute(2, 0, 3, 1).reshape(-1, a * b * d)
    flat = flat if rows is None else functional.pad(flat, (1, 0)).index_select(1, rows + 1)
    return (flat if bias is None else flat + bias).reshape(*input.shape[:-1], flat.shape[1])
