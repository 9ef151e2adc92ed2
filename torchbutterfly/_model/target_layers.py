"""The dense layers of a model that a butterfly layer can stand in for."""

from __future__ import annotations

import inspect
import sys
from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.conv import ButterflyConv2d, patches
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._layers.read_only import name_of
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._model.attention import UnpackedAttention
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.modes import own_randomness

# A clamp or a dropout could pass any probe, so no other operations are allowed at all.
_PLAIN = {
    *("linear", "matmul", "__matmul__", "mm", "addmm", "add", "add_", "__add__", "__iadd__"),
    *("T", "mT", "t", "transpose", "permute", "view", "reshape", "flatten", "unflatten"),
    *("contiguous", "to", "type_as", "type"),
}


class _Watcher(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.is_plain = True

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if tensors_in(result):
            self.is_plain &= name_of(func) in _PLAIN
        return result


def is_plain_linear(layer: nn.Linear) -> bool:
    """In both modes, and for inputs with two axes and three."""
    if len(inspect.signature(layer.forward).parameters) != 1:
        return False
    if layer.weight.is_meta:  # which is refused later, with its own reason
        return True
    rows = torch.randn(6, layer.weight.shape[1], generator=torch.Generator(), device="cpu")
    rows, was_training = rows.to(layer.weight.detach()), layer.training
    tolerance = max(1e-5, 4 * torch.finfo(rows.dtype).eps)
    try:
        for layer.training, input in ((False, rows), (True, rows.unflatten(0, (2, 3)))):
            given, watcher = input.clone(), _Watcher()
            with torch.no_grad(), own_randomness():
                with watcher:
                    found = layer.forward(given)
                expected = functional.linear(input, layer.weight, layer.bias)
            is_alike = (found.shape, found.dtype) == (expected.shape, expected.dtype)
            if not (watcher.is_plain and is_alike):
                return False
            if not (found - expected).norm() <= tolerance * expected.norm():
                return False
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError, AssertionError):
        return False
    finally:
        layer.training = was_training
    return True


_OTHER_CONVOLUTIONS = (
    nn.Conv1d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)
_DTYPES = (torch.half, torch.bfloat16, torch.float, torch.double, torch.cfloat, torch.cdouble)


def transposed_linear() -> Any:
    """GPT-2's Conv1D. None unless transformers has been imported."""
    return getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", None)


def dense_class(module: nn.Module) -> Any:
    """Which of the layer classes that we convert it derives from, or None."""
    kinds = (nn.Linear, nn.Conv2d, transposed_linear())
    return next((kind for kind in kinds if kind is not None and isinstance(module, kind)), None)


def is_layer(module: nn.Module) -> bool:
    """Whether a user would expect it to be converted, or to be told why not."""
    return dense_class(module) is not None or isinstance(module, _OTHER_CONVOLUTIONS)


@dataclass(frozen=True, eq=False)
class TargetLayer:
    """A layer, seen as an (out, in) matrix that acts on rows."""

    name: str
    module: Any

    @property
    def _is_transposed(self) -> bool:
        return dense_class(self.module) is transposed_linear() is not None

    @property
    def shape(self) -> tuple[int, int]:
        sizes = self.module.weight.shape
        return (sizes[1], sizes[0]) if self._is_transposed else (sizes[0], sizes[1:].numel())

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def matrix(self) -> Tensor:
        weight: Tensor = self.module.weight.detach()
        return weight.T if self._is_transposed else weight.flatten(1)

    @property
    def bias(self) -> Tensor | None:
        return None if self.module.bias is None else self.module.bias.detach()

    @property
    def has_overlapping_patches(self) -> bool:
        if not isinstance(self.module, nn.Conv2d):
            return False
        return any(k > s for k, s in zip(self.module.kernel_size, self.module.stride, strict=True))

    def input_rows(self, input: Tensor) -> Tensor:
        rows = patches(self.module, input) if isinstance(self.module, nn.Conv2d) else input
        return rows.reshape(-1, self.shape[1])

    def output_rows(self, output: Tensor) -> Tensor:
        rows = output.movedim(-3, -1) if isinstance(self.module, nn.Conv2d) else output
        return rows.reshape(-1, self.shape[0])

    def replacement(self, matrix: ButterflyMatrix, bias: Tensor | None) -> ButterflyLayer:
        layer: ButterflyLayer
        if isinstance(self.module, nn.Conv2d):
            layer = ButterflyConv2d._from_matrix(self.module, matrix, bias)
        else:
            layer = ButterflyLinear.from_matrix(matrix, bias)
        layer._inherit(self.module)
        layer._replaces_conv1d = self._is_transposed or getattr(
            self.module, "_replaces_conv1d", False
        )
        return layer

    def empty_replacement(
        self, architecture: Architecture, maps: Collection[str]
    ) -> ButterflyLayer:
        """On the meta device, with room for the maps that are named."""
        dtype = self.module.weight.dtype
        blocks = [
            torch.empty(a, d, b, c, dtype=dtype, device="meta") for a, b, c, d in architecture
        ]
        rows, cols = (
            torch.empty(count, dtype=torch.int64, device="meta") if side in maps else None
            for side, count in zip(("rows", "cols"), self.shape, strict=True)
        )
        bias = None if self.module.bias is None else blocks[0].new_empty(self.shape[0])
        layer = self.replacement(ButterflyMatrix._from_blocks(blocks, rows, cols), bias)
        layer.rows, layer.cols = rows, cols
        return layer


