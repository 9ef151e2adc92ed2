"""The one call that removes what compression has dropped."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.groups.group import Kind
from torchbutterfly._compress.groups.verify import all_groups
from torchbutterfly._compress.shrink.changes import Change, of_heads, of_neurons, proved
from torchbutterfly._compress.shrink.examples import noting_forms
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.narrowing import SIDES, full_shape, map_of
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._matrices.text import reasons_for, table
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.resizing import set_attributes, to_full_shapes
from torchbutterfly._model.selection import check_weights
from torchbutterfly._model.surgery import butterfly_layers, checked_model, is_under_an_adapter
from torchbutterfly._model.target_layers import TargetLayer, followed_layers

Shape = tuple[int, int]


@dataclass(frozen=True)
class Shrinkage:
    """What `shrink` narrowed, and what it could not. It prints as a table.

    Attributes:
        narrowed: for each layer's name, its (out, in) shape before and after.
        skipped: for each layer that keeps dropped features which were not removed, the reason.
        output_error: the relative change of the output on the example, which comes from rounding.
    """

    narrowed: dict[str, tuple[Shape, Shape]]
    skipped: dict[str, str]
    output_error: float

    def to_dict(self) -> dict[str, Any]:
        narrowed = {
            name: {"before": list(before), "after": list(after)}
            for name, (before, after) in self.narrowed.items()
        }
        return {"narrowed": narrowed, "skipped": self.skipped, "output_error": self.output_error}

    def reasons(self) -> list[str]:
        """One line for each."""
        return reasons_for(self.skipped)

    def __str__(self) -> str:
        rows = [
            [name, *("{}x{}".format(*shape) for shape in shapes)]
            for name, shapes in self.narrowed.items()
        ]
        header = ["layer", "before", "after"]
        summary = table([header, *rows], 1) if rows else "nothing was narrowed"
        return "\n".join([summary, *self.reasons()])


_NOT_REACHED = "the example does not reach it"
_NOT_COUPLED = "nothing shows that only an MLP or an attention reads the features that it drops"
_FULL_HEAD = (
    "a head of its attention needs nearly all its channels, and all heads must have one width"
)
_WOULD_CHANGE = "the modules around it fail or compute something else once it is narrower"
_WOULD_SLOW = (
    "only its attention's values could be narrowed, and PyTorch's fused attention would then be "
    'several times slower. For an export, open the model with attn_implementation="eager"'
)


def shrink(model: nn.Module, example: Any, *, forward: Forward | None = None) -> Shrinkage:
    """Removes the neurons and head channels that `compress` dropped from the layers' shapes.

    It works in place, and mends the modules around those layers, so that activations and attention
    no longer run over zeros. Each change is proved on the example, and what fails is left alone. If
    the call fails or is interrupted, the model is unchanged.

    Files and state dicts keep the full shapes. `from_pretrained` shrinks a folder's model again if
    it was saved shrunk. After any other way of loading, call this again.

    Args:
        model: a compressed model, quantized or not. Make its optimizer afterwards.
        example: one batch of typical inputs, as in `compress`'s calibration.
        forward: as for `compress`.
    """
    model = checked_model(model)
    runner = Runner(model, Preserved(forward))
    with noting_forms(model), transforming(model) as transform:
        to_full_shapes(model, transform.surgery)
        layers = butterfly_layers(model)
        for name, layer in layers.items():
            check_weights(TargetLayer(name, layer))
        output = runner.run(example)
        if not output.isfinite().any():
            raise ValueError("the example's output is not finite, and proves nothing: pass another")
        dropping = [name for name, layer in layers.items() if _drops_features(layer)]
        changes, reasons = _changes(runner, example) if dropping else ([], {})
        for change in changes:
            change.apply(transform.surgery)
        for part in model.modules() if changes else ():
            # transformers would size a static cache by the config. This makes it wait for the keys.
            if hasattr(part, "_get_static_cache_init_shape"):
                transform.surgery.remember(part)
                set_attributes(part, {"_get_static_cache_init_shape": _unknown})
        error = relative_error(runner.run(example), output) if changes else 0.0
    narrowed = {name: (full_shape(x), x._shape) for name, x in layers.items() if x._narrowed}
    skipped = {
        name: _obstacle(TargetLayer(name, layers[name])) or reasons.get(name, _NOT_REACHED)
        for name in dropping
        if name not in narrowed
    }
    return Shrinkage(narrowed, skipped, error)


def _unknown() -> None:
    return None


def _drops_features(layer: ButterflyLayer) -> bool:
    return any((map_of(layer, side) < 0).any() for side in SIDES)


def _changes(runner: Runner, example: Any) -> tuple[list[Change], dict[str, str]]:
    """Those that are proved. And for each layer that ran, the reason if it is in none of them."""
    trace = Trace.of(runner, followed_layers(runner.model), example)
    reasons, options = dict.fromkeys(trace.sources, _NOT_COUPLED), []
    with offload_cache() as offload:
        found, true = all_groups(runner, trace, example, offload)
        for groups in found:
            members = [layer for group in groups for layer in group.layers]
            if (reason := next(filter(None, map(_obstacle, members)), None)) is None:
                is_mlp = groups[0].kind is Kind.NEURONS
                ways = list((of_neurons if is_mlp else of_heads)(runner.model, groups))
                options.append(ways)
                reason = _WOULD_CHANGE if ways else None if is_mlp else _FULL_HEAD
            reasons |= dict.fromkeys(members, reason) if reason else {}
        changes = proved(true, map(iter, options))
    slower = [x for ways in options for rivals in ways for x in rivals if x.is_slower]
    reasons |= {layer: _WOULD_SLOW for change in slower for layer in change.layers}
    return changes, {layer.name: reason for layer, reason in reasons.items()}


def _obstacle(layer: TargetLayer) -> str | None:
    module = layer.module
    if not isinstance(module, ButterflyLayer):
        return "it shares its features with a dense layer, which uses them all"
    if is_under_an_adapter(layer.name):
        return "it has an adapter, which needs its full shape"
    if "forward" in vars(module):
        return "its forward has been replaced, as offloading does"
    if parametrize.is_parametrized(module):
        return "it or a layer beside it is parametrized: make that permanent first"
    hooks = (module._forward_pre_hooks, module._forward_hooks, module._backward_hooks)
    if any(hooks) or module._backward_pre_hooks:
        return "it or a layer beside it has a hook, which may count on its shape: remove that first"
    return None
