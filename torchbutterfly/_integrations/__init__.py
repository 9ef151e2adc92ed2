"""Other libraries, one file each. A file is imported only once its library is wanted."""

import importlib
import sys

# Each file, and the module whose presence shows that its library is in use.
_SIGNS_OF_USE = {"transformers": "transformers.modeling_utils"}


def register(library: str) -> None:
    importlib.import_module(f"{__name__}.{library}").register()


def register_those_in_use() -> None:
    for library, module in _SIGNS_OF_USE.items():
        if module in sys.modules:
            register(library)
