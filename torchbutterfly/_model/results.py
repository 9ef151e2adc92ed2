"""The tensors that a model returns as its results, and the values in them that do not count.

Minus infinity stands for every such value: padding, and whatever a model marks as unused.
"""

from __future__ import annotations

import math
import re
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import fields_of

# What models return beside their results: values from on the way, and copies in another form.
_BY_PRODUCT = re.compile(
    r".*(hidden_states?|attentions?|past_.*|cache.*|loss.*|masks?(?<!pred_masks)|_outputs?)|"
    r"(cls|distillation|router)_logits|logits_per_text|extract_features|"
    r"(intermediate|init|initial|enc|aux|denoising)_.*|reference_points"
)
# A mark such as -10,000 is at least this large, and so many times any real value.
_LEAST_MARK, _GAP = 5e3, 30
_HUGE = 1e18  # squares of these overflow


def results_in(output: Any, name: str = "") -> dict[str, Tensor]:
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
            found |= results_in(fields[key], f"{name}.{key}")
    return {key: values for key, values in found.items() if values.ndim > 0} or found


def with_marks_unused(values: Tensor) -> Tensor:
    """Marks are infinite or huge. Or they are far from all other values, and negative or equal."""
    if values.numel() == 0 or all(x.abs() < _LEAST_MARK for x in values.detach().aminmax()):
        return values
    plain = upcast(values.detach())
    sizes, is_mark = plain.abs(), plain.isinf()
    for least in (_HUGE, _LEAST_MARK):
        is_large = (sizes >= least) & ~is_mark
        if not is_large.any():
            continue
        large, rest = plain[is_large], sizes.masked_fill(is_large | is_mark, 0).nan_to_num().max()
        is_alike = large.max() < 0 or (len(large) > 1 and large.min() == large.max())
        if 0 < _GAP * rest < large.abs().min() and (is_alike or least == _HUGE):
            is_mark |= is_large
    return values if is_mark.all() else values.masked_fill(is_mark, -math.inf)


def has_unused(values: Tensor) -> bool:
    return values.numel() > 0 and not values.detach().min() > -math.inf


def zeroed(values: Tensor) -> Tensor:
    """With zeros for the values that do not count, if any others do."""
    if not has_unused(values) or (is_unused := values.isneginf()).all():
        return values
    return values.masked_fill(is_unused, 0)


def is_usable(values: Tensor) -> bool:
    """Whether some values count, and those are all finite."""
    return values.numel() == 0 or bool(torch.isfinite(values.detach().max()))
