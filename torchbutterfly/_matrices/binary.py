"""Loads the compiled module, which also registers the operators."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

import torch

_STAMP = "_built_for.txt"
_REMEDY = (
    "Rebuild it against the PyTorch in use: in a clone of torchbutterfly, run "
    "`pip install --force-reinstall --no-deps --no-cache-dir .`"
)


def _minor_release(version: str) -> list[str]:
    return version.split(".")[:2]


def _package_with_binary() -> Path:
    """Python started in a clone finds its sources first, and `pip install .` built elsewhere."""
    here = Path(__file__).parents[1]
    if not (here / _STAMP).is_file() and (here.parent / "setup.py").is_file():
        for installed in (Path(entry, here.name) for entry in sys.path):
            if (installed / _STAMP).is_file():
                sys.modules["torchbutterfly"].__path__.append(str(installed))
                return installed
    return here


def _load() -> tuple[ModuleType, str]:
    stamp = _package_with_binary() / _STAMP
    if not stamp.is_file():
        raise ImportError(f"torchbutterfly's compiled module is missing. {_REMEDY}")
    built_for = stamp.read_text(encoding="utf-8").strip()
    versions = f"was built for PyTorch {built_for}, and PyTorch {torch.__version__} is in use"
    # Checked first, because loading against another release can crash instead of failing.
    if _minor_release(built_for) != _minor_release(torch.__version__):
        raise ImportError(f"torchbutterfly {versions}. {_REMEDY}")
    try:
        return importlib.import_module("torchbutterfly._C"), built_for
    except ModuleNotFoundError:
        raise ImportError(f"torchbutterfly's compiled module is missing. {_REMEDY}") from None
    except ImportError as error:
        raise ImportError(
            f"torchbutterfly's compiled module does not load ({error}). It {versions}. {_REMEDY}"
        ) from None


native, _BUILT_FOR = _load()


def build_info() -> dict[str, str | int]:
    """Returns the PyTorch release built against, the instruction set in use and the threads."""
    return {
        "torch": _BUILT_FOR,
        "instruction_set": native.instruction_set(),
        "threads": torch.get_num_threads(),
    }
