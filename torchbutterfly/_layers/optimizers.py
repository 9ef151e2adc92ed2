"""An optimizer's state has the shapes that the model had while it trained: shrunk, or not.

PyTorch loads it without a look at them, and its fused optimizers then write out of bounds.
"""

import functools
import weakref
from typing import Any

from torch import Tensor, nn, optim

# A parameter does not know its layer.
_layers: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def guard_state_of(layer: nn.Module) -> None:
    _layers.add(layer)
    _check_on_loading()


@functools.cache  # so that it is done once
def _check_on_loading() -> None:
    load_state_dict = optim.Optimizer.load_state_dict

    @functools.wraps(load_state_dict)
    def load(optimizer: optim.Optimizer, state_dict: Any) -> None:
        is_own = type(optimizer).__module__.startswith("torch.optim")  # others pack their state
        if is_own and not isinstance(optimizer, optim.LBFGS):
            _check_fit(optimizer, state_dict)
        load_state_dict(optimizer, state_dict)

    optim.Optimizer.load_state_dict = load  # type: ignore[method-assign, assignment]


def _check_fit(optimizer: optim.Optimizer, state: Any) -> None:
    for own, saved in zip(optimizer.param_groups, state.get("param_groups", ()), strict=False):
        for values, key in zip(own["params"], saved["params"], strict=False):
            parts = state["state"].get(key, {}).values()
            shapes = {x.shape for x in parts if isinstance(x, Tensor) and x.ndim == 1}
            if shapes and values.shape not in shapes and any(x.bias is values for x in _layers):
                raise ValueError(
                    f"this optimizer's state is for a bias of {max(shapes)[0]} values, where the "
                    f"model has {len(values)}: only one of the two comes after shrink. If the run "
                    "called torchbutterfly.shrink, call that again before you make the optimizer. "
                    "If it did not, leave that out, and open a folder with shrink=False"
                )
