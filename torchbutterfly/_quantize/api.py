"""The one call that gives a model 8-bit factors."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import calibrating, check_arguments
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.report import LayerReport, Report
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._evaluate.verdict import after_quantize
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Quantized, make_quantized
from torchbutterfly._matrices.architecture import Pattern
from torchbutterfly._matrices.progress import Progress
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.resizing import stay_narrowed
from torchbutterfly._model.selection import OVERLAPPING, Filter, check_weights, chosen_layers
from torchbutterfly._model.surgery import checked_model
from torchbutterfly._model.target_layers import Obstacles, TargetLayer
from torchbutterfly._quantize.rotation import in_wider_blocks
from torchbutterfly._quantize.rounding import (
    TOO_COARSE,
    TOO_SMALL,
    Result,
    best_rounding,
    chain_of,
    gains_from_rounding,
)
from torchbutterfly._quantize.samples import InputRows
from torchbutterfly._quantize.tables import (
    Table,
    noting_lookups,
    passed_over,
    rounded_table,
    select_tables,
    unjudged,
)


def quantize(
    model: nn.Module,
    *,
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    embeddings: bool = False,
    progress: bool | None = None,
) -> Report:
    """Gives the model's layers 8-bit factors, in place, for faster inference on a CPU.

    A dense layer becomes a chain of one factor. A factor that is too small to gain, or that
    rounding would hurt, stays in float. Asking for a factor's gradient is then an error, so train
    and distil first. If this fails or is interrupted, the model is unchanged.

    The report's verdict compares the model with what it was before this call.

    Args:
        model: any module, compressed or not.
        calibration: batches of typical inputs, as for `compress`. About a hundred samples show how
            large each channel is, and a tenth of them all give the verdict. Layers that they never
            reach stay as they are. With none, each layer is judged on the hardest inputs that it is
            likely to get, so more are rotated or stay in float.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        embeddings: round embedding tables too, and a head that is tied to one. An `include` that
            names no table leaves them all in.
        progress: whether to show progress bars. By default, long work does.
    """
    model = checked_model(model)
    check_arguments(calibration, forward, logits, task)
    if not isinstance(embeddings, bool):
        raise TypeError(f"embeddings must be True or False, got {embeddings!r}")
    runner, alone = Runner(model, Preserved(forward, logits, task)), ProcessGroup(False, False)
    with transforming(model) as transform, ExitStack() as cleanup:
        layers, tables, skipped = _select(model, include, exclude, embeddings)
        bar = cleanup.enter_context(Progress(progress, "quantizing"))
        inputs, samples = InputRows(model), None
        if calibration is not None:
            samples = cleanup.enter_context(calibrating(runner, calibration, alone, bar))
            heads = [head for table in tables for head in table.heads]
            with bar.part(0.35, "sampling"), noting_lookups(tables) as called:
                skipped |= inputs.gather(samples, layers + heads)
            skipped |= unjudged(tables, called, skipped)
            tables = [table for table in tables if table.lookups[0].name not in skipped]
            layers = [layer for layer in layers if layer.name not in skipped]
        with bar.part(1 if samples is None else 0.2, "rounding"):
            swaps, reports = _round_all(bar.each([*tables, *layers]), inputs, skipped)
        transform.swap(swaps)
        if samples is not None:
            with bar.part(1, "judging"):
                transform.judge(samples, list)
        cleanup.close()
        transform.warn(after_quantize(transform.verdict, transform.is_slower, skipped))
    before, after = sum(x.params_before for x in reports), sum(x.params_after for x in reports)
    report = Report(tuple(reports), skipped, before, after, reference="the float model")
    return transform.completed(report)


def _select(
    model: nn.Module, include: Filter, exclude: Filter, embeddings: bool
) -> tuple[list[TargetLayer], list[Table], dict[str, str]]:
    obstacles, layers = Obstacles(model), []
    chosen = chosen_layers(model, include, exclude, embeddings)
    allowed = chosen_layers(model, None, exclude, True) if embeddings else []
    tables, skipped = select_tables(chosen, obstacles, {layer.module for layer in allowed})
    if embeddings:
        skipped |= passed_over(model, chosen)
    heads = {head.module for table in tables for head in table.heads}
    for layer in chosen:
        if isinstance(layer.module, nn.Embedding) or layer.module in heads:
            continue
        if (reason := _reason_against(layer, obstacles)) is None:
            check_weights(layer)
            layers.append(layer)
        else:
            skipped[layer.name] = reason
    return layers, tables, skipped


def _reason_against(layer: TargetLayer, obstacles: Obstacles) -> str | None:
    module = layer.module
    if isinstance(module, Quantized):
        return "it is quantized already"
    is_chain = isinstance(module, ButterflyLayer)
    reason = obstacles.reason_against_chain(module) if is_chain else obstacles.reason(module)
    if reason is not None:
        return reason
    if module.weight.is_complex():
        return "it is complex, and 8-bit factors are real"
    if not is_chain and layer.has_overlapping_patches:
        return OVERLAPPING
    patterns = module.architecture if is_chain else [Pattern(1, *layer.shape, 1)]
    return None if any(map(gains_from_rounding, patterns)) else TOO_SMALL


def _round_all(
    parts: Iterable[Table | TargetLayer], inputs: InputRows, skipped: dict[str, str]
) -> tuple[dict[nn.Module, nn.Module], list[LayerReport]]:
    swaps: dict[nn.Module, nn.Module] = {}
    reports = []
    for part in parts:
        if isinstance(part, Table):
            found, members = rounded_table(part, inputs), part.members
        else:
            found, members = _rounded_layer(part, inputs), [part]
        if found is None:
            skipped |= {member.name: TOO_COARSE for member in members}
        else:
            swaps |= found[0]
            reports.append(found[1])
    return swaps, reports


def _rounded_layer(
    layer: TargetLayer, inputs: InputRows
) -> tuple[dict[nn.Module, nn.Module], LayerReport] | None:
    chain, rows = chain_of(layer), inputs.take(layer)
    if (result := best_rounding(chain, rows, layer.module.weight.dtype)) is None:
        return None
    report = result.report(layer.name, chain, rows.are_judged_truly)
    return {layer.module: _layer_for(layer, result)}, report


def _layer_for(layer: TargetLayer, result: Result) -> Quantized:
    old, (chain, rounded, _) = layer.module, result
    maps = {side: getattr(chain, side) for side in ("rows", "cols")}
    maps = {side: indices for side, indices in maps.items() if indices is not None}
    module = make_quantized(layer.empty_replacement(chain.architecture, maps), rounded.bits)
    module._hold(rounded.to(old.weight.device))
    if old.bias is not None:
        module.bias = nn.Parameter(old.bias.detach().clone(), old.bias.requires_grad)
    for side, indices in maps.items():
        module._keep_map(side, indices)
    module._reset_maps()
    stay_narrowed(module, old)
    if (narrowed := module._narrowed.get("cols")) is not None:  # a rotation may have padded them
        first = len(old.architecture) - 1
        widths = old.architecture[first].c, chain.architecture[first].c
        full_map = in_wider_blocks(narrowed.full_map, *widths)
        module._narrowed = module._narrowed | {"cols": narrowed._replace(full_map=full_map)}
    return module
