"""sentence-transformers saves its own modules, such as Dense, apart from the transformer."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchbutterfly._io import reading, saving
from torchbutterfly._io.layout import KEY
from torchbutterfly._model.surgery import butterfly_layers

_WEIGHTS = "model.safetensors"
_HUB_OPTIONS = ("subfolder", "token", "cache_folder", "revision", "local_files_only")

_Method = Callable[..., Any]


def _recording_layers(save_weights: _Method) -> _Method:
    @functools.wraps(save_weights)
    def save(module: Any, output_path: str, *args: Any, **kwargs: Any) -> Any:
        if butterfly_layers(module):
            return saving.save(module, Path(output_path, _WEIGHTS))
        return save_weights(module, output_path, *args, **kwargs)

    return save


def _swapping_layers(load_weights: _Method) -> _Method:
    @functools.wraps(load_weights)
    def load(kind: Any, model_name_or_path: str, *args: Any, **kwargs: Any) -> Any:
        if (module := kwargs.get("model")) is not None and not args:
            options = {name: kwargs[name] for name in _HUB_OPTIONS if name in kwargs}
            if path := kind.load_file_path(model_name_or_path, filename=_WEIGHTS, **options):
                with reading.opened(path) as file:
                    is_ours = KEY in (file.metadata() or {})
                if is_ours:
                    return saving.load(module, path)
        return load_weights(kind, model_name_or_path, *args, **kwargs)

    return load


@functools.cache  # so that it is done once
def register() -> None:
    base = importlib.import_module("sentence_transformers.base.modules.module").Module
    base.save_torch_weights = _recording_layers(base.save_torch_weights)
    base.load_torch_weights = classmethod(_swapping_layers(base.load_torch_weights.__func__))
