"""A folder opens as its model was when it was saved: shrunk, or shrunk and fused."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.shrink.api import shrink
from torchbutterfly._compress.shrink.examples import FORM, example_of
from torchbutterfly._fuse.api import fuse
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.resizing import OwnForward, set_attributes
from torchbutterfly._model.surgery import butterfly_layers

ON_OPENING = "_is_shrunk_on_opening"  # marks a model that the user has not shrunk


def record_of(model: nn.Module) -> dict[str, Any]:
    """The entries that `restore` needs in a folder's record."""
    if (form := vars(model).get(FORM)) is None:
        return {}
    if any(isinstance(vars(part).get("forward"), OwnForward) for part in model.modules()):
        return {"shrunk_on": form, "fused": True}
    return {"shrunk_on": form} if any(x._narrowed for x in butterfly_layers(model).values()) else {}


def _outputs(model: nn.Module, batch: Any) -> Tensor:
    found = tensors_in(model(**batch))
    return torch.cat([x.flatten() for x in found if x.is_floating_point() and x.ndim])


def restore(model: nn.Module, record: Mapping[str, Any]) -> None:
    """For a model that has just been opened. One whose weights are offloaded is left as it is."""
    if "shrunk_on" not in record or any(values.is_meta for values in model.parameters()):
        return
    like = next(values for values in model.parameters() if values.is_floating_point())
    tool = fuse if record.get("fused") else shrink
    try:
        tool(model, example_of(record["shrunk_on"], like), forward=_outputs)
    except (*MISFITS, AssertionError) as error:  # it computes the same without
        warnings.warn(
            f"the model cannot be {'fused' if tool is fuse else 'shrunk'} again ({error}), so it "
            f"runs slower: call torchbutterfly.{tool.__name__} with an example of your own",
            stacklevel=3,
        )
    set_attributes(model, {ON_OPENING: True})
