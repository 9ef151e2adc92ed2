"""What the libraries' folders have in common. docs/files.md gives the format."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._files import reading
from torchbutterfly._files.layout import KEY, Layout, Shapes, damaged
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._models.names import plain_name
from torchbutterfly._models.surgery import butterfly_layers, operating_on


def record_of(layout: Layout) -> dict[str, Any]:
    return {"quant_method": KEY, **layout.to_dict()}


def stored_state(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each butterfly layer once, under a plain name, and with an empty weight that marks it."""
    stored = {plain_name(name): values for name, values in state.items()}
    first_names: dict[nn.Module, str] = {}
    for name, layer in model.named_modules(remove_duplicate=False):
        if not isinstance(layer, ButterflyLayer):
            continue
        if first_names.setdefault(layer, name := plain_name(name)) == name:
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
    paths = (os.fspath(path) for path in files or ())
    return reading.shapes_in_all(path for path in paths if path.endswith(".safetensors"))


def make_room(
    model: nn.Module,
    layout: Layout,
    shapes: Shapes,
    source: str,
    renaming: Callable[[], Callable[[str], str]] = lambda: str,
) -> list[ButterflyLayer]:
    """Swaps in empty layers, for the library to fill. `renaming` gives its way to place a tensor.

    A stored layer may have no place, or one of another size, as a new head has. The library then
    reports its empty weight as it would a dense one.
    """
    layout.check_against(shapes, source)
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
            swaps[dense] = layer
            layer._is_from_folder = True
            vars(layer)["_is_hf_initialized"] = True
        surgery.swap(swaps)
    return list(swaps.values())


def check_filled(model: nn.Module, layers: list[ButterflyLayer], source: str) -> None:
    for name, layer in butterfly_layers(model).items():
        if layer not in layers:
            continue
        for side in ("rows", "cols"):  # a layer that is kept in float32 has these cast too
            if (indices := getattr(layer, side)) is not None and indices.dtype == torch.float32:
                setattr(layer, side, indices.long())
        try:
            if layer._bits:
                layer._check_dtypes()
            layer._given_maps = layer._checked_maps()
        except (TypeError, ValueError) as error:
            raise damaged(source, f"in layer {name!r}, {error}") from None
