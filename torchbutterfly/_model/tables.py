"""Embedding tables in 8 bits, and the layers that are tied to them."""

from __future__ import annotations

from torch import nn

from torchbutterfly._layers.quantized import Quantized, make_quantized
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._model.target_layers import TargetLayer


def tied_to(table: Quantized, dense: nn.Module) -> Quantized:
    """What stands in for a table or a head of that shape, with no weights of its own."""
    twin: Quantized
    if isinstance(dense, nn.Embedding):
        twin = QuantizedEmbedding(dense)
    else:
        twin = make_quantized(
            TargetLayer("", dense).empty_replacement(table.architecture, ()), (8,)
        )
        twin.bias = dense.bias  # which may be tied in its turn
    twin._share(table)
    return twin


def keep_ties(model: nn.Module) -> None:
    """For a loader that has given several 8-bit layers the same tensors."""
    firsts: dict[int, Quantized] = {}
    for layer in model.modules():
        if isinstance(layer, Quantized):
            first = firsts.setdefault(id(layer.gains), layer)
            if layer is not first:
                layer._share(first)
