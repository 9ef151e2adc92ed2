"""Follows one batch through the model, to see which layers feed which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchbutterfly._calibration.hooks import TRANSPOSES, Interceptor, identity_of
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._layers.read_only import name_of
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.target_layers import TargetLayer

# No more layers than q, k and v lead straight to another.
MOST_PRODUCERS = 3
_NOT_READS = (*TRANSPOSES, "grad")


class Trace(Interceptor):
    """What one run showed.

    Attributes:
        sources: for each layer that ran, those whose outputs reach it with no layer between.
        readers: the reverse. None stands for the model's output.
        last_sizes: the last sizes that a layer's output takes on its way, as when heads are split.
        shared_inputs: for a layer that has the same input as the one just before it, that one.
        read: for a layer whose weight the model uses other than in a plain product, the operation.
        most_values: in any layer's input or output, or in the model's.
        most_rows: in any layer's.
    """

    def __init__(self, layers: Sequence[TargetLayer]) -> None:
        super().__init__(layers)
        self.sources: dict[TargetLayer, set[TargetLayer]] = defaultdict(set)
        self.readers: dict[TargetLayer, set[TargetLayer | None]] = defaultdict(set)
        self.last_sizes: dict[TargetLayer, set[int]] = defaultdict(set)
        self.shared_inputs: dict[TargetLayer, TargetLayer] = {}
        self.read: dict[TargetLayer, str] = {}
        self.most_values = self.most_rows = 1
        self._origins = WeakTensorKeyDictionary()
        self._latest: tuple[TargetLayer, Tensor] | None = None

    @classmethod
    def of(cls, runner: Runner, layers: Sequence[TargetLayer], batch: Any) -> Trace:
        trace = cls(layers)
        output = trace.run(runner, batch)
        for layer in trace._origins.get(output, ()):
            trace.readers[layer].add(None)
        trace.most_values = max(trace.most_values, output.numel())
        return trace

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        if self._latest is not None and self._latest[1] is input and layer not in self.sources:
            self.shared_inputs[layer] = self._latest[0]
        self._latest = layer, input
        self.sources[layer].update(self._origins.get(input, ()))
        for source in self.sources[layer]:
            self.readers[source].add(layer)
        output = super().on_layer(layer, input)
        self._origins[output] = frozenset([layer])
        self.most_values = max(self.most_values, input.numel(), output.numel())
        self.most_rows = max(self.most_rows, output.numel() // layer.shape[0])
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        inputs = tensors_in((args, kwargs))
        self._note_reads(name_of(func), inputs, result)
        origins = frozenset().union(*(self._origins.get(tensor, ()) for tensor in inputs))
        changed = args[0] if func is Tensor.__setitem__ else result
        for tensor in tensors_in(changed) if origins else ():
            self._origins[tensor] = origins
            for layer in origins if len(origins) <= MOST_PRODUCERS else ():
                self.last_sizes[layer].update(tensor.shape[-1:])
        return result

    def _note_reads(self, operation: str, inputs: list[Tensor], result: Any) -> None:
        if operation in _NOT_READS or operation.startswith("new_") or operation.endswith("_like"):
            return
        if tensors_in(result):
            for tensor in inputs[:1] if operation in ("to", "type_as") else inputs:
                layer = self._layers.get(identity_of(tensor))
                if id(tensor) in self._transposes:
                    layer = self._transposes[id(tensor)][0]
                if layer is not None and result is not tensor:
                    self.read.setdefault(layer, operation.strip("_"))
