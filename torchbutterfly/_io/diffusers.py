"""Makes the `save_pretrained` and `from_pretrained` of diffusers' models know butterfly layers.

Without this, diffusers refuses such a folder, for a quantization that it does not know.
"""

import inspect
from typing import Any

from diffusers.configuration_utils import ConfigMixin
from diffusers.models.modeling_utils import ModelMixin

from torchbutterfly._io import folders, reading
from torchbutterfly._io.layout import Layout
from torchbutterfly._io.libraries import Method, wrapping
from torchbutterfly._model.surgery import operating_on


@wrapping(ModelMixin, "save_pretrained")
def _save_pretrained(save: Method, model: Any, *args: Any, **kwargs: Any) -> Any:
    if not (layout := Layout.of(model, {})).layers:
        return save(model, *args, **kwargs)
    given = inspect.signature(save).bind(model, *args, **kwargs).arguments
    if not given.get("safe_serialization", True) or given.get("use_flashpack"):
        raise ValueError("butterfly layers are saved only as safetensors, which is the default")
    if (config := model.config).get("quantization_config") is not None:
        raise ValueError("a folder cannot be both quantized and compressed: use save() instead")
    state = folders.stored_state(model, model.state_dict())
    record = {"quantization_config": folders.record_of(layout)}
    vars(model).update(_internal_dict=type(config)({**config, **record}), state_dict=state.copy)
    try:
        return save(model, *args, **kwargs)
    finally:
        del vars(model)["state_dict"]
        model._internal_dict = config


@wrapping(ConfigMixin, "load_config")
def _load_config(load: Method, *args: Any, **kwargs: Any) -> Any:
    result = load(*args, **kwargs)
    config = result[0] if isinstance(result, tuple) else result
    if Layout.from_quantization_config(config.get("quantization_config"), "the folder"):
        del config["quantization_config"]  # the tensors show the layers too
    return result


@wrapping(ModelMixin, "_load_pretrained_model")
def _load_pretrained_model(
    load: Method, kind: Any, model: Any, state: Any, files: Any, path: Any, keys: Any, **kw: Any
) -> Any:
    if not any(key.endswith(".factor_0") for key in keys):
        return load(kind, model, state, files, path, keys, **kw)
    shapes, source = folders.stored_shapes(state, files), str(path)
    with operating_on(model) as surgery:
        layers = folders.make_room(model, surgery, Layout.of_shapes(shapes, source), shapes, source)
    if not kw.get("low_cpu_mem_usage", True):  # values are then copied, not assigned
        for layer in layers:
            layer.to_empty(device="cpu")
    # diffusers casts buffers as it does weights, so they are set again afterwards.
    buffers = {f"{name}.{x}": (m, x) for m, name in layers.items() for x, _ in m.named_buffers()}
    stored = {key: state[key].clone() for key in buffers} if state else _read(files, set(buffers))
    marks = {f"{name}.weight" for name in layers.values()}
    result = load(kind, model, state, files, path, [x for x in keys if x not in marks], **kw)
    for key, (layer, part) in buffers.items():
        if not (cast := getattr(layer, part)).is_meta:
            setattr(layer, part, stored[key].to(cast.device))
    folders.check_filled(layers, source)
    return result


def _read(files: Any, names: set[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for path in files:
        with reading.opened(path) as file:
            read = reading.tensor_reader(file)
            found |= {name: read(name, "cpu") for name in names.intersection(file.keys())}
    return found
