"""An entry of a state dict that has another shape than the layer's own tensor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbutterfly._layers.read_only import is_alias


class _Source(NamedTuple):
    whole: Tensor
    read: Callable[[], Tensor]
    write: Callable[[Tensor], None]


class LiveTensor(Tensor):
    """Follows the layer and writes to it, as the other entries do by sharing its memory.

    So do its views. What is computed from it, copied or pickled is an ordinary tensor.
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
