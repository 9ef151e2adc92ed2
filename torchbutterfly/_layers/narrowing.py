"""A layer that has given up the features which it dropped, and the way back to its full shape."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbutterfly._layers.read_only import is_alias
from torchbutterfly._matrices.matrix import check_indices

SIDES = ("rows", "cols")
# The parameter that has an entry for each feature on that side, and the entry of a dropped one.
_COMPANIONS = {"rows": ("bias", 0.0), "cols": ("gains", 1.0)}


class Narrowing(NamedTuple):
    """Of a layer's outputs or inputs. Its tensors are on the CPU."""

    kept: Tensor  # for each feature, its place at the full shape
    full_map: Tensor
    full_companion: Tensor | None


def map_of(layer: Any, side: str) -> Tensor:
    """On the CPU, and also where the layer needs none."""
    indices: Tensor | None = getattr(layer, side)
    if indices is None:
        return torch.arange(layer._shape[SIDES.index(side)], device="cpu")
    return indices.to("cpu", copy=True)


def full_shape(layer: Any) -> tuple[int, int]:
    height, width = (
        len(layer._narrowed[side].full_map) if side in layer._narrowed else count
        for side, count in zip(SIDES, layer._shape, strict=True)
    )
    return height, width


def _install(layer: Any, side: str, indices: Tensor, companion: Tensor | None) -> None:
    axis, name = SIDES.index(side), _COMPANIONS[side][0]
    shape = list(layer._shape)
    shape[axis] = len(indices)
    layer._shape = layer.out_features, layer.in_features = tuple(shape)
    layer._given_maps = {other: x for other, x in layer._given_maps.items() if other != side}
    if not torch.equal(indices, torch.arange(layer.architecture.shape[axis], device="cpu")):
        layer._keep_map(side, indices)
    layer._reset_maps()
    if companion is not None:
        old = layer._parameters[name]
        layer._parameters[name] = new = nn.Parameter(companion, old.requires_grad)
        vars(new).update(vars(old))


def narrow(layer: Any, side: str, kept: Tensor) -> None:
    """Leaves these features, in this order."""
    values, indices = layer._parameters.get(_COMPANIONS[side][0]), map_of(layer, side)
    full = None if values is None else values.detach().to("cpu", copy=True)
    layer._narrowed = layer._narrowed | {side: Narrowing(kept, indices, full)}
    _install(layer, side, indices[kept], None if full is None else full[kept].to(values.device))


def full_tensors(layer: Any) -> dict[str, Tensor]:
    """New tensors at the full shape, for those of the layer's that are narrower."""
    found = {}
    for side, (kept, full_map, full) in layer._narrowed.items():
        device, (name, filler) = layer._factors()[0].device, _COMPANIONS[side]
        found[side] = full_map.index_copy(0, kept, map_of(layer, side)).to(device)
        if (values := layer._parameters.get(name)) is not None:
            full = torch.full(full_map.shape, filler, device="cpu") if full is None else full
            found[name] = full.to(values).index_copy(0, kept.to(device), values.detach())
    return found


class _Source(NamedTuple):
    whole: Tensor
    read: Callable[[], Tensor]
    write: Callable[[Tensor], None]


class LiveTensor(Tensor):
    """An entry of a state dict that has another shape than the layer's own tensor.

    It follows the layer and writes to it, as the other entries do by sharing its memory. So do its
    views. What is computed from it, copied or pickled is an ordinary tensor.
    """

    _source: _Source

    @classmethod
    def of(cls, read: Callable[[], Tensor], write: Callable[[Tensor], None]) -> Tensor:
        with torch.inference_mode(False):  # or it could be refreshed only in that mode
            whole = read()
        return cls._viewing(whole, _Source(whole, read, write))

    @classmethod
    def _viewing(cls, values: Tensor, source: _Source) -> Tensor:
        live = values.as_subclass(cls)
        live._source = source
        return live

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        leaves = (x for x in tree_leaves((args, kwargs)) if isinstance(x, cls))
        sources = list({id(x._source): x._source for x in leaves}.values())

        def keep_live(values: Tensor) -> Tensor:
            for source in sources:
                if type(values) is Tensor and is_alias(values, source.whole):
                    return cls._viewing(values, source)
            return values

        with torch._C.DisableTorchFunctionSubclass():
            before = [source.read().to(source.whole) for source in sources]
            for source, values in zip(sources, before, strict=True):
                source.whole.data.copy_(values)
            result = func(*args, **(kwargs or {}))
            for source, values in zip(sources, before, strict=True):
                if not torch.allclose(source.whole, values, 0, 0, equal_nan=True):
                    source.write(source.whole)
            if isinstance(result, np.ndarray):  # a write to it would go unseen
                result.flags.writeable = False
            is_tensors = isinstance(result, Tensor) or type(result) in (tuple, list)
            return tree_map_only(Tensor, keep_live, result) if is_tensors else result

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)


def plain(values: Tensor) -> Tensor:
    return values.clone() if isinstance(values, LiveTensor) else values


def live_tensors(layer: Any) -> dict[str, Tensor]:
    """For a state dict, to whose entries code that averages or copies weights writes."""

    def read(name: str, last: Tensor) -> Tensor:
        if isinstance(layer._parameters.get(name), LiveTensor):  # as functional_call puts it there
            raise RuntimeError(
                "a shrunk model's state dict has its full shapes, which it cannot run with: take "
                "its named_parameters(), or leave out torchbutterfly.shrink"
            )
        return full_tensors(layer).get(name, last)

    def write(name: str, values: Tensor) -> None:
        try:
            if name in SIDES:
                check_indices(values, layer.architecture.shape[SIDES.index(name)], name)
        except ValueError:  # a moving average has rounded some indices down
            return
        layer.load_state_dict({name: values}, strict=False)

    return {
        name: LiveTensor.of(partial(read, name, x), partial(write, name))
        if type(x) is Tensor and not x.is_meta
        else x
        for name, x in full_tensors(layer).items()
    }


def widen(layer: Any) -> None:
    tensors, sides = full_tensors(layer), layer._narrowed
    layer._narrowed = {}
    for side in sides:
        _install(layer, side, tensors[side].cpu(), tensors.get(_COMPANIONS[side][0]))


def narrow_state(layer: Any, state: dict[str, Any], prefix: str) -> None:
    """Makes a state at the full shape fit the layer, which keeps what it has no place for."""
    for name in (*SIDES, "bias", "gains"):
        if prefix + name in state:
            state[prefix + name] = plain(state[prefix + name])
    for side, (kept, full_map, _) in layer._narrowed.items():
        for name in (side, _COMPANIONS[side][0]):
            values = state.get(prefix + name)
            if not isinstance(values, Tensor) or values.shape != full_map.shape:
                continue
            if name == side and (values.cpu() != full_map).index_fill(0, kept, False).any():
                raise RuntimeError(
                    f"the state's {prefix}{side} keeps features that shrink has removed: load it "
                    "into a model that is not shrunk, and shrink that"
                )
            if name != side and not values.is_meta:
                full = Narrowing(kept, full_map, values.detach().to("cpu", copy=True))
                layer._narrowed = layer._narrowed | {side: full}
            state[prefix + name] = values = values[kept.to(values.device)]
            is_plain = name == side and getattr(layer, side) is None
            if is_plain and torch.equal(values.cpu().long(), map_of(layer, side)):
                del state[prefix + name]
