"""Other libraries, one file each. A file is imported only once its library is in use.

None of them has hooks for what we need, so each file wraps a few methods. The wrappers pass dense
models through unchanged.
"""

import importlib
import sys
import warnings

# Each file that is yet to be imported, and the module whose presence shows that it is needed.
_waiting = {
    "transformers": "transformers.modeling_utils",
    "diffusers": "diffusers",
    "peft": "peft",
    "sentence_transformers": "sentence_transformers",
}


def register(library: str) -> None:
    importlib.import_module(f"{__name__}.{library}").register()
    _waiting.pop(library, None)


def register_those_in_use() -> None:
    for library in [name for name, sign in _waiting.items() if sys.modules.get(sign)]:
        _waiting.pop(library, None)
        try:
            register(library)
        except (ImportError, AttributeError, RuntimeError) as error:
            warnings.warn(
                f"this release of {library} cannot be taught to save butterfly layers ({error}): "
                "upgrade it and torchbutterfly, or save with torchbutterfly.save",
                stacklevel=2,
            )
