"""Runs a model with other code in place of its layers, without changing which modules it has."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._calibration.dense import dense_output
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._layers.read_only import name_of
from torchbutterfly._layers.weight import LazyWeight, linear_arguments
from torchbutterfly._model.modes import PlainControlFlow, is_control_flow
from torchbutterfly._model.target_layers import TargetLayer

Replacements = Mapping[TargetLayer, nn.Module]
TRANSPOSES = ("T", "mT", "t")


@contextmanager
def forwards_replaced(forwards: Mapping[nn.Module, Callable[..., Any]]) -> Iterator[None]:
    with ExitStack() as undo:
        for module, forward in forwards.items():
            own = vars(module)  # Module.__setattr__ is slow, and this is done for every run
            if "forward" in own:
                undo.callback(own.update, forward=own["forward"])
            else:
                undo.callback(own.pop, "forward", None)
            own["forward"] = forward
        yield


def identity_of(weight: object) -> int:
    """A butterfly layer makes a new weight each time that it is asked for one."""
    return id(
        weight._layer if isinstance(weight, LazyWeight) and not weight._transposed else weight
    )


class Interceptor(PlainControlFlow):
    """Sees every use of the layers: as modules, and in products with their weights."""

    def __init__(
        self, layers: Iterable[TargetLayer], replacements: Replacements | None = None
    ) -> None:
        super().__init__()
        self._layers = {identity_of(layer.module.weight): layer for layer in layers}
        self._replacements = replacements or {}
        self._is_inside = False
        self._transposes: dict[int, tuple[TargetLayer, Tensor]] = {}  # kept, so that their ids hold

    @contextmanager
    def attached(self) -> Iterator[None]:
        forwards = {s.module: functools.partial(self._enter, s) for s in self._layers.values()}
        with forwards_replaced(forwards), self:
            yield

    def run(self, runner: Runner, batch: Any) -> Tensor:
        with self.attached():
            return runner.run(batch)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        """The layer's output: from its replacement if it has one, else from the dense layer."""
        if layer not in self._replacements:
            return dense_output(layer, input)
        output: Tensor = self._replacements[layer].forward(input)
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Any other call of a torch function that the model makes."""
        return func(*args, **kwargs)

    def _enter(self, layer: TargetLayer, *args: Tensor, **kwargs: Tensor) -> Tensor:
        (input,) = (*args, *kwargs.values())
        self._is_inside = True
        try:
            return self.on_layer(layer, input)
        finally:
            self._is_inside = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._is_inside or is_control_flow(func):
            return super().__torch_function__(func, types, args, kwargs)
        name = name_of(func)
        if func is functional.linear:
            given = linear_arguments(args, kwargs)
            if layer := self._linear(given["weight"]):
                return self._product(layer, given["input"], given.get("bias"))
        elif name in ("matmul", "__matmul__") and len(args) == 2 and not kwargs:
            if id(args[1]) in self._transposes:
                return self._product(self._transposes[id(args[1])][0], args[0], None)
            if (layer := self._linear(args[0])) and args[1].ndim > 1:
                rows = self.on_function(torch.transpose, (args[1], -1, -2), {})
                output = self._product(layer, rows, None)
                output = self.on_function(torch.transpose, (output, -1, -2), {})
                return self.on_function(Tensor.contiguous, (output,), {})
        result = self.on_function(func, args, kwargs)
        if name in TRANSPOSES and (layer := self._linear(args[0])):
            self._transposes[id(result)] = layer, result
        return result

    def _linear(self, weight: object) -> TargetLayer | None:
        layer = self._layers.get(identity_of(weight))
        return layer if layer is not None and isinstance(layer.module, nn.Linear) else None

    def _product(self, layer: TargetLayer, input: Tensor, bias: Tensor | None) -> Any:
        """With the layer's weight, and a bias that may not be its own."""
        output, own = self._enter(layer, input), layer.module.bias
        if bias is own:
            return output
        shift = 0 if bias is None else bias
        return self.on_function(torch.add, (output, shift if own is None else shift - own), {})


class InputWatcher(Interceptor):
    """Shows every input of these layers to a function, and lets the model run on."""

    def __init__(
        self, layers: Iterable[TargetLayer], watch: Callable[[TargetLayer, Tensor], None]
    ) -> None:
        super().__init__(layers)
        self._watch = watch

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        self._watch(layer, input)
        return super().on_layer(layer, input)
