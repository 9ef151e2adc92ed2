"""Hugging Face folders."""

import inspect
import os
from collections.abc import Iterable
from typing import Any

from safetensors import SafetensorError

from torchbutterfly._fuse.reopening import restore
from torchbutterfly._io.layout import KEY, Layout
from torchbutterfly._io.libraries import register
from torchbutterfly._io.reading import Path

# The options that say where a model's files are.
_WHERE = ("subfolder", "revision", "token", "cache_dir", "local_files_only", "force_download")
# Only training reads these, and many checkpoints lack them.
_FOR_TRAINING = ("masked_spec_embed", "num_batches_tracked")


def read_config(source: Path, **options: Any) -> Any:
    """Of a folder or a hub name. Code that comes with a model is never run."""
    register("transformers")
    from transformers import AutoConfig

    name = os.fspath(source)
    if os.path.isfile(name):
        raise NotADirectoryError(
            f"{name} is a file, and this takes a Hugging Face model's folder. In Python, "
            "tb.compress takes any other model, and tb.load opens what tb.save wrote"
        )
    path = os.path.join(name, options.get("subfolder") or "", "config.json")
    if os.path.isdir(name) and not os.path.isfile(path):
        raise FileNotFoundError(
            f"{name} has no config.json: name a Hugging Face model's folder. In Python, "
            "tb.compress takes any other model"
        )
    could_be_on_hub = isinstance(source, str) and name.count("/") <= 1 and name[:1].isalnum()
    if not os.path.isdir(name) and not could_be_on_hub:
        raise FileNotFoundError(f"there is no folder {name}: check the path")
    try:
        return AutoConfig.from_pretrained(name, trust_remote_code=False, **options)
    except OSError as error:
        if os.path.isdir(name):
            raise
        raise FileNotFoundError(
            f"there is no folder {name}, and the hub gave no such model: check the name. {error}"
        ) from None


def recorded_layout(config: Any, source: Path) -> Layout | None:
    record = getattr(config, "quantization_config", None)
    return Layout.from_quantization_config(record, os.fspath(source))


def needed(names: Iterable[str]) -> list[str]:
    """Those of the tensors that inference reads."""
    return sorted(x for x in names if x.rpartition(".")[2] not in _FOR_TRAINING)


def open_model(
    source: Path, config: Any, name: str | None = None, /, **options: Any
) -> tuple[Any, dict[str, Any]]:
    """The model, by default as the class that saved it, and transformers' account of that."""
    import transformers

    name = name or str((config.architectures or ["AutoModel"])[0])
    kind: Any = getattr(transformers, name, None)
    is_model = isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel)
    if not is_model and kind is not transformers.AutoModel:
        raise ValueError(
            f"{source} holds a {name!r}, which transformers does not have: "
            "import torchbutterfly.huggingface, and call that class's own from_pretrained"
        )
    options |= {"use_safetensors": True, "trust_remote_code": False, "output_loading_info": True}
    # timm records this twice for a model with a new head, and transformers would pass it twice.
    if "num_classes" in (of_timm := dict(getattr(config, "model_args", None) or {})):
        del of_timm["num_classes"]
        options.setdefault("model_args", of_timm)
    try:
        model, found = kind.from_pretrained(os.fspath(source), **options)
    except SafetensorError as error:
        raise ValueError(
            f"the weights in {source} are cut short ({error}): copy them again"
        ) from None
    # The config does not record that a model was built with no pooler.
    pooler = {key for key in model.state_dict() if key.startswith("pooler.")}
    is_optional = "add_pooling_layer" in inspect.signature(type(model)).parameters.keys() - options
    if pooler and is_optional and pooler <= set(found["missing_keys"]):
        return open_model(source, config, name, add_pooling_layer=False, **options)
    return model, found


def from_pretrained(path: Path, *, shrink: bool = True, **options: Any) -> Any:
    """Opens a Hugging Face folder, with any butterfly layers, as the class that saved it.

    A model that was saved shrunk or fused, as `optimize` leaves it, is made so again, unless
    `shrink` is False or a `device_map` offloads it. `options` go to transformers' own
    `from_pretrained`.
    """
    config = read_config(path, **{name: options[name] for name in _WHERE if name in options})
    model, found = open_model(path, config, **options)
    if missing := needed(found["missing_keys"]):
        raise ValueError(f"{path} lacks the weights {missing[:3]}: save the model again")
    if shrink:  # a dense folder keeps its record under a key that other libraries pass by
        is_dense = recorded_layout(config, path) is None
        restore(model, getattr(config, KEY, {}) if is_dense else config.quantization_config)
    return (model, found) if options.get("output_loading_info") else model
