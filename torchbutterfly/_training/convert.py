"""The one call that readies a model for training from scratch with butterfly layers."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn

from torchbutterfly._evaluate.report import LayerReport, Report
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.narrowing import SIDES
from torchbutterfly._layers.start import DENSE_VARIANCE
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.heads import heads_of
from torchbutterfly._model.selection import (
    COMPRESSED_ALREADY,
    NO_SAVING,
    NOT_CHOSEN,
    OVERLAPPING,
    Filter,
    check_weights,
    select,
)
from torchbutterfly._model.sizes import Choice, checked_keep, chosen_by
from torchbutterfly._model.surgery import checked_model
from torchbutterfly._model.target_layers import TargetLayer

# In a grid of more blocks, each would be too small to run fast.
_GRIDS = (4, 2, 1)
_NARROWEST = 16


def convert(
    model: nn.Module,
    keep: float,
    *,
    include: Filter = None,
    exclude: Filter = None,
    architecture: Choice | None = None,
) -> Report:
    """Swaps the model's dense layers for fresh butterfly ones, in place, to train from scratch.

    What the dense weights have learned is lost: `compress` keeps it. Each new layer is Monarch,
    with orthogonal blocks, and its outputs have the variance of the one that it replaces. Train it
    with `param_groups`. If this fails, the model is unchanged.

    Args:
        model: any module. If it is on the meta device, call `to_empty` afterwards, and then the
            model's own initializer, or each module's `reset_parameters`.
        keep: the share of each converted layer's weights that may remain, in (0, 1].
        include: as for `compress`. By default the head, a patch embedding and very narrow layers
            stay dense, since they have few weights and none to spare.
        exclude: as for `compress`.
        architecture: as for `compress`.
    """
    model, keep = checked_model(model), checked_keep(keep)
    with transforming(model) as transform:
        layers, skipped = select(model, include, exclude)
        if architecture is None:
            reasons = _left_dense(model, layers, keep, are_named=include is not None)
            found = {x: _monarch(*x.shape, keep) for x in layers if x not in reasons}
            chains = {layer: chain for layer, chain in found.items() if chain is not None}
            otherwise = f"even rank 1 would take more than keep={keep} of its weights"
        else:
            reasons, chains = {}, chosen_by(architecture, layers, keep)
            otherwise = NOT_CHOSEN
        skipped |= {x.name: reasons.get(x, otherwise) for x in layers if x not in chains}
        transform.swap({layer.module: _fresh(layer, chain) for layer, chain in chains.items()})
        if not chains and keep < 1:
            is_again = COMPRESSED_ALREADY in skipped.values()
            transform.warn(
                COMPRESSED_ALREADY
                if is_again
                else "no layer was converted: the report's skipped layers say why"
            )
    reports = tuple(
        LayerReport(layer.name, chain, layer.size, chain.num_params, None, None)
        for layer, chain in chains.items()
    )
    before, after = sum(x.params_before for x in reports), sum(x.params_after for x in reports)
    return transform.completed(Report(reports, skipped, before, after))


def _left_dense(
    model: nn.Module, layers: Sequence[TargetLayer], keep: float, are_named: bool
) -> dict[TargetLayer, str]:
    heads, reasons = heads_of(model), {}
    for layer in layers:
        is_patches = isinstance(layer.module, nn.Conv2d) and layer.module.in_channels < _NARROWEST
        if keep == 1:
            reasons[layer] = NO_SAVING
        elif layer.has_overlapping_patches:
            reasons[layer] = OVERLAPPING
        elif not are_named and (
            layer.module in heads or is_patches or min(layer.shape) < _NARROWEST
        ):
            reasons[layer] = (
                "it is narrow, or at an end of the model: name it in include to convert it"
            )
    return reasons


def _monarch(m: int, n: int, keep: float) -> Architecture | None:
    """Many blocks give a high rank for their weights, but a coarse choice of sizes."""
    params, found = keep * m * n, []
    for blocks in _GRIDS:
        rank = int(params // Architecture.monarch(m, n, (blocks, blocks)).num_params)
        if rank >= 1 and (blocks == 1 or min(m, n) >= 4 * blocks):
            found.append(Architecture.monarch(m, n, (blocks, blocks), rank))
    fills = (chain for chain in found if chain.num_params >= 0.75 * params)
    return next(fills, max(found, key=lambda chain: chain.num_params, default=None))


def _fresh(layer: TargetLayer, chain: Architecture) -> ButterflyLayer:
    weight, bias = layer.module.weight, layer.bias
    padded = [
        side for side, n, size in zip(SIDES, layer.shape, chain.shape, strict=True) if n < size
    ]
    module = layer.empty_replacement(chain, padded)
    if weight.is_meta:
        module._start_variance = DENSE_VARIANCE
        module._reset_maps()
        return module
    check_weights(layer)
    squares = upcast(layer.matrix).abs().square()
    module._start_variance = float(squares.sum(1).mean())
    module.to_empty(device=weight.device).reset_parameters()
    if bias is not None:
        module.bias.copy_(bias)
    return module
