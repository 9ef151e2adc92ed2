"""Feeding batches to a model, and leaving it as it was found."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

Forward = Callable[[Any, Any], Tensor]

_LABELS = ("label", "labels")
_PASS_FORWARD = "pass forward=lambda model, batch: <the tensor to preserve>"


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Through tuples, lists and dicts, and the mappings that tokenizers return."""
    if isinstance(value, Mapping) and not isinstance(value, dict):
        plain = {key: map_tensors(function, entry) for key, entry in value.items()}
        try:
            return type(value)(plain)  # type: ignore[call-arg]
        except TypeError:
            return plain
    return tree_map_only(Tensor, function, value)


def as_plain(batch: Any) -> Any:
    """With a dict in place of a tokenizer's mapping, so that its tensors can be listed."""
    if isinstance(batch, Mapping):
        return {key: as_plain(entry) for key, entry in batch.items()}
    return list(map(as_plain, batch)) if isinstance(batch, tuple | list) else batch


def tensors_in(batch: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(as_plain(batch)) if isinstance(leaf, Tensor)]


def checked_batches(batches: object, name: str) -> Iterable[Any]:
    if isinstance(batches, Tensor | Mapping):
        raise TypeError(
            f"{name} must be an iterable of batches, got a single {type(batches).__name__}: pass "
            "[batch], tensor.split(32) or a DataLoader"
        )
    if isinstance(batches, str | bytes) or not isinstance(batches, Iterable):
        raise TypeError(
            f"{name} must be an iterable of batches, such as a list or a DataLoader; got "
            f"{type(batches).__name__}"
        )
    return batches


def default_forward(model: Any, batch: Any) -> Tensor:
    """The logits or the first output, without the positions that are padding."""
    if isinstance(batch, tuple | list) and len(batch) in (1, 2):
        batch = batch[0]
    if not isinstance(batch, Tensor | Mapping):
        raise TypeError(
            "a batch must be a tensor, a dict or an (inputs, labels) pair, got "
            f"{type(batch).__name__}: {_PASS_FORWARD}"
        )
    like = next((values for values in model.parameters() if values.is_floating_point()), None)
    if like is not None:
        batch = map_tensors(
            lambda x: x.to(like.device, like.dtype if x.is_floating_point() else x.dtype), batch
        )
    if isinstance(batch, Tensor):
        return _first_tensor(model(batch))
    # An encoder-decoder makes its decoder's inputs from the labels.
    inputs = {k: v for k, v in batch.items() if _decodes(model) or k not in _LABELS}
    output, mask = _first_tensor(model(**inputs)), padding_mask(model, batch)
    is_padded = mask is not None and output.ndim == 3 and mask.shape == output.shape[:2]
    if mask is not None and is_padded and not mask.all():
        return output.masked_fill(mask[..., None] == 0, 0)
    return output


def _decodes(model: Any) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def padding_mask(model: Any, batch: Any) -> Tensor | None:
    """The batch's attention mask for the tokens of the output, if it has one."""
    if isinstance(batch, tuple | list) and batch:
        batch = batch[0]
    name = "decoder_attention_mask" if _decodes(model) else "attention_mask"
    mask = batch.get(name) if isinstance(batch, Mapping) else None
    return mask if isinstance(mask, Tensor) else None


def _first_tensor(output: Any) -> Tensor:
    if getattr(output, "logits", None) is not None:
        output = output.logits
    elif isinstance(output, Mapping) and output:
        output = output.get("logits", next(iter(output.values())))
    if isinstance(output, tuple | list) and output:
        return _first_tensor(output[0])
    if not isinstance(output, Tensor):
        raise TypeError(f"the model returns {type(output).__name__}: {_PASS_FORWARD}")
    return output


def checked_forward(forward: Forward | None) -> Forward:
    if forward is not None and not callable(forward):
        raise TypeError(f"forward must be a function (model, batch), got {type(forward).__name__}")

    def run(model: nn.Module, batch: Any) -> Tensor:
        output: object = (forward or default_forward)(model, batch)
        if not isinstance(output, Tensor) or not output.is_floating_point():
            found = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"the output to preserve must be a real floating-point tensor, got {found}: "
                f"{_PASS_FORWARD}"
            )
        return output

    return run


@contextmanager
def in_eval_mode(*models: nn.Module) -> Iterator[None]:
    """Each module then gets its own mode back."""
    with ExitStack() as undo:
        for module in itertools.chain.from_iterable(model.modules() for model in models):
            undo.callback(setattr, module, "training", module.training)
            module.training = False
        yield


@contextmanager
def evaluating(*models: nn.Module) -> Iterator[None]:
    """Eval mode, with no compiler in the way."""
    with in_eval_mode(*models), ExitStack() as undo:
        if "torch._dynamo" in sys.modules:
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        yield
