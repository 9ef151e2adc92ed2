"""Which axes of a result follow the input's tokens, and so hold padding too."""

from __future__ import annotations

import math

from torch import Tensor, nn

from torchbutterfly._models.padding import at_length

# For each such axis, whether it is the tokens' shifted by a few, and not at another rate.
Axes = dict[int, bool]


def is_evident(values: Tensor, mask: Tensor) -> bool:
    samples, tokens = mask.shape
    return values.ndim == 3 and values.shape[:2] == mask.shape and samples != tokens


def axes_by_trial(values: Tensor, shorter: Tensor, tokens_cut: int) -> Axes:
    """From the same result for a batch with fewer tokens."""
    cuts = (long - short for long, short in zip(values.shape, shorter.shape, strict=True))
    return {axis: cut == tokens_cut for axis, cut in enumerate(cuts) if cut > 0}


def axes_by_shape(values: Tensor, mask: Tensor) -> Axes:
    """For a model that takes only one length."""
    if values.ndim in (2, 3) and values.shape[:2] == mask.shape:
        return {1: True}
    if values.ndim == 3 and values.shape[:2] == mask.shape[::-1]:
        return {0: True}
    is_strided = values.ndim == 3 and values.shape[1] > 1 and mask.shape[1] % values.shape[1] == 0
    return {1: False} if is_strided else {}


def unpadded(values: Tensor, mask: Tensor, axes: Axes) -> Tensor:
    """With the samples first, and with padding unused."""
    samples = len(mask)
    if axes.get(0) and values.shape[1:2] == (samples,):
        values, axes = values.transpose(0, 1), {1: True}
    elif 0 in axes and len(values) == mask.numel():
        values, axes = values.unflatten(0, mask.shape), {1: True}
    if 0 in axes or values.shape[:1] != (samples,) or not axes or mask.all():
        return values
    for axis, is_shifted in axes.items():
        shape = [samples] + [1] * (values.ndim - 1)
        shape[axis] = values.shape[axis]
        is_real = at_length(mask, shape[axis], is_shifted).to(values.device)
        values = values.masked_fill(~is_real.view(shape), -math.inf)
    return values


def unpadded_maps(values: Tensor, mask: Tensor) -> Tensor:
    """For a mask of pixels, and a result that is a map of them at any scale."""
    if values.ndim < 3 or len(values) != len(mask) or mask.all():
        return values
    (height, width), size = mask.shape[1:], values.shape[-2:]
    if abs(size[0] * width - size[1] * height) > max(height, width) or size[0] > height:
        return values
    is_padding = nn.functional.adaptive_max_pool2d((~mask).float().cpu(), (size[0], size[1])) > 0
    shape = len(mask), *[1] * (values.ndim - 3), *size
    return values.masked_fill(is_padding.to(values.device).view(shape), -math.inf)
