"""Runs a batch through a model, and gives the one tensor that is to be preserved."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._models.batches import arrays_as_tensors, fields_of, map_tensors, tensors_in
from torchbutterfly._models.feeding import forward_to_write, padding_mask, ways_to_feed

Forward = Callable[[Any, Any], Any]

# What models return beside their results: values from on the way, and copies in another form.
_BY_PRODUCT = re.compile(
    r".*(hidden_states?|attentions?|past_.*|cache.*|loss.*|masks?(?<!pred_masks)|_outputs?)|"
    r"(cls|distillation|router)_logits|logits_per_text|extract_features"
)
MISFITS = (TypeError, ValueError, RuntimeError, AttributeError, KeyError, IndexError)


def _results(output: Any, name: str = "") -> dict[str, Tensor]:
    """The main one first: the logits, or else the first that is not a loss."""
    if isinstance(output, Tensor):
        return {name: output} if output.is_floating_point() else {}
    fields = fields_of(output)
    if fields is None and isinstance(getattr(output, "logits", None), Tensor):
        fields = {"logits": output.logits}
    if fields is None:
        fields = dict(enumerate(output)) if isinstance(output, tuple | list) else {}  # type: ignore[arg-type]
    found: dict[str, Tensor] = {}
    for key in sorted(fields, key=lambda key: key != "logits"):
        is_sequence = isinstance(fields[key], tuple | list) and not isinstance(key, str)
        has_result = any(values.ndim > 0 for values in found.values())
        if not (has_result and (is_sequence or _BY_PRODUCT.fullmatch(str(key)))):
            found |= _results(fields[key], f"{name}.{key}")
    return {key: values for key, values in found.items() if values.ndim > 0} or found


class Preserved:
    """A `forward`, with its default. Its first call must be on the model that is the reference."""

    def __init__(self, forward: Forward | None, logits: bool | None = None) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(
                f"forward must be a function (model, batch), got {type(forward).__name__}"
            )
        self._forward, self._only_logits = forward, logits
        self._way: int | None = None  # which of the ways to feed the model has worked
        self._scales: dict[str, float] = {}

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        output = self._fed(model, batch) if self._forward is None else self._forward(model, batch)
        results = _results(output)
        if not results:
            found = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"the output to preserve must be a real floating-point tensor, got {found}: pass "
                "forward=lambda model, batch: <the tensor to preserve>"
            )
        if self._forward is None and (mask := padding_mask(model, batch)) is not None:
            results = {name: _unpadded(values, mask) for name, values in results.items()}
        if len(results) == 1 or self._only_logits:
            return next(iter(results.values()))
        return self._joined(results)

    def _joined(self, results: dict[str, Tensor]) -> Tensor:
        """Side by side, each scaled to count as much as the others."""
        counts = {len(values) for values in results.values()}
        samples = max(counts.pop(), 1) if len(counts) == 1 else 1
        parts = []
        for name, values in results.items():
            rows = values.reshape(samples, -1).to(torch.promote_types(values.dtype, torch.float32))
            if name not in self._scales:
                size = float(rows.detach().norm()) / math.sqrt(samples)
                self._scales[name] = 1 / size if 0 < size < math.inf else 1.0
            parts.append(rows * self._scales[name])
        return torch.cat([part.to(parts[0].device) for part in parts], 1)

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


def _unpadded(output: Tensor, mask: Tensor) -> Tensor:
    if output.ndim not in (2, 3) or mask.shape != output.shape[:2] or mask.all():
        return output
    is_padding = (mask == 0).to(output.device)
    return output.masked_fill(is_padding.view(*mask.shape, *[1] * (output.ndim - 2)), 0)
