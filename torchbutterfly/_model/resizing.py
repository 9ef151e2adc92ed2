"""What `shrink` changes in the modules around narrowed layers, and the way back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchbutterfly._layers import narrowing
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._model.surgery import Surgery, butterfly_layers, is_under_an_adapter

_BEFORE = "_before_shrink"
OUTPUT_SCALE = "_output_scale"


def set_attributes(module: nn.Module, values: Mapping[str, Any]) -> None:
    own = vars(module)
    own[_BEFORE] = {name: own.get(name) for name in values} | own.get(_BEFORE, {})
    own.update(values)


def _scaled(layer: nn.Module, _inputs: Any, output: Tensor) -> Tensor:
    scale: Tensor = getattr(layer, OUTPUT_SCALE)
    return output * scale.to(output.dtype)


def scale_outputs(layer: ButterflyLayer, scale: Tensor) -> None:
    """By a hook, so that the factors keep their values and their gradients."""
    layer.register_buffer(OUTPUT_SCALE, scale.to(layer._factors()[0]), persistent=False)
    layer.register_forward_hook(_scaled)


def stay_narrowed(new: ButterflyLayer, old: nn.Module) -> None:
    """For a layer that is about to take another's place, and with it its hooks."""
    if narrowed := vars(old).get("_narrowed"):
        new._narrowed = narrowed
    if OUTPUT_SCALE in old._buffers:
        new.register_buffer(OUTPUT_SCALE, old._buffers[OUTPUT_SCALE], persistent=False)


class _Heads:
    """Values that are about to be split into heads, by the width of the keys."""

    def __init__(self, values: Tensor, width: int) -> None:
        self._values, self._width = values, width

    def view(self, *shape: Any) -> Tensor:
        shape = tuple(shape[0]) if len(shape) == 1 else shape
        return self._values.reshape(*shape[:-1], self._width)

    reshape = view


class _AsSeen:
    def __init__(self, forward: NarrowValues) -> None:
        self._forward = forward

    def __getattr__(self, name: str) -> Any:
        forward = self._forward
        found = getattr(forward.attention, name)
        return (lambda x: _Heads(found(x), forward.width)) if name == forward.name else found


class NarrowValues:
    """The forward of an attention that knows one width, for values that have another."""

    def __init__(self, attention: nn.Module, name: str, width: int) -> None:
        self.attention, self.name, self.width = attention, name, width

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return type(self.attention).forward(_AsSeen(self), *args, **kwargs)


class OwnForward:
    """The base of the forward that `fuse` gives a module."""


def is_ours(hook: object) -> bool:
    """Whether we put that hook or forward on a module, and so know that it keeps nothing."""
    return hook is _scaled or isinstance(hook, NarrowValues | OwnForward)


def unfuse(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(vars(module).get("forward"), OwnForward):
            del module.forward


def to_full_shapes(model: nn.Module, surgery: Surgery) -> None:
    """Undoes `shrink`."""
    for name, layer in butterfly_layers(model).items():
        if not layer._narrowed:
            continue
        if is_under_an_adapter(name):
            raise RuntimeError(
                f"{name!r} was shrunk before it got its adapter, which would not fit its full "
                "shape: train adapters on the model as it was before shrink"
            )
        surgery.remember(layer)
        narrowing.widen(layer)
        layer._buffers.pop(OUTPUT_SCALE, None)
        for key in [key for key, hook in layer._forward_hooks.items() if hook is _scaled]:
            del layer._forward_hooks[key]
    for module in model.modules():
        if _BEFORE in (own := vars(module)):
            surgery.remember(module)
            for name, value in own.pop(_BEFORE).items():
                own.pop(name) if value is None else own.update({name: value})
