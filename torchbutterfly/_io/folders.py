"""What the libraries' folders have in common. docs/files.md gives the format."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._io import reading
from torchbutterfly._io.layout import KEY, Layout, Shapes, damaged
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.live import plain
from torchbutterfly._model.surgery import butterfly_layers, operating_on, plain_name


def record_of(layout: Layout) -> dict[str, Any]:
    return {"quant_method": KEY, **layout.to_dict()}


def stored_state(
    model: nn.Module, state: Mapping[str, Tensor], tied: Collection[str] = ()
) -> dict[str, Tensor]:
    """Each butterfly layer once, under a plain name, and with an empty weight that marks it.

    The `tied` layers keep only their bias.
    """
    stored = {plain_name(name): plain(values) for name, values in state.items()}
    first_names: dict[nn.Module, str] = {}
    held: set[int] = set()
    for name, layer in model.named_modules(remove_duplicate=False):
        if not isinstance(layer, ButterflyLayer):
            continue
        if (name := plain_name(name)) in tied:
            for part in layer.state_dict().keys() - {"bias"}:
                stored.pop(f"{name}.{part}", None)
        elif first_names.setdefault(layer, name) == name:
            if layer._bits and id(layer.gains) in held:  # a tie that the library does not know
                stored |= {f"{name}.{part}": x.clone() for part, x in layer.state_dict().items()}
            held.add(id(layer._factors()[0]))
            stored[f"{name}.weight"] = torch.empty(0, dtype=layer._factors()[0].dtype, device="cpu")
            # Older releases of transformers cannot fetch a buffer that accelerate has offloaded.
            offloaded = getattr(getattr(layer, "_hf_hook", None), "weights_map", None)
            for part, values in layer.named_buffers():
                if values.is_meta and offloaded is not None:
                    stored[f"{name}.{part}"] = offloaded[part]
        else:
            for part in layer.state_dict():
                stored.pop(f"{name}.{part}", None)
    return stored


def stored_shapes(state: Mapping[str, Any] | None, files: Iterable[Any] | None) -> Shapes:
    if state is not None:
        return {name: tuple(x.shape) for name, x in state.items() if isinstance(x, Tensor)}
    return reading.shapes_in_all(_safetensors(files))


def _safetensors(files: Iterable[Any] | None) -> list[str]:
    return [path for path in map(os.fspath, files or ()) if path.endswith(".safetensors")]


def _stored(state: Mapping[str, Any] | None, files: Any, names: set[str]) -> dict[str, Tensor]:
    if state is not None:
        return {name: state[name].clone() for name in names & state.keys()}
    found: dict[str, Tensor] = {}
    for path in _safetensors(files) if names else ():
        with reading.opened(path) as file:
            read = reading.tensor_reader(file)
            found |= {name: read(name, "cpu") for name in names & reading.shapes_in(file).keys()}
    return found


def undo_casts(
    layers: Mapping[ButterflyLayer, str], state: Mapping[str, Any] | None, files: Any
) -> None:
    """Reads the buffers again, since a library may have cast them as it does weights, or twice."""
    places = {
        f"{name}.{part}": (layer, part)
        for layer, name in layers.items()
        for part, values in layer.named_buffers()
        if not values.is_meta
    }
    for name, values in _stored(state, files, set(places)).items():
        layer, part = places[name]
        setattr(layer, part, values.to(getattr(layer, part).device))


def make_room(
    model: nn.Module,
    layout: Layout,
    shapes: Shapes,
    source: str,
    renaming: Callable[[], Callable[[str], str]] = lambda: str,
) -> dict[ButterflyLayer, str]:
    """Swaps in empty layers, for the library to fill. `renaming` gives its way to place a tensor.

    A stored layer may have no place, or one of another size, as a new head has. The library then
    reports its empty weight as it would a dense one. Each layer comes with its stored name.
    """
    layout.check_against(shapes, source)
    names = {}
    with operating_on(model) as surgery:
        modules, swaps, place_of = dict(model.named_modules()), {}, renaming()
        for name in layout.layers:
            place = place_of(f"{name}.weight").removesuffix(".weight")
            if (dense := modules.get(place)) is None:
                continue
            if (layer := layout.empty_layer(name, dense, shapes)) is None:
                continue
            if layer.bias is not None and f"{name}.bias" not in shapes:
                raise damaged(source, f"in layer {name!r}, some weights are missing")
            swaps[dense], names[layer] = layer, name
            layer._is_from_folder = True
            vars(layer)["_is_hf_initialized"] = True
        surgery.swap(swaps)
    return names


def check_filled(model: nn.Module, layers: Collection[ButterflyLayer], source: str) -> None:
    for name, layer in butterfly_layers(model).items():
        if layer not in layers:
            continue
        for side in ("rows", "cols"):  # older transformers offloads, and so saves, these as floats
            if (indices := getattr(layer, side)) is not None and indices.dtype == torch.float32:
                setattr(layer, side, indices.long())
        try:
            if layer._bits:
                layer._check_dtypes()
            layer._given_maps = layer._checked_maps()
        except (TypeError, ValueError) as error:
            raise damaged(source, f"in layer {name!r}, {error}") from None
