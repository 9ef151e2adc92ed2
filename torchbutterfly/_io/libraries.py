"""Other libraries, one file each, which is imported once its library meets a butterfly layer.

Where a library has no extension point for what we need, its file wraps a method. The wrappers pass
dense models through unchanged.
"""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

from torchbutterfly._model.surgery import butterfly_layers

# For each file: the module that it waits for, and the class and method there that save a model.
_LIBRARIES = {
    "transformers": ("transformers.modeling_utils", "PreTrainedModel", "save_pretrained"),
    "diffusers": ("diffusers.models.modeling_utils", "ModelMixin", "save_pretrained"),
    "peft": ("peft", "PeftModel", "save_pretrained"),
    "sentence_transformers": ("sentence_transformers", "SentenceTransformer", "save"),
}

Method = Callable[..., Any]


def wrapping(holder: Any, name: str) -> Callable[[Method], None]:
    """Puts the decorated function in that one's place. It gets the original as first argument."""

    def install(wrapper: Method) -> None:
        found = inspect.getattr_static(holder, name)
        original = getattr(found, "__func__", found)
        new = functools.wraps(original)(lambda *args, **kwargs: wrapper(original, *args, **kwargs))
        setattr(holder, name, new if found is original else type(found)(new))

    return install


def register(library: str) -> None:
    """Raises an ImportError if it is missing or too old."""
    importlib.import_module(f"{__package__}.{library}")


def register_those_in_use() -> None:
    for library, (name, _, _) in _LIBRARIES.items():
        if (module := sys.modules.get(name)) is not None:
            _teach(library, module)


@functools.cache
def _teach(library: str, module: Any) -> None:
    """A release that we cannot follow must not keep a layer from being made."""
    try:
        register(library)
    except (ImportError, AttributeError) as error:
        reason, (_, kind, method) = str(error), _LIBRARIES[library]

        @wrapping(getattr(module, kind), method)
        def refuse(save: Method, model: Any, *args: Any, **kwargs: Any) -> Any:
            if butterfly_layers(model):  # what it would write could not be opened
                raise RuntimeError(
                    f"this release of {library} cannot save butterfly layers ({reason}): upgrade "
                    "it and torchbutterfly, or save with torchbutterfly.save"
                )
            return save(model, *args, **kwargs)
