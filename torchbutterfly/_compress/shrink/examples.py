"""The form of the inputs that a model was shrunk or fused on, which its folder keeps.

An example of that form lets an opened model be made so again. None of the user's data is kept.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._model.resizing import set_attributes

# For each input: its shape and, if it holds whole numbers, their type and the greatest of them.
# A flag, such as use_cache, stands for itself.
Form = dict[str, Any]
FORM = "_form_of_example"  # the attribute that holds it

_MOST_VALUES = 1 << 26
_WHOLE = {str(x): x for x in (torch.bool, torch.uint8, torch.int32, torch.int64)}


def _form_of(inputs: Mapping[str, Any]) -> Form:
    tensors = {name: x for name, x in inputs.items() if isinstance(x, Tensor) and x.numel()}
    is_batch = len({x.shape[:1] for x in tensors.values()}) == 1
    form: Form = {name: x for name, x in inputs.items() if isinstance(x, bool)}
    for name, values in tensors.items():
        form[name] = {"shape": list((values[:1] if is_batch else values).shape)}
        if str(values.dtype) in _WHOLE:
            form[name] |= {"dtype": str(values.dtype), "most": max(0, int(values.max()))}
    return form


@contextmanager
def noting_forms(model: nn.Module) -> Iterator[None]:
    """Each part that can write a folder gets the form of its first call, unless this fails."""
    forms: dict[nn.Module, Form] = {}

    def note(part: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if part not in forms:
            names = inspect.signature(part.forward).parameters
            forms[part] = _form_of(dict(zip(names, args, strict=False)) | kwargs)

    with ExitStack() as hooks:
        for part in model.modules():
            if hasattr(type(part), "save_pretrained"):
                hooks.enter_context(part.register_forward_pre_hook(note, with_kwargs=True))
        yield
    for part, form in forms.items():
        set_attributes(part, {FORM: form})


def example_of(form: Form, like: Tensor) -> dict[str, Any]:
    """Random, but for masks, which hide nothing. The form comes from a file."""
    example: dict[str, Any] = {name: x for name, x in form.items() if isinstance(x, bool)}
    tensors = {name: entry for name, entry in form.items() if name not in example}
    if sum(abs(math.prod(map(int, x["shape"]))) for x in tensors.values()) > _MOST_VALUES:
        raise ValueError(f"its example has over {_MOST_VALUES:,} values")
    options: dict[str, Any] = {"generator": torch.Generator().manual_seed(0), "device": "cpu"}
    for name, entry in tensors.items():
        if (most := entry.get("most")) is None:
            example[name] = torch.rand(entry["shape"], **options).to(like)
        else:
            values = torch.randint(min(1, most), most + 1, entry["shape"], **options)
            example[name] = values.to(like.device, _WHOLE[entry["dtype"]])
    return example
