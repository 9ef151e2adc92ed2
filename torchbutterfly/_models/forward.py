"""Runs a batch through a model: by the user's `forward`, or by the first way that works."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._models.batches import arrays_as_tensors, map_tensors, tensors_in
from torchbutterfly._models.feeding import forward_to_write, ways_to_feed
from torchbutterfly._models.modes import PlainControlFlow
from torchbutterfly._models.randomness import own_randomness

Forward = Callable[[Any, Any], Any]

MISFITS = (TypeError, ValueError, RuntimeError, AttributeError, KeyError, IndexError)


class Feeder:
    """A model that draws random numbers even in eval mode gets the same ones in every call."""

    def __init__(self, forward: Forward | None) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(
                f"forward must be a function (model, batch), got {type(forward).__name__}"
            )
        self._forward = forward
        self._way: int | None = None  # which of the ways to feed the model has worked
        self._draws: bool | None = None

    def __call__(self, model: nn.Module, batch: Any) -> Any:
        with (
            nullcontext() if self._draws is False else own_randomness() as drawn_from,
            PlainControlFlow() if torch.is_grad_enabled() else nullcontext(),
        ):
            output = (self._fed if self._forward is None else self._forward)(model, batch)
        self._draws = self._draws or bool(drawn_from)
        return output

    def _fed(self, model: nn.Module, batch: Any) -> Any:
        batch = _placed(model, arrays_as_tensors(batch))
        ways, errors = list(ways_to_feed(model, batch)), []
        is_settled = self._way is not None and self._way < len(ways)
        for index in [self._way or 0] if is_settled else range(len(ways)):
            try:
                output = model(*ways[index].args, **ways[index].kwargs)
            except MISFITS as error:
                if type(error) not in MISFITS:  # such as running out of memory
                    raise
                errors.append(error)
            else:
                self._way = index
                return output
        remedy = f"pass {forward_to_write(model, batch)}, or the like"
        if not errors:
            kind = type(batch).__name__ + " with no tensors" * (not tensors_in(batch))
            raise TypeError(f"the model cannot be fed from a batch that is a {kind}: {remedy}")
        raise type(errors[0])(
            f"the model failed on a batch ({errors[0]}). If it takes its inputs in another form, "
            f"{remedy}"
        ) from errors[0]


def _placed(model: nn.Module, batch: Any) -> Any:
    """On the model's device and in its precision. Offloaded weights have no device to go by."""
    like = next((values for values in model.parameters() if values.is_floating_point()), None)
    if like is None:
        return batch

    def place(x: Tensor) -> Tensor:
        device = x.device if like.is_meta else like.device
        return x.to(device, like.dtype if x.is_floating_point() else x.dtype)

    return map_tensors(place, batch)
