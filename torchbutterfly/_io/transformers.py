"""Makes transformers' own `save_pretrained` and `from_pretrained` know butterfly layers."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import json
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

try:
    import transformers
    from transformers import modeling_utils
except ImportError as error:
    if isinstance(error, ModuleNotFoundError) and error.name == "transformers":
        raise ImportError(
            "Hugging Face models need transformers: `pip install transformers`"
        ) from error
    raise ImportError(
        f"transformers is installed, but fails to import ({error.__cause__ or error}): check that "
        "the packages that it uses, such as torchvision, were built for this PyTorch"
    ) from error

from torchbutterfly._compress.shrink.api import FORM
from torchbutterfly._io import folders, renaming, ties
from torchbutterfly._io.layout import KEY, Layout
from torchbutterfly._io.peft import naming_the_compressed_base
from torchbutterfly._matrices.atomic import replacing
from torchbutterfly._model.surgery import butterfly_layers

OLDEST = (5, 1)
# Plain transformers only warns of a quantization that it does not know, and can be told to draw the
# layers that do not fit. But no option gets it past a bad name for the weights, which it quotes.
_GUARD = "transformers_weights"
_GUARD_TEXT = "this model has butterfly layers: import torchbutterfly.huggingface to open it"
# Where a folder's record waits, between reading the config and reading the weights.
_RECORD = "_butterfly_record"

_Method = Callable[..., Any]


def write_config(config: dict[str, Any], path: Path) -> None:
    """With the guard, also in the part for each tower, which may be opened alone."""

    def guard(part: dict[str, Any]) -> dict[str, Any]:
        towers = {k: guard(v) for k, v in part.items() if isinstance(v, dict) and "model_type" in v}
        return part | towers | {_GUARD: _GUARD_TEXT}

    with replacing(path) as temporary:
        temporary.write_text(f"{json.dumps(guard(config), indent=2)}\n", encoding="utf-8")


def without_our_entries(config: dict[str, Any]) -> dict[str, Any]:
    """For a folder that has no butterfly layers."""
    return {
        name: without_our_entries(value) if isinstance(value, dict) else value
        for name, value in config.items()
        if value != _GUARD_TEXT
        and not (isinstance(value, dict) and value.get("quant_method") == KEY)
    }


def _is_ours(config: Any) -> bool:
    record = getattr(config, "quantization_config", None)
    return Layout.from_quantization_config(record, config.name_or_path or "the folder") is not None


def _drop_guard(config: Any) -> None:
    if vars(config).get(_GUARD) == _GUARD_TEXT:
        del vars(config)[_GUARD]
    for part in vars(config).values():
        if isinstance(part, transformers.PreTrainedConfig):
            _drop_guard(part)


def _recording_layers(save_pretrained: _Method) -> _Method:
    @functools.wraps(save_pretrained)
    def save(model: Any, *args: Any, **kwargs: Any) -> Any:
        layout, config = Layout.of(model, {}), model.config
        if not layout.layers and not _is_ours(config):
            return save_pretrained(model, *args, **kwargs)
        call = inspect.signature(save_pretrained).bind(model, *args, **kwargs)
        given = call.arguments
        folder, is_writer = Path(given["save_directory"]), given.get("is_main_process", True)
        if getattr(model, "_hf_peft_config_loaded", False):
            with naming_the_compressed_base(model, model.peft_config.values(), folder, is_writer):
                return save_pretrained(model, *args, **kwargs)
        if getattr(config, "quantization_config", None) is not None and not _is_ours(config):
            raise ValueError("a folder cannot be both quantized and compressed: use save() instead")
        if folder.is_file():  # transformers would only log that
            raise NotADirectoryError(f"{folder} is a file: name a folder to save the model in")

        model.config = copy.deepcopy(config)  # other models may share the original
        try:
            _drop_guard(model.config)
            vars(model.config).pop("quantization_config", None)
            if layout.layers:
                given["state_dict"], model.config.quantization_config = _stored(model, given)
            result = save_pretrained(*call.args, **call.kwargs)
        finally:
            model.config = config
        path = folder / "config.json"
        if layout.layers and is_writer and path.is_file():
            write_config(json.loads(path.read_bytes()), path)
        return result

    return save


def _stored(model: Any, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state and its record. The Trainer resumes only from the modules' present names."""
    tied, layers = ties.followers(model), Layout.of(model, {}).layers
    layout = Layout({name: layer for name, layer in layers.items() if name not in tied}, {})
    state = folders.stored_state(model, options.get("state_dict") or model.state_dict(), tied)
    moves = None
    if options.get("save_original_format"):
        moves = renaming.layers_in_original_format(model, layout.layers, state)
    options["save_original_format"] = moves is not None
    if moves is None:
        names = renaming.original_names(model, state)
    else:
        layout = Layout({moves[name]: layer for name, layer in layout.layers.items()}, {})
        names = {f"{name}.weight": f"{old}.weight" for name, old in moves.items() if old != name}
    shrunk = {"shrunk_on": vars(model)[FORM]} if FORM in vars(model) else {}
    return state, folders.record_of(layout) | {"original_names": names} | shrunk


