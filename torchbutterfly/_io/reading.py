"""Opens safetensors files, with errors that name them."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchbutterfly._io.layout import KEY, Layout, parse_json
from torchbutterfly._model.surgery import plain_name

Path = str | os.PathLike[str]

# safetensors has no complex128, so that is stored as pairs of float64 under a name that ends so.
PAIRS = ":complex128"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """safetensors checks the sizes in the header against the file's own before it reads more."""
    if os.path.isdir(os.fspath(path)):
        raise IsADirectoryError(
            f"{path} is a folder: name a file, or use from_pretrained for a Hugging Face folder"
        )
    if not os.path.isfile(path):
        raise FileNotFoundError(f"there is no file {path}: check the path")
    try:
        with safe_open(os.fspath(path), "pt") as file:
            yield file
    except SafetensorError as error:
        raise ValueError(
            f"{path} is cut short, or is not a safetensors file ({error}). Copy or save it again"
        ) from None


def shapes_in(file: Any) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for name in list(file.keys()):
        entry = file.get_slice(name)
        shape = tuple(entry.get_shape())
        if name.endswith(PAIRS) and shape[-1:] == (2,) and entry.get_dtype() == "F64":
            name, shape = name.removesuffix(PAIRS), shape[:-1]
        shapes[plain_name(name)] = shape
    return shapes


def shapes_in_all(paths: Iterable[Path]) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    for path in paths:
        with opened(path) as file:
            shapes |= shapes_in(file)
    return shapes


def tensor_reader(file: Any) -> Callable[[str, torch.device | str], Tensor]:
    """It returns copies, because the file's memory is mapped and the file may change."""
    stored = {plain_name(name): name for name in list(file.keys())}

    def read(name: str, device: torch.device | str) -> Tensor:
        is_plain = name in stored
        values: Tensor = file.get_tensor(stored[name if is_plain else name + PAIRS])
        values = values.to(device, copy=True)
        return values if is_plain else torch.view_as_complex(values)

    return read


def layout_in(file: Any, path: Path) -> Layout:
    text = (file.metadata() or {}).get(KEY)
    if text is None:
        raise ValueError(
            f"{path} was not written by torchbutterfly.save. Open a Hugging Face folder with "
            "from_pretrained, and plain weights with safetensors"
        )
    layout = Layout.from_dict(parse_json(text, str(path)), str(path))
    layout.check_against(shapes_in(file), str(path))
    return layout