def followed_layers(model: nn.Module) -> list[TargetLayer]:
    """Those, dense or not, that can be run by their class's forward and known by their weight."""
    return [
        TargetLayer(name, module)
        for name, module in model.named_modules()
        if dense_class(module) is not None
        and (isinstance(module, ButterflyLayer) or _has_plain_weight(module))
        and "forward" not in vars(module)
    ]


def _has_plain_weight(module: nn.Module) -> bool:
    weight = module._parameters.get("weight")
    return weight is not None and not nn.parameter.is_lazy(weight)


def _memory_of(tensor: Tensor) -> Hashable:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return (tensor.device, tensor.data_ptr()) if is_plain and tensor.data_ptr() else id(tensor)


class Obstacles:
    """Says why a layer of this model cannot be converted."""

    def __init__(self, model: nn.Module) -> None:
        self._holders: dict[Hashable, list[tuple[str, nn.Module]]] = defaultdict(list)
        self._never_called: set[nn.Module] = set()
        self._adapters: set[nn.Module] = set()
        for prefix, module in model.named_modules():
            # As PEFT lists them. It makes a module that it saves whole anew from the original.
            names = getattr(type(module), "adapter_layer_names", ())
            for name in (*names, "original_module") if names else ():
                if (part := module._modules.get(name)) is not None:
                    self._adapters.update(part.modules())
            for name, values in module.named_parameters(prefix, recurse=False):
                self._holders[_memory_of(values)].append((name, module))
            if isinstance(module, nn.MultiheadAttention) and type(module) is not UnpackedAttention:
                self._never_called.add(module.out_proj)

    def reason_against_chain(self, layer: ButterflyLayer) -> str | None:
        """Why a butterfly layer cannot be swapped for another."""
        if parametrize.is_parametrized(layer) or set(layer._factor_names) - set(layer._parameters):
            return "it is parametrized or pruned: make that permanent first"
        if type(layer) not in (ButterflyLinear, ButterflyConv2d):
            return f"{type(layer).__name__} is a subclass, whose own code would be lost"
        if "forward" in vars(layer):
            return "its forward has been replaced, as offloading does"
        if any(type(values) is not nn.Parameter for values in layer.parameters()):
            return "its factors are sharded"
        return self._tie_of(layer)

    def reason(self, module: Any, may_be_tied: bool = False) -> str | None:
        kind = nn.Embedding if isinstance(module, nn.Embedding) else dense_class(module)
        if isinstance(module, ButterflyLayer):
            return "it is a butterfly layer already"
        if module in self._adapters:
            return "it belongs to an adapter, which PEFT saves as dense matrices"
        if isinstance(module, nn.MultiheadAttention) or module in self._never_called:
            return "the attention is subclassed or parametrized, and reads its weights itself"
        if kind is None:
            return f"there is no butterfly {type(module).__name__}"
        if parametrize.is_parametrized(module) or "weight" not in module._parameters:
            return "it is parametrized or pruned: make that permanent first"
        if "forward" in vars(module):
            return "its forward has been replaced, as offloading does"
        if isinstance(module.weight, nn.UninitializedParameter):
            return "it has no weights yet: run the model once"
        if type(module.weight) is not nn.Parameter or module.weight.dtype not in _DTYPES:
            return "its weight is sharded or quantized"
        if module.weight.numel() == 0:
            return "it has no weights"
        if set(module.state_dict()) - {"weight", "bias"} or module._modules or module._buffers:
            return "it holds more than a weight and a bias"
        if getattr(module, "groups", 1) != 1:
            return "it is a grouped convolution"
        own_code = ("forward", "_conv_forward")
        is_own = any(getattr(type(module), f, None) is not getattr(kind, f, None) for f in own_code)
        if is_own and not (kind is nn.Linear and is_plain_linear(module)):
            return f"{type(module).__name__} has a forward of its own"
        if getattr(module, "max_norm", None) is not None:
            return "it has a max_norm, and so rewrites its rows as it runs"
        return None if may_be_tied else self._tie_of(module)

    def holders_of(self, weight: Tensor) -> list[tuple[str, nn.Module]]:
        """Each module that has it as a parameter, with the parameter's name."""
        return self._holders[_memory_of(weight)]

    def _tie_of(self, module: nn.Module) -> str | None:
        for name, values in module.named_parameters():
            for other, holder in self._holders[_memory_of(values)]:
                if holder is not module:
                    return f"its {name} is tied to {other}"
        return None
