"""An embedding table in 8 bits."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _is_tracing
from torch.nn import functional

from torchbutterfly._layers.quantized import Quantized, make_quantized
from torchbutterfly._matrices import ops

_SETTINGS = ("padding_idx", "max_norm", "norm_type", "scale_grad_by_freq", "sparse")


class _WithoutGradient(torch.autograd.Function):
    """The gains stand for the table, so asking for their gradient is an error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gains: Tensor) -> Tensor:
        return gains.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept. torch.func needs this to be there."""

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return ops.refuse_gradient(gradient, gradient)


class QuantizedEmbedding(Quantized, nn.Embedding):  # type: ignore[override]
    """A chain of one factor, whose rows are looked up. A head can multiply by the same tensors."""

    def __init__(self, like: nn.Embedding) -> None:
        """On the meta device."""
        nn.Module.__init__(self)  # nn.Embedding's own would make the dense weight
        shape = self.num_embeddings, self.embedding_dim = like.num_embeddings, like.embedding_dim
        vars(self).update({name: getattr(like, name) for name in _SETTINGS})
        self._set_up(shape, False, [(1, *shape, 1)], "meta", like.weight.dtype)
        make_quantized(self, (8,))
        self._inherit(like)

    def _reset_maps(self) -> None:
        """It has none."""

    def forward(self, input: Tensor) -> Tensor:
        (values,), (scales,), gains = self._rounded()
        is_recorded = (
            torch.compiler.is_exporting() if torch.compiler.is_compiling() else _is_tracing()
        )
        if torch.is_grad_enabled() and not is_recorded and gains.requires_grad is True:
            gains = _WithoutGradient.apply(gains)  # type: ignore[no-untyped-call]
        rows = functional.embedding(input, values.view(self._shape))
        sizes = functional.embedding(input, scales.view(-1, 1))
        return (rows.float() * sizes * gains.float()).to(gains.dtype)

    def to_embedding(self) -> nn.Embedding:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return self._dense_copy(nn.Embedding(*self._shape, **settings, device="meta"))

    def extra_repr(self) -> str:
        return f"{nn.Embedding.extra_repr(self)}, bits=8"
