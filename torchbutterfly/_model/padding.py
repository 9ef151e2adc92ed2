"""Which positions of a batch are padding, however it marks them.

A mask here is a boolean (samples, tokens) or (samples, height, width), and True is real.
"""

from __future__ import annotations

import re
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.forward import decodes, feeds_a_decoder, inputs_by_name, is_text

IGNORED_LABEL = -100
_MASK = re.compile(r".*(mask|pad|valid|keep|ignore).*")
_LENGTHS = re.compile(r"(.*_)?(lengths?|lens?)|[ix]lens")
_OTHER_MASKS = re.compile(r".*(global|special|cross|head|loss|label|causal|masked|indices).*")
_OF_DECODER = re.compile(r"(decoder|tgt|trg)(_.*)?")
_OF_ENCODER = re.compile(r"(encoder|memory|context)_.*")


def _is_run(marks: Tensor) -> bool:
    """Whether each row changes at most once, as padding at one end does."""
    return bool(((marks[:, 1:] != marks[:, :-1]).sum(1) <= 1).all())


def _token_axis(values: Tensor, samples: int, tokens: int) -> int | None:
    if values.shape[:1] == (samples,) and tokens in values.shape[1:]:
        return values.shape.index(tokens, 1)
    return 0 if values.shape[:2] == (tokens, samples) else None


def _real_by_its_form(marks: Tensor, usual: bool | None) -> Tensor:
    """Libraries give one name opposite senses. But no sample is all padding, and it comes last."""
    senses = [sense for sense in (True, False) if (marks == sense).all(1).any()]
    if len(senses) == 1:
        return marks == senses[0]
    return marks == (bool(marks[:, 0].float().mean() >= 0.5) if usual is None else usual)


def _from_mask(model: Any, name: str, mask: Tensor, others: list[Tensor]) -> Tensor | None:
    if name == "pixel_mask" and mask.ndim == 3:
        return mask != 0
    if mask.ndim > 2:
        mask = mask.squeeze(tuple(range(1, mask.ndim)))
    if mask.ndim != 2 or mask.numel() == 0:
        return None
    is_additive = mask.is_floating_point() and bool(((mask == 0) | (mask < -1e3)).all())
    if name.endswith("key_padding_mask"):
        return mask == 0
    if name.endswith("attention_mask"):
        if is_additive:
            return mask == 0
        return mask != 0 if hasattr(model, "config") else _real_by_its_form(mask != 0, True)
    marks = mask != 0
    is_binary = is_additive or bool((mask == marks.to(mask.dtype)).all())
    is_causal = len(mask) == mask.shape[1] > 2 and len(marks.sum(1).unique()) == len(mask)
    fits = any(_token_axis(values, *mask.shape) is not None for values in others)
    if not (is_binary and fits and _is_run(marks)) or is_causal:
        return None
    return ~marks if is_additive else _real_by_its_form(marks, None)


def _from_lengths(lengths: Tensor, others: list[Tensor]) -> Tensor | None:
    if lengths.ndim != 1 or lengths.is_floating_point() or len(lengths) == 0:
        return None
    longest = int(lengths.max())
    for values in others:
        if values.ndim > 1 and len(lengths) in values.shape[:2]:
            sizes = list(values.shape)
            sizes.remove(len(lengths))
            tokens = longest if longest in sizes else next((n for n in sizes if n > longest), 0)
            if tokens:
                return torch.arange(tokens, device=lengths.device) < lengths[:, None]
    return None


def _from_tokens(model: nn.Module, tensors: list[Tensor]) -> Tensor | None:
    """For a model that finds its padding by a token, which must then stand nowhere else."""
    tokens = next(filter(is_text, tensors), None)
    if tokens is None or tokens.shape[1] < 3:
        return None
    table = next((m for m in model.modules() if isinstance(m, nn.Embedding)), None)
    padding = getattr(getattr(model, "config", None), "pad_token_id", None)
    if padding is None and table is not None:
        padding = table.padding_idx
    if not isinstance(padding, int):
        return None
    real = tokens != padding
    return real if real[:, 0].all() and not real[:, -2].all() and _is_run(real) else None


def padding_mask(model: Any, batch: Any) -> Tensor | None:
    """For the positions that the output follows: a decoder's, if the model has one."""
    inputs = inputs_by_name(model, batch)
    tensors = {name: x for name, x in inputs.items() if isinstance(x, Tensor)}
    has_decoder = any(map(_OF_DECODER.fullmatch, tensors)) or (
        decodes(model) and feeds_a_decoder(inputs)
    )
    for name in sorted(tensors, key=lambda name: not re.search("padding|attention", name)):
        is_elsewhere = _OF_ENCODER.match(name) or (has_decoder and not _OF_DECODER.match(name))
        if is_elsewhere or _OTHER_MASKS.match(name):
            continue
        others, mask = [x for x in tensors.values() if x is not tensors[name]], None
        if _LENGTHS.fullmatch(name):
            mask = _from_lengths(tensors[name], others)
        elif _MASK.match(name):
            mask = _from_mask(model, name, tensors[name], others)
        if mask is not None:
            return mask
    if not has_decoder:
        return _from_tokens(model, list(tensors.values()))
    return tensors["labels"] != IGNORED_LABEL if is_text(tensors.get("labels")) else None


def shortened(batch: Any, mask: Tensor, tokens: int) -> Any:
    """The batch with only so many tokens in each sample."""

    def cut(values: Tensor) -> Tensor:
        if values.shape == mask.shape[:1] and torch.equal(values.long(), mask.sum(1)):
            return values.clamp_max(tokens)
        axis = _token_axis(values, *mask.shape)
        return values.clone() if axis is None else values.narrow(axis, 0, tokens).clone()

    return map_tensors(cut, batch)


def at_length(mask: Tensor, length: int, is_shifted: bool = False) -> Tensor:
    """For a sequence at another rate. One that `is_shifted` has tokens added in front, or cut."""
    extra = length - mask.shape[1]
    if not is_shifted and extra != 0:
        return nn.functional.adaptive_max_pool1d((~mask).float().cpu(), length).to(mask.device) == 0
    if extra >= 0:
        return nn.functional.pad(mask, (extra, 0), value=True)
    return mask[:, :length] & mask[:, -length:]
