"""The form of the inputs that a model was shrunk on, which its folder keeps.

An example of that form lets an opened model be shrunk again. None of the user's data is kept.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

# For each input: its shape and, if it holds whole numbers, their type and the greatest of them.
Form = dict[str, dict[str, Any]]

_SAMPLES, _MOST_VALUES = 2, 1 << 26
_WHOLE = {str(x): x for x in (torch.bool, torch.uint8, torch.int32, torch.int64)}


def _form_of(inputs: Mapping[str, Any]) -> Form:
    tensors = {name: x for name, x in inputs.items() if isinstance(x, Tensor) and x.numel()}
    is_batch = len({x.shape[:1] for x in tensors.values()}) == 1
    form: Form = {}
    for name, values in tensors.items():
        form[name] = {"shape": list((values[:_SAMPLES] if is_batch else values).shape)}
        if str(values.dtype) in _WHOLE:
            form[name] |= {"dtype": str(values.dtype), "most": max(0, int(values.max()))}
    return form


@contextmanager
def noting_forms(model: nn.Module) -> Iterator[dict[nn.Module, Form]]:
    """Of the calls, meanwhile, of each part that can write a folder."""
    forms: dict[nn.Module, Form] = {}

    def note(part: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        names = inspect.signature(part.forward).parameters
        forms.setdefault(part, _form_of(dict(zip(names, args, strict=False)) | kwargs))

    with ExitStack() as hooks:
        for part in model.modules():
            if hasattr(type(part), "save_pretrained"):
                hooks.enter_context(part.register_forward_pre_hook(note, with_kwargs=True))
        yield forms


def example_of(form: Form, like: Tensor) -> dict[str, Tensor]:
    """Random, but for masks, which hide nothing. The form comes from a file."""
    if sum(abs(math.prod(map(int, entry["shape"]))) for entry in form.values()) > _MOST_VALUES:
        raise ValueError(f"its example has over {_MOST_VALUES:,} values")
    options: dict[str, Any] = {"generator": torch.Generator().manual_seed(0), "device": "cpu"}
    example = {}
    for name, entry in form.items():
        if "dtype" in entry:
            values = torch.randint(
                min(1, entry["most"]), entry["most"] + 1, entry["shape"], **options
            )
            example[name] = values.to(like.device, _WHOLE[entry["dtype"]])
        else:
            example[name] = torch.rand(entry["shape"], **options).to(like)
    return example
