"""What the libraries' folders have in common. docs/files.md gives the format."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._io import reading
from torchbutterfly._io.layout import KEY, Layout, Shapes, damaged
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.narrowing import plain
from torchbutterfly._model.surgery import Surgery, butterfly_layers, plain_name


def record_of(layout: Layout) -> dict[str, Any]:
    return {"quant_method": KEY, **layout.to_dict()}


def stored_state(
    model: nn.Module, state: Mapping[str, Tensor], tied: Collection[str] = ()
) -> dict[str, Tensor]:
    """Each butterfly layer once, under a plain name, and with an empty weight that marks it.

    The `tied` layers keep only their bias.
    """
    stored = {plain_name(name): plain(values) for name, values in state.items()}
    seen: set[nn.Module] = set()
    held: set[int] = set()
    for wrapped_name, layer in model.named_modules(remove_duplicate=False):
        if not isinstance(layer, ButterflyLayer):
            continue
        name, first = plain_name(wrapped_name), layer._factors()[0]
        if name in tied or layer in seen:
            for part in layer.state_dict().keys() - ({"bias"} if name in tied else set()):
                stored.pop(f"{name}.{part}", None)
            continue
        if layer._storage.is_rounded and id(first) in held:  # a tie that the library does not know
            stored |= {f"{name}.{part}": x.clone() for part, x in layer.state_dict().items()}
        stored[f"{name}.weight"] = torch.empty(0, dtype=first.dtype, device="cpu")
        seen.add(layer)
        held.add(id(first))
    return stored


def stored_shapes(state: Mapping[str, Any] | None, files: Iterable[Any] | None) -> Shapes:
    if state is not None:
        return {name: tuple(x.shape) for name, x in state.items() if isinstance(x, Tensor)}
    return reading.shapes_in_all(x for x in files or () if os.fspath(x).endswith(".safetensors"))


def make_room(
    model: nn.Module,
    surgery: Surgery,
    layout: Layout,
    shapes: Shapes,
    source: str,
    place_of: Callable[[str], str] = str,
) -> dict[ButterflyLayer, str]:
    """Swaps in empty layers, for the library to fill, and returns them with their stored names.

    A stored layer may have no place, or one of another size, as a new head has. The library then
    reports its empty weight as it would a dense one.
    """
    layout.check_against(shapes, source)
    modules, swaps, names = dict(model.named_modules()), {}, {}
    for name in layout.layers:
        place = place_of(f"{name}.weight").removesuffix(".weight")
        if place not in modules or not (layer := layout.empty_layer(name, modules[place], shapes)):
            continue
        if layer.bias is not None and f"{name}.bias" not in shapes:
            raise damaged(source, f"in layer {name!r}, some weights are missing")
        if any(place_of(f"{name}.{part}") != f"{place}.{part}" for part in layer.state_dict()):
            raise ValueError(
                f"this release of transformers cannot place the layer {name!r} of {source}. Open "
                "it with the release that saved it, and call torchbutterfly.decompress"
            )
        swaps[modules[place]], names[layer] = layer, name
        vars(layer).update(_is_from_folder=True, _is_hf_initialized=True)
    surgery.swap(swaps)
    return names


def check_filled(layers: Mapping[ButterflyLayer, str], source: str) -> None:
    for layer, name in layers.items():
        for side in ("rows", "cols"):  # an offloaded model was once saved with these as floats
            if (indices := getattr(layer, side)) is not None and indices.dtype == torch.float32:
                setattr(layer, side, indices.long())
        try:
            layer._given_maps = layer._checked_buffers()
        except (TypeError, ValueError) as error:
            raise damaged(source, f"in layer {name!r}, {error}") from None


def _without_adapters(model: Any) -> Any:
    """A copy that shares the model's tensors."""
    shared = {id(values): values for values in (*model.parameters(), *model.buffers())}
    base = copy.deepcopy(model, shared)

    def unwrap(parent: nn.Module) -> None:
        for name, child in parent.named_children():
            while inner := {"base_layer", "original_module"} & child._modules.keys():
                child = parent._modules[name] = getattr(child, inner.pop())
            unwrap(child)

    unwrap(base)
    for module in base.modules():
        vars(module).pop("_hf_peft_config_loaded", None)
    return base


@contextmanager
def naming_the_base(
    model: Any, configs: Iterable[Any], folder: Path, is_writer: bool
) -> Iterator[None]:
    """While an adapter is saved, which names its base. One on no disk yet is written beside it."""
    layers = butterfly_layers(model).values()
    if any(layer._narrowed for layer in layers):
        warnings.warn(
            "the adapter's base is shrunk, and is saved at its full shapes: call "
            "torchbutterfly.shrink on it before you open this adapter",
            stacklevel=4,
        )
    with ExitStack() as undo:
        if hasattr(model, "save_pretrained") and not all(x._is_from_folder for x in layers):
            home = folder.absolute() / "compressed_base"
            warnings.warn(
                f"the adapter's base was compressed after it was opened, so it is saved too, in "
                f"{home}. To spare that, save the compressed model and open it again first",
                stacklevel=4,
            )
            if is_writer:
                _without_adapters(model).save_pretrained(home)
            for config in configs:
                undo.callback(
                    setattr, config, "base_model_name_or_path", config.base_model_name_or_path
                )
                config.base_model_name_or_path = str(home)
        yield
