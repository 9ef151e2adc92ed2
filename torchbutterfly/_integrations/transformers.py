"""Makes transformers' own `save_pretrained` and `from_pretrained` know butterfly layers."""

from __future__ import annotations

import copy
import functools
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

try:
    import transformers
    from transformers.quantizers import auto
    from transformers.quantizers.base import HfQuantizer
    from transformers.utils.quantization_config import QuantizationConfigMixin
except ImportError as error:
    raise ImportError(
        "Hugging Face models need transformers: `pip install transformers`"
    ) from error

from torchbutterfly._files import reading
from torchbutterfly._files.layout import KEY, Layout, damaged
from torchbutterfly._models.surgery import butterfly_layers, operating_on


class _Config(QuantizationConfigMixin):
    def __init__(self, **record: Any) -> None:
        vars(self).update(record)


class _Loader(HfQuantizer):
    """Swaps the recorded layers in before transformers fills the weights."""

    requires_calibration = True  # so it only opens folders that are compressed already

    def is_serializable(self, *_args: Any, **_kwargs: Any) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return True

    def _process_model_before_weight_loading(self, model: Any, **kwargs: Any) -> None:
        self._source = source = model.config.name_or_path or "the folder"
        layout = Layout.from_dict(self.quantization_config.to_dict(), source)
        shapes = reading.shapes_in_all(kwargs.get("checkpoint_files") or ())
        layout.check_against(shapes, source)
        with operating_on(model) as surgery:
            modules, swaps = dict(model.named_modules()), {}
            for name in layout.layers:
                # A head may have been added or dropped, which changes the prefix.
                prefix = f"{model.base_model_prefix}."
                names = (name, name.removeprefix(prefix), prefix + name)
                dense = next((modules[known] for known in names if known in modules), None)
                # If a layer stays dense by mistake, its placeholder stops the loading.
                if dense is not None and (new := layout.empty_layer(name, dense, shapes)):
                    swaps[dense] = new
                    vars(new)["_is_hf_initialized"] = True
            surgery.swap(swaps)
        placeholders = [rf"{re.escape(name)}\.weight$" for name in layout.layers]
        ignored = model._keys_to_ignore_on_load_unexpected or ()
        model._keys_to_ignore_on_load_unexpected = {*ignored, *placeholders}

    def _process_model_after_weight_loading(self, model: Any, **kwargs: Any) -> Any:
        for name, layer in butterfly_layers(model).items():
            try:
                if not all(hasattr(p, "_is_hf_initialized") for p in layer.parameters()):
                    raise ValueError("some weights are missing")
                layer._given_maps = layer._checked_maps()
            except (TypeError, ValueError) as error:
                raise damaged(self._source, f"in layer {name!r}, {error}") from None
        # It is an ordinary model from here on, which can be cast and trained.
        HfQuantizer.remove_quantization_config(self, model)
        for module in model.modules():
            vars(getattr(module, "config", module)).pop("quantization_config", None)
        return model


def _aliases(model: nn.Module, layers: Iterable[str]) -> set[str]:
    """The second names of reused butterfly layers' tensors."""
    first_names = {model.get_submodule(name): name for name in layers}
    return {
        f"{name}.{part}"
        for name, module in model.named_modules(remove_duplicate=False)
        if first_names.get(module, name) != name
        for part in module.state_dict()
    }


def _recording_layers(save_pretrained: Callable[..., Any]) -> Callable[..., Any]:
    """transformers has no hook for saving, so its method is wrapped. Dense models pass through."""

    @functools.wraps(save_pretrained)
    def save(model: Any, *args: Any, **kwargs: Any) -> Any:
        layout = Layout.of(model, {})
        if not layout.layers or getattr(model, "_hf_peft_config_loaded", False):
            return save_pretrained(model, *args, **kwargs)
        if getattr(model.config, "quantization_config", None) is not None:
            raise ValueError("a folder cannot be both quantized and compressed: use save() instead")
        call = inspect.signature(save_pretrained).bind(model, *args, **kwargs)
        state = dict(call.arguments.get("state_dict") or model.state_dict())
        for alias in _aliases(model, layout.layers):
            state.pop(alias, None)
        # Without this module, transformers would fill the dense layers with random weights and
        # carry on. An empty tensor under their names makes it stop with a size mismatch.
        state |= {f"{name}.weight": torch.empty(0, device="cpu") for name in layout.layers}
        call.arguments |= {"state_dict": state, "save_original_format": False}
        config = model.config
        model.config = copy.deepcopy(config)  # other models may share the original
        model.config.quantization_config = {"quant_method": KEY, **layout.to_dict()}
        try:
            return save_pretrained(*call.args, **call.kwargs)
        finally:
            model.config = config

    return save


def _refusing_layers(save_pretrained: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(save_pretrained)
    def save(model: Any, *args: Any, **kwargs: Any) -> Any:
        if butterfly_layers(model):
            raise RuntimeError(
                "save_pretrained needs transformers 5 or later for butterfly layers: upgrade it, "
                "or use torchbutterfly.save"
            )
        return save_pretrained(model, *args, **kwargs)

    return save


@functools.cache  # so that it is done once
def register() -> None:
    base: Any = transformers.PreTrainedModel
    if int(transformers.__version__.split(".")[0]) < 5:
        base.save_pretrained = _refusing_layers(base.save_pretrained)
    elif KEY not in auto.AUTO_QUANTIZER_MAPPING:
        auto.register_quantization_config(KEY)(_Config)
        auto.register_quantizer(KEY)(_Loader)
        base.save_pretrained = _recording_layers(base.save_pretrained)
