"""Inputs that nn.Linear takes and our operator does not: fx's proxies, and nested tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy


def is_traced_inside(module: nn.Module, input: object) -> bool:
    """Whether torch.fx is tracing a model that holds this module."""
    return isinstance(input, Proxy) and getattr(input.tracer, "root", module) is not module


def as_one_node(module: nn.Module, *args: Any) -> Any:
    """fx keeps PyTorch's own layers whole in its graph. This does the same for ours."""
    tracer = args[0].tracer
    return tracer.create_proxy("call_module", tracer.path_of_module(module), args, {})


def on_nested(function: Callable[[Tensor], Tensor], input: Any) -> Tensor:
    """Applies a function of rows to every sequence."""
    if input.layout != torch.jagged:
        return torch.nested.as_nested_tensor([function(part) for part in input.unbind()])
    return torch.nested.nested_tensor_from_jagged(
        function(input.values()),
        input.offsets(),
        input.lengths(),
        input._ragged_idx,
        input._maybe_min_seqlen,
        input._maybe_max_seqlen,
    )
