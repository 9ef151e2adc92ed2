"""sentence-transformers saves its own modules, such as Dense, apart from the transformer."""

from pathlib import Path
from typing import Any

from sentence_transformers.base.modules.module import Module

from torchbutterfly._io import reading, saving
from torchbutterfly._io.layout import KEY
from torchbutterfly._io.libraries import Method, wrapping
from torchbutterfly._model.surgery import butterfly_layers

_WEIGHTS = "model.safetensors"
_HUB_OPTIONS = ("subfolder", "token", "cache_folder", "revision", "local_files_only")


@wrapping(Module, "save_torch_weights")
def _save_weights(save: Method, module: Any, output_path: str, *args: Any, **kwargs: Any) -> Any:
    if butterfly_layers(module):
        return saving.save(module, Path(output_path, _WEIGHTS))
    return save(module, output_path, *args, **kwargs)


@wrapping(Module, "load_torch_weights")
def _load_weights(load: Method, kind: Any, model_name_or_path: str, *args: Any, **kw: Any) -> Any:
    if (module := kw.get("model")) is not None and not args:
        options = {name: kw[name] for name in _HUB_OPTIONS if name in kw}
        if path := kind.load_file_path(model_name_or_path, filename=_WEIGHTS, **options):
            with reading.opened(path) as file:
                is_ours = KEY in (file.metadata() or {})
            if is_ours:
                return saving.load(module, path)
    return load(kind, model_name_or_path, *args, **kw)
