"""The replacement for nn.Linear."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.jit import is_scripting  # type: ignore[attr-defined]

from torchbutterfly._layers.base import ButterflyLayer, Device
from torchbutterfly._layers.unusual_inputs import as_one_node, is_traced_inside
from torchbutterfly._matrices import checks
from torchbutterfly._matrices.architecture import Architecture, ArchitectureLike
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.matrix import ButterflyMatrix, butterfly_matrix
from torchbutterfly._matrices.ops import multiply_eagerly


# It is an nn.Linear so that tools which look for one, such as PEFT, accept it.
class ButterflyLinear(ButterflyLayer, nn.Linear):  # type: ignore[override]
    """y = x·Wᵀ + bias, where W is a butterfly matrix. x has shape (..., in_features).

    Args:
        in_features: the size of an input. Any size will do: the factors are padded as needed.
        out_features: the size of an output.
        bias: whether to learn a bias.
        architecture: the factors' patterns, at least (out_features, in_features) in shape.
            By default it is Monarch, with about a quarter of the dense layer's weights.
        device: as for nn.Linear.
        dtype: as for nn.Linear.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        architecture: ArchitectureLike | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        nn.Module.__init__(self)  # nn.Linear's own would make the dense weight
        self.in_features = checks.integer(in_features, "in_features")
        self.out_features = checks.integer(out_features, "out_features")
        self._set_up((self.out_features, self.in_features), bias, architecture, device, dtype)

    @classmethod
    def from_matrix(cls, B: ButterflyMatrix, bias: Tensor | None = None) -> ButterflyLinear:
        """A layer with copies of B's factors and of the bias."""
        height, width = butterfly_matrix(B, "B").shape
        layer = cls._empty((height, width), bias is not None, B.architecture)
        layer._adopt(B, bias)
        return layer

    @classmethod
    def _empty(cls, shape: tuple[int, int], bias: bool, chain: Architecture) -> ButterflyLinear:
        """On the meta device. Its maps are yet to come, so the chain may be of any shape."""
        height, width = map(min, shape, chain.shape)
        layer = cls(width, height, False, architecture=chain, device="meta")
        layer._shape = layer.out_features, layer.in_features = shape
        layer.bias = nn.Parameter(torch.empty(shape[0], device="meta")) if bias else None
        layer._start_variance = None
        layer._reset_maps()
        return layer

    @classmethod
    def from_linear(
        cls, linear: nn.Linear, architecture: ArchitectureLike, **factorize_options: Any
    ) -> ButterflyLinear:
        """Approximates a dense layer, with the options of `factorize`. That layer is unchanged."""
        if not isinstance(linear, nn.Linear):
            raise TypeError(
                f"from_linear takes an nn.Linear, got {type(linear).__name__}. For a bare matrix, "
                "use from_matrix(factorize(matrix, architecture))"
            )
        matrix = factorize(linear.weight, architecture, **factorize_options)
        layer = cls.from_matrix(matrix, linear.bias)
        layer._inherit(linear)
        return layer

    def to_linear(self) -> nn.Linear:
        """A dense layer that computes the same."""
        dense = nn.Linear(self.in_features, self.out_features, self.bias is not None, "meta")
        return self._dense_copy(dense)

    def forward(self, input: Tensor) -> Tensor:
        if is_scripting():
            output: Tensor = torch.ops.torchbutterfly.multiply(
                input, self._factors_for_script, self.bias, self.rows, self.cols
            )
            return output
        else:  # noqa: RET505  (TorchScript skips only a branch)
            eager = None if is_dynamo_compiling() else multiply_eagerly(self, input)
            if eager is not None:
                return eager
            if type(input) is not Tensor and is_traced_inside(self, input):
                return as_one_node(self, input)  # type: ignore[no-any-return]
            return self._multiply_in_python(input, self.bias)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, architecture={list(self._patterns)}"
