"""Makes transformers' own `from_pretrained` and `save_pretrained` know butterfly layers.

A folder opens through its extension point for quantizers. The wrappers do what that cannot.
"""

from __future__ import annotations

import copy
import dataclasses
import inspect
import json
import re
from pathlib import Path
from typing import Any

import torch

try:
    import transformers
except ImportError as error:
    raise ImportError(
        f"Hugging Face models need transformers ({error}): `pip install transformers`"
    ) from error

# Earlier releases check no tensor's shape once a quantizer has a part in loading.
if tuple(map(int, re.findall(r"\d+", transformers.__version__)[:2])) < (5, 24):
    raise ImportError("butterfly layers need transformers 5.24: `pip install -U transformers`")

from transformers import modeling_utils
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from torchbutterfly._fuse import reopening
from torchbutterfly._io import folders, renaming
from torchbutterfly._io.layout import KEY, Layout, Shapes, is_our_record
from torchbutterfly._io.libraries import Method, wrapping
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._matrices.atomic import replacing
from torchbutterfly._model.surgery import operating_on
from torchbutterfly._model.tables import tied_to
from torchbutterfly._model.target_layers import Obstacles

_Model = modeling_utils.PreTrainedModel

# Plain transformers only warns of a quantization that it does not know, and can be told to draw the
# layers that do not fit. But no option gets it past a bad name for the weights, which it quotes.
_GUARD = "transformers_weights"
_GUARD_TEXT = "this model has butterfly layers: import torchbutterfly.huggingface to open it"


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
        if value != _GUARD_TEXT and not is_our_record(value)
    }


def _drop_guard(config: Any) -> None:
    if vars(config).get(_GUARD) == _GUARD_TEXT:
        del vars(config)[_GUARD]
    for part in vars(config).values():
        if isinstance(part, transformers.PreTrainedConfig):
            _drop_guard(part)


@register_quantization_config(KEY)
class ButterflyConfig(QuantizationConfigMixin):
    def __init__(self, **record: Any) -> None:
        vars(self).update(record)


@register_quantizer(KEY)
class ButterflyLoader(HfQuantizer):
    """Swaps in empty layers for transformers to fill.

    It does not mark the model as quantized, which would forbid casts and training.
    """

    requires_calibration = is_trainable = True
    shapes: Shapes | None = None  # of the stored tensors
    _layers: dict[ButterflyLayer, str] = {}  # noqa: RUF012
    _buffers: frozenset[str] = frozenset()

    def is_serializable(self) -> bool:
        return True

    def preprocess_model(self, model: Any, dtype: Any = None, **options: Any) -> None:
        self._source = model.config.name_or_path or "the state"
        if (files := options.get("checkpoint_files")) is not None:
            self.shapes = folders.stored_shapes(None, files)
        for part in model.modules():
            if isinstance(part, _Model):
                vars(part.config).pop("quantization_config", None)

    def update_weight_conversions(self, weight_conversions: Any, model: Any) -> Any:
        """Only now is it known where each stored tensor will go."""
        if (shapes := self.shapes) is None:
            return weight_conversions
        if getattr(model.config, "distributed_config", None) is not None:
            raise ValueError("butterfly layers cannot be split between devices: drop tp_plan")
        record, source = vars(self.quantization_config), self._source
        has_layers = "layers" in record
        layout = (
            Layout.from_dict(record, source) if has_layers else Layout.of_shapes(shapes, source)
        )
        with operating_on(model) as surgery:  # which lays attention and experts open
            conversions, place = renaming.places(model, weight_conversions, record, shapes)
            self._layers = folders.make_room(model, surgery, layout, shapes, source, place)
        names = {name: m for name, m in model.named_modules() if m in self._layers}
        self._buffers = frozenset(f"{name}.{x}" for name, m in names.items() for x in m._buffers)
        marks = {f"{name}.weight" for name in names}
        ignored = model._keys_to_ignore_on_load_unexpected or ()
        model._keys_to_ignore_on_load_unexpected = {*ignored, *(f"^{re.escape(x)}$" for x in marks)}
        for mark in marks:  # a head that is stored is not tied
            getattr(model, "all_tied_weights_keys", {}).pop(mark, None)
        return conversions

    def get_new_dtype(self, converter: Any, param: Any, dtype: Any) -> torch.dtype | None:
        return None if converter.target_patterns[0] in self._buffers else dtype

    def postprocess_model(self, model: Any, **_: Any) -> None:
        vars(model).pop("hf_quantizer", None)
        folders.check_filled(self._layers, self._source)


@wrapping(modeling_utils, "get_hf_quantizer")
def _get_hf_quantizer(get: Method, config: Any, *args: Any, **kwargs: Any) -> Any:
    """The config of a tower has the guard, but no record that would bring the quantizer."""
    _drop_guard(config)
    return get(config, *args, **kwargs)


