"""Which axis of a result holds the channels of the layer that gave it, such as its classes.

Which axes of a result follow the input's tokens, and so hold padding too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.heads import HEAD
from torchbutterfly._model.padding import at_length
from torchbutterfly._model.target_layers import is_layer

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


# Of a result's places, this share must answer to a raised channel. Others may be padding.
_MOST = 0.9


class Channels(NamedTuple):
    """With no layer to tell, they are last, or second in a map."""

    axis: int  # counted from the end
    is_known: bool = False
    is_single: bool = False  # there is one score for each place, so its axis may have been dropped
    is_head: bool = False  # they are a classifier's values, at most moved or resampled


@contextmanager
def watching_layers(model: nn.Module) -> Iterator[list[tuple[str, nn.Module]]]:
    """Collects the layers that run, in that order, with their names."""
    names = {module: name for name, module in model.named_modules() if is_layer(module)}
    ran: list[tuple[str, nn.Module]] = []
    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(
                layer.register_forward_hook(lambda m, *_: ran.append((names[m], m)))
            )
        yield ran


def _width(layer: Any) -> int:
    names = ("out_channels", "out_features", "nf")  # the last is GPT-2's
    return next(int(getattr(layer, name)) for name in names if hasattr(layer, name))


def _change(layer: Any, values: Tensor, run: Callable[[], Tensor]) -> Tensor | None:
    """Of the result, for each unit by which the layer's last channel is raised."""
    step = 1 + 4 * float(upcast(values).nan_to_num(0, 0, 0).abs().clamp_max(25).max())

    def raised(_layer: nn.Module, _inputs: object, output: Tensor) -> Tensor:
        output = output.clone()
        output.select(-1 - len(getattr(layer, "kernel_size", ())), -1).add_(step)
        return output

    with layer.register_forward_hook(raised), suppress(*MISFITS):  # its shape may change
        return (upcast(run()) - upcast(values)).nan_to_num(0, 0, 0).view(values.shape) / step
    return None


def channels_of(
    values: Tensor, layers: list[tuple[str, nn.Module]], run: Callable[[], Tensor]
) -> Channels:
    """`run` gives the result again. Sizes can be alike by chance, so a trial decides."""
    usual, sizes = 1 - values.ndim if values.ndim > 3 else -1, values.shape[1:]
    fitting = [(name, layer) for name, layer in layers if _width(layer) in (1, *sizes)]
    if values.ndim < 2 or not values.numel() or not fitting:
        return Channels(usual)
    name, layer = fitting[-1]
    axes = [axis for axis in range(-1, -values.ndim, -1) if sizes[axis] == _width(layer)]
    if axes == [usual] == [-1]:
        return Channels(-1, True, sizes[-1] == 1)
    if (change := _change(layer, values, run)) is None or not change.any():
        return Channels(usual)
    if _width(layer) == 1:
        is_single = bool((change > 0).sum() >= _MOST * (change != 0).sum())
        return Channels(axes[-1] if axes and is_single else usual, is_single, is_single)
    for axis in axes:
        rows = change.movedim(axis, -1).flatten(0, -2)
        rows = rows[rows.any(1)]
        if (rows[:, -1] > rows[:, :-1].amax(1)).float().mean() >= _MOST:
            is_plain = bool((rows[:, -1].median() - 1).abs() < 0.05)
            return Channels(axis, True, is_head=is_plain and bool(HEAD.search(name)))
    return Channels(usual)
