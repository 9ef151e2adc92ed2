"""Back to dense layers."""

from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torchbutterfly._layers.conv import ButterflyConv2d
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._model.attention import UnpackedAttention
from torchbutterfly._model.resizing import to_full_shapes, unfuse
from torchbutterfly._model.surgery import butterfly_layers, checked_model, operating_on
from torchbutterfly._model.target_layers import transposed_linear

_Model = TypeVar("_Model", bound=nn.Module)


def _dense(layer: Any) -> nn.Module:
    if isinstance(layer, ButterflyConv2d):
        return layer.to_conv()
    if isinstance(layer, QuantizedEmbedding):
        return layer.to_embedding()
    linear: nn.Linear = layer.to_linear()
    if not layer._replaces_conv1d or transposed_linear() is None:
        return linear
    with torch.device("meta"):
        dense: nn.Module = transposed_linear()(linear.out_features, linear.in_features)
    weight = linear.weight.detach().T.contiguous()
    dense.weight, dense.bias = nn.Parameter(weight, linear.weight.requires_grad), linear.bias
    return dense.train(linear.training)


def _keep_ties(swaps: dict[Any, nn.Module]) -> None:
    tables = {id(x.gains): swaps[x] for x in swaps if isinstance(x, QuantizedEmbedding)}
    for layer, dense in swaps.items():
        if layer._storage.is_rounded and id(layer.gains) in tables:
            dense.weight = tables[id(layer.gains)].weight
            if layer.bias is not None:
                dense.bias = layer.bias


def decompress(model: _Model) -> _Model:
    """Swaps each butterfly layer for a dense one that computes the same, in place.

    Returns the model, whose state dict fits the original architecture again.
    """
    inner = checked_model(model)
    if isinstance(inner, ButterflyLinear | ButterflyConv2d):
        raise TypeError("a bare layer cannot be swapped in place: use .to_linear() or .to_conv()")
    with operating_on(inner) as surgery, torch.inference_mode(False):
        to_full_shapes(inner, surgery)
        swaps: dict[nn.Module, nn.Module] = {
            layer: _dense(layer) for layer in butterfly_layers(inner).values()
        }
        _keep_ties(swaps)
        for module in inner.modules():
            if isinstance(module, UnpackedAttention) and module.out_proj in swaps:
                # The class by which quantization knows to leave it alone.
                swaps[module.out_proj].__class__ = NonDynamicallyQuantizableLinear
        surgery.swap(swaps)
    unfuse(inner)
    return model
