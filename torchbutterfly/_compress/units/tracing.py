"""Follows one batch through the model, to see which layers feed which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from torchbutterfly._compress.interception import TRANSPOSES, Interceptor, Subject
from torchbutterfly._layers.read_only import name_of
from torchbutterfly._models.sites import Site

# No more layers than q, k and v lead straight to another.
MOST_PRODUCERS = 3
_NOT_READS = (*TRANSPOSES, "grad")


class Trace(Interceptor):
    """Making one runs the batch.

    Attributes:
        sources: for each layer that ran, those whose outputs reach it with no layer between.
        readers: the reverse. None stands for the model's output.
        last_sizes: the last sizes that a layer's output takes on its way, as when heads are split.
        twins: for a layer that has the same input as the one just before it, that one.
        read: for a layer whose weight the model uses other than in a plain product, the operation.
        most_values: in any layer's input or output, or in the model's.
        most_rows: in any layer's.
    """

    def __init__(self, subject: Subject, sites: Sequence[Site], batch: Any) -> None:
        super().__init__(sites)
        self.sources: dict[Site, set[Site]] = defaultdict(set)
        self.readers: dict[Site, set[Site | None]] = defaultdict(set)
        self.last_sizes: dict[Site, set[int]] = defaultdict(set)
        self.twins: dict[Site, Site] = {}
        self.read: dict[Site, str] = {}
        self.most_values = self.most_rows = 1
        self._origins = WeakTensorKeyDictionary()
        self._latest: tuple[Site, Tensor] | None = None
        output = self.run(subject, batch)
        for site in self._origins.get(output, ()):
            self.readers[site].add(None)
        self.most_values = max(self.most_values, output.numel())

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if self._latest is not None and self._latest[1] is input and site not in self.sources:
            self.twins[site] = self._latest[0]
        self._latest = site, input
        self.sources[site].update(self._origins.get(input, ()))
        for source in self.sources[site]:
            self.readers[source].add(site)
        output = super().on_site(site, input)
        self._origins[output] = frozenset([site])
        self.most_values = max(self.most_values, input.numel(), output.numel())
        self.most_rows = max(self.most_rows, output.numel() // site.shape[0])
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        inputs = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        self._note_reads(name_of(func), inputs, result)
        origins = frozenset().union(*(self._origins.get(tensor, ()) for tensor in inputs))
        changed = args[0] if func is Tensor.__setitem__ else result
        for tensor in tree_leaves(changed) if origins else ():
            if isinstance(tensor, Tensor):
                self._origins[tensor] = origins
                for site in origins if len(origins) <= MOST_PRODUCERS else ():
                    self.last_sizes[site].update(tensor.shape[-1:])
        return result

    def _note_reads(self, operation: str, inputs: list[Tensor], result: Any) -> None:
        if operation in _NOT_READS or operation.startswith("new_") or operation.endswith("_like"):
            return
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
            for tensor in inputs[:1] if operation in ("to", "type_as") else inputs:
                site, _ = self._transposes.get(id(tensor), (self._sites.get(id(tensor)), None))
                if site is not None and result is not tensor:
                    self.read.setdefault(site, operation.strip("_"))
