"""Whether a subclass of nn.Linear with a forward of its own still computes the plain product."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchbutterfly._layers.read_only import name_of
from torchbutterfly._models.randomness import own_randomness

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
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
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