@wrapping(_Model, "_load_pretrained_model")
def _load_pretrained_model(
    load: Method, model: Any, state_dict: Any, checkpoint_files: Any, load_config: Any, **kw: Any
) -> Any:
    """A quantizer never sees a `state_dict`, a tower, or a folder with a `config` of the user's."""
    quantizer = load_config.hf_quantizer
    is_ours = isinstance(quantizer, ButterflyLoader)
    try:
        is_done = is_ours and quantizer.shapes is not None
        shapes = {} if is_done else folders.stored_shapes(state_dict, checkpoint_files)
    except (OSError, ValueError):  # a dense model gets transformers' own error
        shapes = {}
    if not Layout.of_shapes(shapes, str(load_config.pretrained_model_name_or_path)).layers:
        return load(model, state_dict, checkpoint_files, load_config, **kw)
    if quantizer is not None and not is_ours:
        raise ValueError(
            "transformers cannot quantize butterfly layers: open the folder without a "
            "quantization_config, and call torchbutterfly.quantize"
        )
    loader = ButterflyLoader(ButterflyConfig(quant_method=KEY))
    loader.shapes = shapes
    loader.preprocess_model(model)
    mapping = loader.update_weight_conversions(load_config.weight_mapping, model)
    load_config = dataclasses.replace(load_config, hf_quantizer=loader, weight_mapping=mapping)
    result = load(model, state_dict, checkpoint_files, load_config, **kw)
    loader.postprocess_model(model)
    return result


@wrapping(_Model, "save_pretrained")
def _save_pretrained(save: Method, model: Any, *args: Any, **kwargs: Any) -> Any:
    """A quantizer has a part in saving only if it has opened that very model."""
    layout, config = Layout.of(model, {}), model.config
    record = getattr(config, "quantization_config", None)
    if not layout.layers and not is_our_record(record):
        return save(model, *args, **kwargs)
    call = inspect.signature(save).bind(model, *args, **kwargs)
    given = call.arguments
    folder, is_writer = Path(given["save_directory"]), given.get("is_main_process", True)
    if getattr(model, "_hf_peft_config_loaded", False):
        with folders.naming_the_base(model, model.peft_config.values(), folder, is_writer):
            return save(model, *args, **kwargs)
    if record is not None and not is_our_record(record):
        raise ValueError("a folder cannot be both quantized and compressed: use save() instead")
    if folder.is_file():  # transformers would only log that
        raise NotADirectoryError(f"{folder} is a file: name a folder to save the model in")

    model.config = copy.deepcopy(config)  # other models may share the original
    try:
        _drop_guard(model.config)
        vars(model.config).pop("quantization_config", None)
        if layout.layers:
            given["state_dict"], model.config.quantization_config = _stored(model, layout, given)
        result = save(*call.args, **call.kwargs)
    finally:
        model.config = config
    path = folder / "config.json"
    if layout.layers and is_writer and path.is_file():
        write_config(json.loads(path.read_bytes()), path)
    return result


def _stored(model: Any, layout: Layout, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The state and its record. The Trainer resumes only from the modules' present names."""
    tied = {
        name
        for name, table in _tied_to_tables(model).items()
        if (layer := model.get_submodule(name)) is not table
        and getattr(layer, "gains", None) is table.gains
    }
    layers = {name: layer for name, layer in layout.layers.items() if name not in tied}
    state = folders.stored_state(model, options.get("state_dict") or model.state_dict(), tied)
    moves = None
    if options.get("save_original_format"):
        moves = renaming.layers_in_original_format(model, layers, state)
    options["save_original_format"] = moves is not None
    if moves is None:
        names = renaming.original_names(model, state)
    else:
        layers = {moves[name]: layer for name, layer in layers.items()}
        names = {f"{name}.weight": f"{old}.weight" for name, old in moves.items() if old != name}
    record = folders.record_of(Layout(layers, {})) | {"original_names": names}
    return state, record | reopening.record_of(model)


def _tables(model: Any) -> dict[str, QuantizedEmbedding]:
    modules = model.named_modules(remove_duplicate=False)
    return {f"{name}.weight": x for name, x in modules if isinstance(x, QuantizedEmbedding)}


def _tied_to_tables(model: Any) -> dict[str, QuantizedEmbedding]:
    """The layers that transformers would tie to an 8-bit table, were that a dense one."""
    found = {}
    for prefix, part in model.named_modules():
        if isinstance(part, _Model) and getattr(part.config, "tie_word_embeddings", False):
            tables = _tables(part)
            for target, source in getattr(part, "all_tied_weights_keys", {}).items():
                if source in tables:
                    found[f"{prefix}.{target}".lstrip(".").removesuffix(".weight")] = tables[source]
    return found


@wrapping(_Model, "tie_weights")
def _tie_weights(tie: Method, model: Any, missing_keys: Any = None, *args: Any, **kw: Any) -> Any:
    """transformers ties a head to its table by their `weight`, which an 8-bit one does not hold."""
    if not (tables := _tables(model)):
        return tie(model, missing_keys, *args, **kw)
    declared = model.all_tied_weights_keys
    ours = {target: declared.pop(target) for target, x in list(declared.items()) if x in tables}
    tie(model, missing_keys, recompute_mapping=False)
    if missing_keys is not None:  # a folder is being opened, which may have a head of its own
        ours = {target: source for target, source in ours.items() if target in missing_keys}
        missing_keys.difference_update(ours)
    declared |= ours
    for name, table in _tied_to_tables(model).items():
        if f"{name}.weight" in ours:
            _tie(model, model.get_submodule(name), table)
    return None


def _tie(model: Any, layer: Any, table: QuantizedEmbedding) -> None:
    if isinstance(layer, Quantized) and layer.architecture == table.architecture:
        layer._share(table)
    elif Obstacles(model).reason(layer, may_be_tied=True) is not None:
        layer.weight = table.to_embedding().weight
    else:
        twin = tied_to(table, layer)
        twin._is_from_folder = table._is_from_folder
        with operating_on(model) as surgery:
            surgery.swap({layer: twin})
