"""An optimizer's state has the shapes that the model had while it trained: shrunk, or not.

PyTorch loads it without a look at them, and its fused optimizers then write out of bounds.
"""

from __future__ import annotations

import functools
import gc
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._layers.base import ButterflyLayer

_Method = Callable[..., Any]


def _is_our_bias(values: Tensor) -> bool:
    """A parameter does not know its layer. This is asked only of one that does not fit."""
    layers = (x for x in gc.get_objects() if issubclass(type(x), ButterflyLayer))
    return any(vars(x).get("_parameters", {}).get("bias") is values for x in layers)


def _check_fit(optimizer: torch.optim.Optimizer, state: Mapping[str, Any]) -> None:
    for own, saved in zip(optimizer.param_groups, state["param_groups"], strict=False):
        for values, key in zip(own["params"], saved["params"], strict=False):
            parts = state["state"].get(key, {}).values()
            shapes = {x.shape for x in parts if isinstance(x, Tensor) and x.ndim == 1}
            if values.ndim == 1 and shapes and values.shape not in shapes and _is_our_bias(values):
                raise ValueError(
                    f"this optimizer's state is for a bias of {max(shapes)[0]} values, where the "
                    f"model has {len(values)}: only one of the two comes after shrink. If the run "
                    "called torchbutterfly.shrink, call that again before you make the optimizer. "
                    "If it did not, leave that out, and open a folder with shrink=False"
                )


def _refusing_other_shapes(load_state_dict: _Method) -> _Method:
    @functools.wraps(load_state_dict)
    def load(optimizer: torch.optim.Optimizer, state_dict: Any) -> Any:
        is_own = type(optimizer).__module__.startswith("torch.optim")  # others pack their state
        is_plain = is_own and not isinstance(optimizer, torch.optim.LBFGS)
        if is_plain and {"state", "param_groups"} <= state_dict.keys():
            _check_fit(optimizer, state_dict)
        return load_state_dict(optimizer, state_dict)

    return load


@functools.cache  # so that it is done once
def register() -> None:
    base: Any = torch.optim.Optimizer
    base.load_state_dict = _refusing_other_shapes(base.load_state_dict)
