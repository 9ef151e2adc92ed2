"""Runs a batch through a model: by the user's `forward`, or by the first way that works."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbutterfly._model.batches import arrays_as_tensors, fields_of, map_tensors, tensors_in
from torchbutterfly._model.modes import PlainControlFlow, eagerly, own_randomness

# What a training batch holds beside the model's inputs.
_TARGET = re.compile(r"(.+_)?(labels?|targets?)(_ids)?|y|(start|end)_positions|idx|index|id")


class Arguments(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class _Signature:
    def __init__(self, model: nn.Module) -> None:
        # Wrappers take anything and pass it on.
        inner: Any = model._modules.get("_orig_mod", model)
        inner = inner.module if isinstance(inner, nn.parallel.DistributedDataParallel) else inner
        try:
            listed = list(inspect.signature(inner.forward).parameters.values())
        except (TypeError, ValueError, RuntimeError):
            listed = list(inspect.signature(lambda *args, **kwargs: None).parameters.values())
        named = [p for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self.names = [p.name for p in named]
        self.required = [p.name for p in named if p.default is p.empty]
        self.takes_any_name = any(p.kind is p.VAR_KEYWORD for p in listed)


def decodes(model: Any) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def is_text(values: object) -> bool:
    return isinstance(values, Tensor) and values.ndim == 2 and values.dtype == torch.int64


def feeds_a_decoder(inputs: Mapping[str, Any]) -> bool:
    """An encoder-decoder makes its decoder's inputs from the labels, unless those are classes."""
    names = {"decoder_input_ids", "decoder_inputs_embeds"}
    return bool(names & inputs.keys()) or is_text(inputs.get("labels"))


def _with_decoder_inputs(model: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """A decoder that is given nothing is made to repeat the encoder's text."""
    if not decodes(model) or feeds_a_decoder(inputs) or "input_ids" not in inputs:
        return inputs
    tokens, start = inputs["input_ids"], getattr(model.config, "decoder_start_token_id", None)
    shifted = nn.functional.pad(tokens[..., :-1], (1, 0), value=start or 0)
    return inputs | {"decoder_input_ids": shifted}


def _by_name(model: nn.Module, batch: Any, fields: dict[str, Any]) -> Iterator[Arguments]:
    signature = _Signature(model)

    def is_input(name: str) -> bool:
        is_decoded = name == "labels" and decodes(model) and is_text(fields[name])
        if name in signature.required or is_decoded:
            return True
        if _TARGET.fullmatch(str(name)):
            return name == "y" and name in signature.names
        is_note = isinstance(fields[name], str | list | tuple) and not tensors_in(fields[name])
        return name in signature.names or not is_note

    inputs = {name: entry for name, entry in fields.items() if is_input(name)}
    if set(signature.required) <= inputs.keys() or len(signature.required) > 1:
        yield Arguments((), _with_decoder_inputs(model, inputs))
    if len(signature.required) <= 1 and not inputs.keys() & set(signature.names):
        yield Arguments((batch,), {})
        if len(inputs) == 1:
            yield from _by_place(model, list(inputs.values()))


def _is_mask(value: Any, like: Any) -> bool:
    if not (isinstance(value, Tensor) and isinstance(like, Tensor)) or value.ndim < 2:
        return False
    return value.shape[:2] == like.shape[:2] and bool(((value == 0) | (value == 1)).all())


def _by_place(model: nn.Module, parts: list[Any]) -> Iterator[Arguments]:
    """The parts that the model needs, then a mask if it takes one. One more may be the targets."""
    signature = _Signature(model)
    count = max(len(signature.required), 1)
    if count > 1 and len(parts) <= 2 and not isinstance(parts[0], Tensor):
        yield from ways_to_feed(model, parts[0])
    takes_mask = "mask" in "".join(signature.names[count : count + 1])
    count += takes_mask and len(parts) > count and _is_mask(parts[count], parts[0])
    if count > 1 and len(parts) - count in (0, 1):
        yield Arguments(tuple(parts[:count]), {})
    elif count == 1 and len(parts) in (1, 2):
        if isinstance(parts[0], tuple | list):
            yield Arguments((parts[0],), {})
        else:
            yield from ways_to_feed(model, parts[0])


def ways_to_feed(model: nn.Module, batch: Any) -> Iterator[Arguments]:
    """The likeliest first."""
    fields = fields_of(batch)
    if fields is not None:
        yield from _by_name(model, batch, fields)
    if isinstance(batch, tuple | list) and tensors_in(batch):
        yield from _by_place(model, list(batch))
        yield Arguments((batch,), {})
    elif isinstance(batch, Tensor):
        if decodes(model) and not batch.is_floating_point():
            yield Arguments((), _with_decoder_inputs(model, {"input_ids": batch}))
        yield Arguments((batch,), {})
    elif fields is None and not isinstance(batch, str | bytes | tuple | list):
        yield Arguments((batch,), {})


def targets_of(model: nn.Module, batch: Any) -> Any:
    """The last part of a batch such as (inputs, targets), if the model is not fed it."""
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        return None
    way = next(ways_to_feed(model, batch), Arguments((batch,), {}))
    is_fed = any(x is batch or x is batch[-1] for x in (*way.args, *way.kwargs.values()))
    return None if is_fed else batch[-1]


def forward_to_write(model: nn.Module, batch: Any) -> str:
    """A start for the user's own, in this batch's terms."""
    if (fields := fields_of(batch)) is not None:
        form = "batch[{!r}]" if isinstance(batch, Mapping) else "batch.{}"
        parts = [form.format(name) for name in fields]
    elif isinstance(batch, tuple | list) and tensors_in(batch):
        parts = [f"batch[{index}]" for index in range(min(len(batch), 8))]
    else:
        parts = ["batch"] if isinstance(batch, Tensor) else ["your_preprocessing(batch)"]
    names = _Signature(model).required
    given = parts[: max(len(names), 1)] + [f"{name}=..." for name in names[len(parts) :]]
    given += ["decoder_input_ids=..."] * decodes(model)
    return f"forward=lambda model, batch: model({', '.join(given)})"


def inputs_by_name(model: nn.Module, batch: Any) -> dict[str, Any]:
    """What a batch holds, under its own names or else under those of the model's forward."""
    fields = fields_of(batch)
    if fields is None and isinstance(batch, tuple | list) and batch:
        way = next(ways_to_feed(model, batch), Arguments((), {}))
        fields = dict(zip(_Signature(model).names, way.args, strict=False)) | way.kwargs
        fields = fields_of(batch[0]) or fields
    fields = {"": batch} if fields is None else {str(k): x for k, x in fields.items()}
    inner = [fields_of(entry) or {} for entry in fields.values()]
    return {str(name): x for part in (*inner, fields) for name, x in part.items()}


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
        self.may_compile = False  # calibration cannot see into compiled code

    def __call__(self, model: nn.Module, batch: Any) -> Any:
        with (
            nullcontext() if self.may_compile else eagerly(),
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
