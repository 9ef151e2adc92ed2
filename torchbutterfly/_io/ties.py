"""transformers ties a head to its table by their `weight`, which an 8-bit table does not hold.

As for dense weights, a folder has such a table once, and the tie is made again when it is opened.
"""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import nn

from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._model.surgery import operating_on
from torchbutterfly._model.tables import tied_to
from torchbutterfly._model.target_layers import Obstacles


def _to_tables(model: nn.Module, ties: Mapping[str, str]) -> Iterator[tuple[str, Any]]:
    """Of the ties from one weight's name to another's, those that end in an 8-bit table."""
    tables = {
        f"{name}.weight": module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, QuantizedEmbedding)
    }
    return ((target, tables[source]) for target, source in ties.items() if source in tables)


def _with_weights(model: nn.Module) -> nn.Module:
    """A shallow copy that lists the weights of 8-bit layers too, for ties that are patterns."""
    modules = list(model.named_modules(remove_duplicate=False))
    if not any(isinstance(module, QuantizedEmbedding) for _, module in modules):
        return model
    weights = [(f"{name}.weight", x.gains) for name, x in modules if isinstance(x, Quantized)]
    view = copy.copy(model)
    vars(view)["named_buffers"] = lambda **options: [*model.named_buffers(**options), *weights]
    return view


def passing_tables_by(expanded_ties: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(expanded_ties)
    def ties(model: Any, *args: Any, **kwargs: Any) -> Any:
        found = expanded_ties(_with_weights(model), *args, **kwargs)
        made = dict(_to_tables(model, found)) if found else {}
        return {target: source for target, source in found.items() if target not in made}

    return ties


def followers(model: nn.Module) -> set[str]:
    """The layers that transformers will tie to an 8-bit table again, which need not be stored."""
    names = set()
    for prefix, part in model.named_modules():
        if (ties := getattr(type(part), "get_expanded_tied_weights_keys", None)) is None:
            continue
        for target, table in _to_tables(part, inspect.unwrap(ties)(_with_weights(part))):
            layer = part.get_submodule(name := target.removesuffix(".weight"))
            if layer is not table and getattr(layer, "gains", None) is table.gains:
                names.add(f"{prefix}.{name}" if prefix else name)
    return names


def tie_again(model: Any, missing: set[str]) -> None:
    """Once the stored tensors are in the model."""
    declared = getattr(model, "all_tied_weights_keys", {})
    for target, table in list(_to_tables(model, declared)):
        del declared[target]
        if target not in missing:  # the folder has one of its own
            continue
        missing.discard(target)
        _tie(model, target, table)


def _tie(model: nn.Module, target: str, table: QuantizedEmbedding) -> None:
    layer = model.get_submodule(target.removesuffix(".weight"))
    vars(layer)["_is_hf_initialized"] = True
    if isinstance(layer, Quantized) and layer.architecture == table.architecture:
        layer._share(table)
    elif Obstacles(model).reason(layer, may_be_tied=True) is not None:
        layer.weight = table.to_embedding().weight
    else:
        with operating_on(model) as surgery:
            surgery.swap({layer: tied_to(table, layer)})


def tying_tables(tie_weights: Callable[..., Any]) -> Callable[..., Any]:
    """For a call of the user's, after a new head or a loader that replaces tensors by itself."""

    @functools.wraps(tie_weights)
    def tie(model: Any, *args: Any, **kwargs: Any) -> Any:
        result = tie_weights(model, *args, **kwargs)
        if not args and not kwargs and (view := _with_weights(model)) is not model:
            ties = inspect.unwrap(type(model).get_expanded_tied_weights_keys)(view)
            for target, table in list(_to_tables(model, ties)):
                _tie(model, target, table)
        return result

    return tie