def _taking_the_record(get_hf_quantizer: _Method) -> _Method:
    @functools.wraps(get_hf_quantizer)
    def get(config: Any, quantization_config: Any, *args: Any, **kwargs: Any) -> Any:
        _drop_guard(config)
        if _is_ours(config):
            if quantization_config is not None:
                raise ValueError(
                    "transformers cannot quantize butterfly layers: open the folder without a "
                    "quantization_config, and call torchbutterfly.quantize"
                )
            vars(config)[_RECORD] = vars(config).pop("quantization_config")
        return get_hf_quantizer(config, quantization_config, *args, **kwargs)

    return get


def _swapping_layers(load_weights: _Method) -> _Method:
    """The tensors themselves show the layers, so a tower or a new config needs no record."""

    @functools.wraps(load_weights)
    def load(
        model: Any, state_dict: Any, checkpoint_files: Any, load_config: Any, **kw: Any
    ) -> Any:
        configs = [
            vars(m.config) for m in model.modules() if hasattr(vars(m).get("config"), "to_dict")
        ]
        record = next(filter(None, [own.pop(_RECORD, None) for own in configs]), None)
        source = os.fspath(load_config.pretrained_model_name_or_path or "the state")
        try:
            shapes = folders.stored_shapes(state_dict, checkpoint_files)
        except (OSError, ValueError):
            if record is not None:
                raise
            shapes = {}  # a dense model gets transformers' own error
        layout = Layout.from_dict(record, source) if record else Layout.from_shapes(shapes, source)
        layers = {}
        if layout.layers:
            if getattr(load_config, "device_mesh", None) is not None:
                raise ValueError("butterfly layers cannot be split between devices: drop tp_plan")
            places = renaming.Places(model, load_config.weight_mapping, record, shapes)
            layers = folders.make_room(model, layout, shapes, source, places.settle)
            load_config = dataclasses.replace(load_config, weight_mapping=places.transforms)
        found, *others = load_weights(model, state_dict, checkpoint_files, load_config, **kw)
        if layers:
            _check_placed(model, found, source)
            folders.undo_casts(layers, state_dict, checkpoint_files)
            folders.check_filled(model, layers, source)
            ties.tie_again(model, found.missing_keys)
        if kw.get("expected_keys") is None:  # else this only adds an adapter
            _draw_new_layers(model, found, source)
        return found, *others

    return load


def _check_placed(model: Any, found: Any, source: str) -> None:
    for name, layer in butterfly_layers(model).items():
        if layer._is_from_folder:
            found.unexpected_keys.discard(f"{name}.weight")
            if any(f"{name}.{part}" in found.missing_keys for part in layer.state_dict()):
                raise _unplaced(source, name)
    # A layer of the model's own name and size is swapped, so these would be lost for no reason.
    for name in getattr(found, "conversion_errors", ()):
        raise _unplaced(source, name)


def _unplaced(source: str, name: str) -> ValueError:
    return ValueError(
        f"this release of transformers cannot place the butterfly layers of {source} in {name!r}. "
        "Open it with the release that saved it, and call torchbutterfly.decompress"
    )


def _draw_new_layers(model: Any, found: Any, source: str) -> None:
    """transformers would leave the factors that the folder lacks as they are in raw memory."""
    for name, layer in butterfly_layers(model).items():
        if f"{name}.factor_0" in found.missing_keys:
            layer.to_empty(device="cpu").reset_parameters()
            vars(layer)["_is_hf_initialized"] = True
            found.missing_keys -= {f"{name}.{part}" for part in layer.state_dict()}
            warnings.warn(f"{source} lacks the butterfly layer {name!r}: it is new", stacklevel=4)


@functools.cache  # so that it is done once
def register() -> None:
    if tuple(map(int, re.findall(r"\d+", transformers.__version__)[:2])) < OLDEST:
        raise RuntimeError(
            "folders with butterfly layers need transformers {}.{} or later: upgrade it, or use "
            "torchbutterfly.save".format(*OLDEST)
        )
    loading: Any = modeling_utils
    base = loading.PreTrainedModel
    base.save_pretrained = _recording_layers(base.save_pretrained)
    base._load_pretrained_model = staticmethod(_swapping_layers(base._load_pretrained_model))
    base.get_expanded_tied_weights_keys = ties.passing_tables_by(
        base.get_expanded_tied_weights_keys
    )
    base.tie_weights = ties.tying_tables(base.tie_weights)
    loading.get_hf_quantizer = _taking_the_record(loading.get_hf_quantizer)
