"""The large weights that stay dense without having been candidates, each with the reason."""

from collections.abc import Collection

from torch import nn

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._models.target_layers import is_layer

# A weight is large if it has this share of the model and is not tiny, or if it is huge.
_LARGE_SHARE, _TINY, _HUGE = 0.01, 1 << 12, 1 << 20


def _reason(module: nn.Module, axes: int) -> str:
    kind = type(module).__name__
    if is_layer(module):
        return "include or exclude leaves it out"
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return "it is an embedding table, which only quantize(embeddings=True) makes smaller"
    if isinstance(module, nn.RNNBase | nn.RNNCellBase | nn.Bilinear):
        return f"there is no butterfly {kind}"
    what = "a matrix" if axes == 2 else f"a tensor with {axes} axes"
    return f"it is {what} that {kind} uses itself, and not the weight of a layer that it calls"


def _is_quantized_elsewhere(module: nn.Module) -> bool:
    """Such a layer's weights are packed, or are integers, and so are not parameters."""
    if type(module).__module__.startswith("torch.ao.nn."):
        return ".quantized." in type(module).__module__ and callable(
            getattr(module, "weight", None)
        )
    return not isinstance(module, ButterflyLayer) and any(
        "weight" in name and not values.is_floating_point()
        for name, values in module.named_buffers(recurse=False)
    )


def other_large_weights(model: nn.Module, known: Collection[str]) -> dict[str, str]:
    """Those outside the `known` layers. A layer or a table goes by its own name."""
    weights = {n: p for n, p in model.named_parameters() if not nn.parameter.is_lazy(p)}
    total = sum(values.numel() for values in weights.values())
    least = min(max(_LARGE_SHARE * total, _TINY), _HUGE)
    found = {
        name: "it is quantized already: start from the float model"
        for name, module in model.named_modules()
        if name not in known and _is_quantized_elsewhere(module)
    }
    for name, values in weights.items():
        if values.ndim < 2 or values.numel() < least:
            continue
        holder, _, field = name.rpartition(".")
        parts = holder.split(".")
        is_known = any(".".join(parts[:end]) in known for end in range(1, len(parts) + 1))
        module = model.get_submodule(holder)
        if not is_known and not isinstance(module, ButterflyLayer):
            found[holder if field == "weight" and holder else name] = _reason(module, values.ndim)
    return found
