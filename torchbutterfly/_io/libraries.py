"""Other libraries, one file each. A file is imported only once its library is in use.

None of them has hooks for what we need, so each file wraps a few methods. The wrappers pass dense
models through unchanged.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

from torchbutterfly._model.surgery import butterfly_layers

# Each file that is yet to be imported, and the module whose presence shows that it is needed.
_waiting = {
    "optimizers": "torch.optim",
    "transformers": "transformers.modeling_utils",
    "diffusers": "diffusers",
    "peft": "peft",
    "sentence_transformers": "sentence_transformers",
}
# The public class and method by which each library saves a model.
_SAVERS = {
    "transformers": ("PreTrainedModel", "save_pretrained"),
    "diffusers": ("ModelMixin", "save_pretrained"),
    "peft": ("PeftModel", "save_pretrained"),
    "sentence_transformers": ("SentenceTransformer", "save"),
}


def register(library: str) -> None:
    importlib.import_module(f"{__package__}.{library}").register()
    _waiting.pop(library, None)


def register_those_in_use() -> None:
    for library in [name for name, sign in _waiting.items() if sys.modules.get(sign)]:
        sign = _waiting.pop(library, "")
        try:
            register(library)
        except (ImportError, AttributeError, RuntimeError) as error:
            _refuse_saves(library, sys.modules.get(sign), error)


def _refuse_saves(library: str, module: Any, error: Exception) -> None:
    """What this release would write could not be opened."""
    kind, method = _SAVERS[library]
    try:
        holder = getattr(module, kind)
        original: Callable[..., Any] = getattr(holder, method)
    except (ImportError, AttributeError, RuntimeError):  # it is too broken to save anything
        return

    @functools.wraps(original)
    def save(model: Any, *args: Any, **kwargs: Any) -> Any:
        if butterfly_layers(model):
            raise RuntimeError(
                f"this release of {library} cannot be taught to save butterfly layers ({error}): "
                "upgrade it and torchbutterfly, or save with torchbutterfly.save"
            )
        return original(model, *args, **kwargs)

    setattr(holder, method, save)
