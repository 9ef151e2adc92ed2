"""A model's heads: the layers that give its answers."""

import re
from collections.abc import Iterator

from torch import nn

from torchbutterfly._model.target_layers import TargetLayer, dense_class, is_layer

# As the common libraries name it.
HEAD = re.compile(r"(^|\.)(head|lm_head|fc|classifier(\.\d+)?)$")


def heads_of(model: nn.Module) -> set[nn.Module]:
    """Those that the model declares, and those that end it. Nothing is run."""
    layers = [module for module in model.modules() if is_layer(module)]
    if len(layers) < 2:
        return set()
    shapes = {x: TargetLayer("", x).shape for x in layers if _has_shape(x)}
    widths_read = {inputs for _, inputs in shapes.values()}
    heads = {
        layer
        for layer in _ends(model, forks=True)
        if layer is layers[-1] or (layer in shapes and shapes[layer][0] not in widths_read)
    }
    for module in model.modules():
        for part in _declared(module):
            heads.update(_ends(part, forks=False))
    return heads


def _has_shape(layer: nn.Module) -> bool:
    return dense_class(layer) is not None and not any(map(nn.parameter.is_lazy, layer.parameters()))


def _declared(model: nn.Module) -> Iterator[nn.Module]:
    """As transformers and timm do."""
    for getter in ("get_output_embeddings", "get_classifier"):
        found = getattr(model, getter)() if hasattr(type(model), getter) else None
        parts = found if isinstance(found, tuple) else [found]
        yield from (part for part in parts if isinstance(part, nn.Module))
    if (body := model._modules.get(getattr(model, "base_model_prefix", ""))) is not None:
        yield from (part for part in model.children() if part is not body)


def _ends(module: nn.Module, forks: bool) -> Iterator[nn.Module]:
    """Its last layer or, if it `forks`, that of each of its parts. None is inside a block."""
    if is_layer(module):
        yield module
        return
    parts = [part for part in module.children() if any(map(is_layer, part.modules()))]
    is_ordered = isinstance(module, nn.Sequential)
    are_rivals = isinstance(module, nn.ModuleList | nn.ModuleDict) and all(map(is_layer, parts))
    for part in parts if (forks or are_rivals) and not is_ordered else parts[-1:]:
        if not _is_block(part, module):
            yield from _ends(part, forks and len(parts) == 1)


def _is_block(part: nn.Module, holder: nn.Module) -> bool:
    """Whether it is of the kind that a model stacks, and whose output is features."""
    if is_layer(part):
        return False
    kinds = [type(module) for module in part.modules()]
    if isinstance(holder, nn.ModuleList) or any(
        isinstance(module, nn.MultiheadAttention) for module in (part, *part.children())
    ):
        return True
    alike = (x for x in holder.children() if [type(module) for module in x.modules()] == kinds)
    return isinstance(holder, nn.Sequential) and len(list(alike)) > 1
