"""PEFT saves only an adapter, and the name of its base. That must lead to the compressed model."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchbutterfly._compress.shrink.api import ON_OPENING
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._model.resizing import to_full_shapes
from torchbutterfly._model.surgery import butterfly_layers, is_under_an_adapter, operating_on

_BASE_FOLDER = "compressed_base"


def _without_adapters(model: Any) -> Any:
    """A copy that shares the model's tensors."""
    shared = {id(values): values for values in (*model.parameters(), *model.buffers())}
    base = copy.deepcopy(model, shared)

    def unwrap(parent: nn.Module) -> None:
        for name, child in parent.named_children():
            while inner := {"base_layer", "original_module"} & child._modules.keys():
                child = parent._modules[name] = getattr(child, inner.pop())
            unwrap(child)

    unwrap(base)
    for module in base.modules():
        vars(module).pop("_hf_peft_config_loaded", None)
    return base


@contextmanager
def naming_the_compressed_base(
    model: Any, configs: Iterable[Any], folder: Path, is_writer: bool
) -> Iterator[None]:
    """While an adapter is saved. A base that is on no disk yet is written beside it."""
    layers = butterfly_layers(model).values()
    if any(layer._narrowed for layer in layers):
        warnings.warn(
            "the adapter's base is shrunk, and is saved at its full shapes: call "
            "torchbutterfly.shrink on it before you open this adapter",
            stacklevel=4,
        )
    with ExitStack() as undo:
        if hasattr(model, "save_pretrained") and not all(x._is_from_folder for x in layers):
            home = folder.absolute() / _BASE_FOLDER
            warnings.warn(
                f"the adapter's base was compressed after it was opened, so it is saved too, in "
                f"{home}. To spare that, save the compressed model and open it again first",
                stacklevel=4,
            )
            if is_writer:
                _without_adapters(model).save_pretrained(home)
            for config in configs:
                undo.callback(
                    setattr, config, "base_model_name_or_path", config.base_model_name_or_path
                )
                config.base_model_name_or_path = str(home)
        yield


def _saving_the_base(save_pretrained: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(save_pretrained)
    def save(model: Any, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
        base, configs = model.get_base_model(), model.peft_config.values()
        is_writer = kwargs.get("is_main_process", True)
        with naming_the_compressed_base(base, configs, Path(save_directory), is_writer):
            return save_pretrained(model, save_directory, *args, **kwargs)

    return save


def _refusing_layers(check_merge_allowed: Callable[..., Any]) -> Callable[..., Any]:
    """Before the merge starts, which would else stop with the dense layers merged already."""

    @functools.wraps(check_merge_allowed)
    def check(tuner: Any) -> Any:
        if any(is_under_an_adapter(name) for name in butterfly_layers(tuner)):
            raise RuntimeError(
                "an adapter cannot be merged into a butterfly layer, whose weight cannot be "
                "written: leave it unmerged, or call torchbutterfly.decompress(model) first"
            )
        return check_merge_allowed(tuner)

    return check


def _undo_shrink(model: nn.Module) -> None:
    if any(layer._narrowed for layer in butterfly_layers(model).values()):
        with operating_on(model) as surgery, torch.inference_mode(False):
            to_full_shapes(model, surgery)


def _on_full_shapes(make_tuner: Callable[..., Any]) -> Callable[..., Any]:
    """An adapter must fit its base as PEFT opens it, unless the user has asked for shrink."""

    @functools.wraps(make_tuner)
    def make(tuner: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
        for part in [part for part in model.modules() if ON_OPENING in vars(part)]:
            _undo_shrink(part)
        return make_tuner(tuner, model, *args, **kwargs)

    return make


def _showing_tables(set_up_prompts: Callable[..., Any]) -> Callable[..., Any]:
    """PEFT looks for the table among the parameters, by its number of rows."""

    @functools.wraps(set_up_prompts)
    def set_up(model: Any, *args: Any, **kwargs: Any) -> Any:
        _undo_shrink(model)  # a prefix has the config's width
        with ExitStack() as undo:
            for table in model.modules():
                if isinstance(table, QuantizedEmbedding):
                    rows = nn.Parameter(table.gains.new_empty(table.num_embeddings, 0), False)
                    undo.callback(vars(table).update, _parameters=table._parameters)
                    vars(table)["_parameters"] = {"weight": rows} | table._parameters
            return set_up_prompts(model, *args, **kwargs)

    return set_up


@functools.cache  # so that it is done once
def register() -> None:
    import peft
    from peft.tuners import tuners_utils

    model: Any = peft.PeftModel
    tuner: Any = tuners_utils.BaseTuner
    model.save_pretrained = _saving_the_base(model.save_pretrained)
    tuner._check_merge_allowed = _refusing_layers(tuner._check_merge_allowed)
    tuner.__init__ = _on_full_shapes(tuner.__init__)
    model._setup_prompt_encoder = _showing_tables(model._setup_prompt_encoder)
