"""The one call that removes what compression has dropped.

What `shrink` returns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.groups.group import Kind, PruningGroup
from torchbutterfly._compress.groups.verify import all_groups
from torchbutterfly._compress.shrink import changes
from torchbutterfly._compress.shrink.changes import Change
from torchbutterfly._compress.shrink.examples import Form, example_of, noting_forms
from torchbutterfly._compress.shrink.trials import Trials, relative_error
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.narrowing import SIDES, full_shape, map_of
from torchbutterfly._matrices.text import reasons_for, table
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.resizing import set_attributes, to_full_shapes
from torchbutterfly._model.selection import check_weights
from torchbutterfly._model.surgery import (
    Surgery,
    butterfly_layers,
    checked_model,
    is_under_an_adapter,
)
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
        summary = (
            table([["layer", "before", "after"], *rows], 1) if rows else "nothing was narrowed"
        )
        return "\n".join([summary, *self.reasons()])


# Marks on a shrunk model: the form of its example, and whether it was shrunk as it was opened.
FORM, ON_OPENING = "_form_of_example", "_is_shrunk_on_opening"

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
    with transforming(model) as transform, offload_cache() as offload:
        surgery = transform.surgery
        to_full_shapes(model, surgery)
        layers = followed_layers(model)
        for name, module in butterfly_layers(model).items():
            check_weights(TargetLayer(name, module))
        with noting_forms(model) as forms:
            output = runner.run(example)
        if not output.isfinite().any():
            raise ValueError(
                "the example's output is not finite, so it proves nothing: pass another"
            )
        trace = Trace.of(runner, layers, example)
        reasons = dict.fromkeys(trace.sources, _NOT_COUPLED)
        options = {}
        for groups in _by_consumer(all_groups(runner, trace, example, offload)):
            members = [layer for group in groups for layer in group.layers]
            if (reason := next(filter(None, map(_obstacle, members)), None)) is None:
                options[groups[0].layers[-1]] = ways = list(_ways(model, groups))
                is_attention = groups[0].kind is Kind.VALUES
                reason = _WOULD_CHANGE if ways else _FULL_HEAD if is_attention else None
            if reason is not None:
                reasons |= dict.fromkeys(members, reason)
        trials = Trials.after_true_run(runner, example, list(options), offload)
        for change in trials.proved(map(iter, options.values())):
            change.apply(surgery)
        _mark(model, forms, surgery)
        reasons |= {layer: _WOULD_SLOW for change in trials.slowed for layer in change.layers}
        error = relative_error(runner.run(example), trials.output)
    return _account(model, {layer.name: reason for layer, reason in reasons.items()}, error)


def shrink_again(model: nn.Module, form: Form) -> None:
    """For a model that has just been opened."""

    def outputs(model: nn.Module, batch: Any) -> Tensor:
        found = tensors_in(model(**batch))
        return torch.cat([x.flatten() for x in found if x.is_floating_point() and x.ndim])

    like = next(values for values in model.parameters() if values.is_floating_point())
    shrink(model, example_of(form, like), forward=outputs)
    set_attributes(model, {ON_OPENING: True})


def _mark(model: nn.Module, forms: dict[nn.Module, Form], surgery: Surgery) -> None:
    for part in model.modules():
        marks: dict[str, Any] = {FORM: forms[part]} if part in forms else {}
        # transformers would size a static cache by the config. This makes it wait for the keys.
        if hasattr(part, "_get_static_cache_init_shape"):
            marks["_get_static_cache_init_shape"] = _unknown
        if marks and any(layer._narrowed for layer in butterfly_layers(part).values()):
            surgery.remember(part)
            set_attributes(part, marks)


def _unknown() -> None:
    return None


def _by_consumer(groups: Sequence[PruningGroup]) -> list[list[PruningGroup]]:
    """An MLP's neurons, or an attention's values and then its scores."""
    scores = {c.attention: [c] for c in groups if c.kind is Kind.SCORES}
    return [[c, *scores.get(c.attention, ())] for c in groups if c.kind is not Kind.SCORES]


def _ways(model: nn.Module, groups: list[PruningGroup]) -> Iterator[list[Change]]:
    if groups[0].kind is Kind.NEURONS:
        return changes.of_neurons(model, groups[0])
    return changes.of_heads(model, groups[0], groups[1] if len(groups) > 1 else None)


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


def _account(model: nn.Module, reasons: dict[str, str], error: float) -> Shrinkage:
    narrowed, skipped = {}, {}
    for name, layer in butterfly_layers(model).items():
        if layer._narrowed:
            narrowed[name] = full_shape(layer), layer._shape
        elif any((map_of(layer, side) < 0).any() for side in SIDES):
            skipped[name] = _obstacle(TargetLayer(name, layer)) or reasons.get(name, _NOT_REACHED)
    return Shrinkage(narrowed, skipped, error)
