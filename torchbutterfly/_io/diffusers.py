"""Makes the `save_pretrained` and `from_pretrained` of diffusers' models know butterfly layers.

Without this, diffusers refuses such a folder, for a quantization that it does not know.
"""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

from torchbutterfly._io import folders
from torchbutterfly._io.layout import Layout

_Method = Callable[..., Any]


def _recording_layers(save_pretrained: _Method) -> _Method:
    @functools.wraps(save_pretrained)
    def save(model: Any, *args: Any, **kwargs: Any) -> Any:
        if not (layout := Layout.of(model, {})).layers:
            return save_pretrained(model, *args, **kwargs)
        given = inspect.signature(save_pretrained).bind(model, *args, **kwargs).arguments
        if not given.get("safe_serialization", True) or given.get("use_flashpack"):
            raise ValueError("butterfly layers are saved only as safetensors, which is the default")
        if (config := model.config).get("quantization_config") is not None:
            raise ValueError("a folder cannot be both quantized and compressed: use save() instead")
        state = folders.stored_state(model, model.state_dict())
        record = {"quantization_config": folders.record_of(layout)}
        vars(model).update(_internal_dict=type(config)({**config, **record}), state_dict=state.copy)
        try:
            return save_pretrained(model, *args, **kwargs)
        finally:
            del vars(model)["state_dict"]
            model._internal_dict = config

    return save


def _taking_the_record(load_config: _Method) -> _Method:
    @functools.wraps(load_config)
    def load(kind: Any, *args: Any, **kwargs: Any) -> Any:
        result = load_config(kind, *args, **kwargs)
        config = result[0] if isinstance(result, tuple) else result
        if Layout.from_quantization_config(config.get("quantization_config"), "the folder"):
            del config["quantization_config"]  # the tensors show the layers too
        return result

    return load


def _swapping_layers(load_weights: _Method) -> _Method:
    @functools.wraps(load_weights)
    def load(
        kind: Any, model: Any, state: Any, files: Any, path: Any, keys: Any, **options: Any
    ) -> Any:
        if not any(key.endswith(".factor_0") for key in keys):
            return load_weights(kind, model, state, files, path, keys, **options)
        shapes = folders.stored_shapes(state, files)
        layout = Layout.from_shapes(shapes, str(path))
        layers = folders.make_room(model, layout, shapes, str(path))
        names = {f"{name}.weight" for name, module in model.named_modules() if module in layers}
        keys = [key for key in keys if key not in names]
        if not options.get("low_cpu_mem_usage", True):  # values are then copied, not assigned
            for layer in layers:
                layer.to_empty(device="cpu")
        stored = state and dict(state)  # the loader may empty it
        result = load_weights(kind, model, state, files, path, keys, **options)
        folders.undo_casts(layers, stored, files)
        folders.check_filled(model, layers, str(path))
        return result

    return load


@functools.cache  # so that it is done once
def register() -> None:
    base = importlib.import_module("diffusers").ModelMixin
    configured = importlib.import_module("diffusers.configuration_utils").ConfigMixin
    base.save_pretrained = _recording_layers(base.save_pretrained)
    base._load_pretrained_model = classmethod(
        _swapping_layers(base._load_pretrained_model.__func__)
    )
    configured.load_config = classmethod(_taking_the_record(configured.load_config.__func__))
