"""What a model's output is: logits or not, and which of its rows count."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._models.batches import map_tensors
from torchbutterfly._models.feeding import padding_mask
from torchbutterfly._models.forward import Forward

# The last layer of a classifier, as the common libraries name it.
_HEAD = re.compile(r"(^|\.)(head|lm_head|fc|classifier(\.\d+)?)$")


def checked_logits(logits: object) -> bool | None:
    if logits is not None and not isinstance(logits, bool):
        raise TypeError(f"logits must be True, False or None, got {logits!r}")
    return logits


def gives_logits(model: nn.Module, forward: Forward, batch: Any) -> bool:
    """Whether `forward` returns what the model calls its logits, or what its classifier gives."""
    candidates: list[Tensor] = []

    def on_model(_module: nn.Module, _inputs: object, output: Any) -> None:
        named = output.get("logits") if isinstance(output, Mapping) else None
        named = getattr(output, "logits", named)
        if isinstance(named, Tensor):
            candidates.append(named)
        elif isinstance(output, Tensor) and output.shape[1:] == (classes,):
            candidates.append(output)

    def on_head(_module: nn.Module, _inputs: object, output: Tensor) -> None:
        candidates.append(output)

    classes = getattr(model, "num_classes", None)
    with ExitStack() as hooks, torch.no_grad():
        hooks.enter_context(model.register_forward_hook(on_model))
        for name, module in model.named_modules():
            if isinstance(module, nn.Linear) and _HEAD.search(name):
                hooks.enter_context(module.register_forward_hook(on_head))
        output = forward(model, map_tensors(torch.clone, batch))
    if output.ndim == 0 or output.numel() == 0 or output.shape[class_axis(output)] < 2:
        return False
    return any(_shares_a_row(output, candidate) for candidate in candidates)


def _shares_a_row(output: Tensor, logits: Tensor) -> bool:
    """True of the logits themselves, and of a slice, a selection or a cast of them."""
    if output.shape[-1:] != logits.shape[-1:]:
        return False
    rows, known = (values.reshape(-1, output.shape[-1]) for values in (output, logits))
    row = rows[rows[:, 0].abs().argmax()].to(known)  # not one that padding has set to zero
    return bool((known[known[:, 0] == row[0]] == row).all(1).any())


def class_axis(logits: Tensor) -> int:
    """Maps of logits, as in segmentation, have their classes before the pixels."""
    return 1 if logits.ndim > 3 else -1


def by_sample(output: Tensor, is_logits: bool) -> Tensor:
    """As (samples, rows, features). A row is one prediction, one token or one embedding."""
    if is_logits:
        output = output.movedim(class_axis(output), -1)
    elif output.ndim > 3:
        output = output.flatten(1)
    elif output.ndim > 1 and output.shape[-1] == 1:  # one number has no direction of its own
        output = output.flatten()
    output = torch.atleast_2d(output)
    return output.reshape(len(output), output.shape[1:-1].numel(), output.shape[-1])


def real_rows(rows: Tensor, model: nn.Module, batch: Any) -> Tensor:
    """Which of these (samples, rows, features) are not padding."""
    mask = padding_mask(model, batch)
    if mask is not None and mask.shape == rows.shape[:2]:
        return mask.to(rows.device) != 0
    return rows.new_ones(rows.shape[:2], dtype=torch.bool)


def slices(rows: Tensor) -> Iterator[slice]:
    """Of a matrix's rows, few enough that a large vocabulary takes little memory."""
    step = max(1, (1 << 22) // max(1, rows.shape[1]))
    return (slice(first, first + step) for first in range(0, len(rows), step))
