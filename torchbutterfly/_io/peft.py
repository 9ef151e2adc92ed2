"""What PEFT would get wrong with butterfly layers. It has no extension point for any of it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from peft import PeftModel
from peft.tuners.tuners_utils import BaseTuner
from torch import nn

from torchbutterfly._fuse.reopening import ON_OPENING
from torchbutterfly._io.folders import naming_the_base
from torchbutterfly._io.libraries import Method, wrapping
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._model.resizing import to_full_shapes
from torchbutterfly._model.surgery import butterfly_layers, is_under_an_adapter, operating_on


@wrapping(PeftModel, "save_pretrained")
def _save_pretrained(save: Method, model: Any, save_directory: Any, *args: Any, **kw: Any) -> Any:
    """An adapter would else name the dense model as its base."""
    base, configs = model.get_base_model(), model.peft_config.values()
    with naming_the_base(base, configs, Path(save_directory), kw.get("is_main_process", True)):
        return save(model, save_directory, *args, **kw)


@wrapping(BaseTuner, "_check_merge_allowed")
def _check_merge_allowed(check: Method, tuner: Any) -> Any:
    """A merge would else stop with the dense layers merged already."""
    if any(is_under_an_adapter(name) for name in butterfly_layers(tuner)):
        raise RuntimeError(
            "an adapter cannot be merged into a butterfly layer, whose weight cannot be "
            "written: leave it unmerged, or call torchbutterfly.decompress(model) first"
        )
    return check(tuner)


def _undo_shrink(model: nn.Module) -> None:
    if any(layer._narrowed for layer in butterfly_layers(model).values()):
        with operating_on(model) as surgery, torch.inference_mode(False):
            to_full_shapes(model, surgery)


@wrapping(BaseTuner, "__init__")
def _make_tuner(make: Method, tuner: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """An adapter must fit its base as PEFT opens it, unless the user has asked for shrink."""
    for part in [part for part in model.modules() if ON_OPENING in vars(part)]:
        _undo_shrink(part)
    return make(tuner, model, *args, **kwargs)


@wrapping(PeftModel, "_setup_prompt_encoder")
def _setup_prompt_encoder(set_up: Method, model: Any, *args: Any, **kwargs: Any) -> Any:
    """PEFT looks for the table among the parameters, by its number of rows."""
    _undo_shrink(model)  # a prefix has the config's width
    with ExitStack() as undo:
        for table in model.modules():
            if isinstance(table, QuantizedEmbedding):
                rows = nn.Parameter(table.gains.new_empty(table.num_embeddings, 0), False)
                undo.callback(vars(table).update, _parameters=table._parameters)
                vars(table)["_parameters"] = {"weight": rows} | table._parameters
        return set_up(model, *args, **kwargs)
