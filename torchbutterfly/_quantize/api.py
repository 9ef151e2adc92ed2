"""The one call that gives a model 8-bit factors."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._architecture import Pattern
from torchbutterfly._compress.calibration import dataset, settings
from torchbutterfly._compress.checks import OVERLAPPING, check_weights, without_autocast
from torchbutterfly._compress.interception import Subject
from torchbutterfly._compress.inventory import other_large_weights
from torchbutterfly._compress.report import LayerReport, Report
from torchbutterfly._compress.selection import Filter, chosen_layers
from torchbutterfly._compress.verdict import POOR_AGREEMENT
from torchbutterfly._evaluate.compare import Size, run_contest
from torchbutterfly._evaluate.outputs import checked_logits, gives_logits
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Quantized, Rounded, make_quantized
from torchbutterfly._matrix import ButterflyMatrix
from torchbutterfly._models.batches import checked_batches
from torchbutterfly._models.forward import Forward, Preserved
from torchbutterfly._models.modes import evaluating
from torchbutterfly._models.shelf import temporary_shelf
from torchbutterfly._models.sites import Obstacles, Site
from torchbutterfly._models.surgery import checked_model, operating_on
from torchbutterfly._progress import tracked
from torchbutterfly._quantize.rounding import MOST_ERROR, best_rounding, gains_from_rounding
from torchbutterfly._quantize.samples import InputRows, enough_of


def quantize(
    model: nn.Module,
    *,
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    logits: bool | None = None,
    include: Filter = None,
    exclude: Filter = None,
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
            large each channel is, and a tenth of them all give the verdict.
        forward: as for `compress`.
        logits: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        progress: whether to show progress bars. By default, long work does.
    """
    model, logits = checked_model(model), checked_logits(logits)
    if calibration is not None:
        checked_batches(calibration, "calibration")
    elif forward is not None or logits is not None:
        raise ValueError("forward and logits describe calibration's output: pass calibration too")
    subject, before = Subject(model, Preserved(forward, logits)), Size.of(model)
    with torch.inference_mode(False), torch.no_grad(), operating_on(model) as surgery:
        sites, skipped = _select(model, include, exclude)
        with (
            without_autocast(model),
            evaluating(model),
            temporary_shelf(settings.SHELF_BYTES) as shelf,
        ):
            inputs, splits, found = InputRows(shelf), None, None
            if calibration is not None:
                splits, batches = split(calibration, subject)
                if logits is None:
                    logits = gives_logits(model, lambda _, batch: subject.run(batch), batches[0])
                inputs.gather(subject, sites, tracked(batches, "sampling", progress), len(batches))
            swaps, layers = _rounded_layers(tracked(sites, "rounding", progress), inputs, skipped)
            surgery.swap(swaps)
            if splits is not None and splits.verdict:
                found = run_contest(
                    lambda: nullcontext(model),
                    functools.partial(surgery.undone, swaps),
                    subject.forward,
                    tracked(splits.verdict, "judging", progress),
                    bool(logits),
                    splits.fitting,
                ).comparison(before, Size.of(model))
        for old, new in swaps.items():  # they were made in eval mode
            new.train(old.training)
        warning = None
        if found is not None and found.agreement < POOR_AGREEMENT:
            warning = (
                f"the quantized model's agreement with the float one is {found.agreement:.2f}. "
                "Start again, and exclude the layers whose weighted error is largest"
            )
            warnings.warn(warning, stacklevel=2)
    weights = sum(layer.params_after for layer in layers)
    skipped |= other_large_weights(model, skipped)
    report = Report(tuple(layers), skipped, weights, weights, reference="the float model")
    figures = before.change_to(Size.of(model)) if found is None else vars(found)
    return dataclasses.replace(report, warning=warning, **figures)


def split(calibration: Iterable[Any], subject: Subject) -> tuple[dataset.Splits, list[Any]]:
    """As `compress` does, so both keep the same samples for a verdict. And those to sample."""
    batches = dataset.read_batches(calibration)
    may_cut = dataset.can_be_cut(batches[0], subject.run)
    splits = dataset.Splits.of(batches, may_cut, has_choice=False)
    return splits, enough_of(splits.fitting, may_cut)


def _select(
    model: nn.Module, include: Filter, exclude: Filter
) -> tuple[list[Site], dict[str, str]]:
    obstacles, sites, skipped = Obstacles(model), [], {}
    for site in chosen_layers(model, include, exclude):
        if (reason := _reason_against(site, obstacles)) is None:
            check_weights(site)
            sites.append(site)
        else:
            skipped[site.name] = reason
    return sites, skipped


def _reason_against(site: Site, obstacles: Obstacles) -> str | None:
    layer = site.module
    if isinstance(layer, Quantized):
        return "it is quantized already"
    is_chain = isinstance(layer, ButterflyLayer)
    reason = obstacles.reason_against_chain(layer) if is_chain else obstacles.reason(layer)
    if reason is not None:
        return reason
    if layer.weight.is_complex():
        return "it is complex, and 8-bit factors are real"
    if not is_chain and site.has_overlapping_patches:
        return OVERLAPPING
    patterns = layer.architecture if is_chain else [Pattern(1, *site.shape, 1)]
    return None if any(map(gains_from_rounding, patterns)) else "its blocks are too small to gain"


def _chain_of(site: Site) -> ButterflyMatrix:
    is_chain = isinstance(site.module, ButterflyLayer)
    matrix = site.module.matrix if is_chain else ButterflyMatrix([site.matrix[None, :, :, None]])
    return matrix.to("cpu", torch.float)


def _rounded_layers(
    sites: Iterable[Site], inputs: InputRows, skipped: dict[str, str]
) -> tuple[dict[nn.Module, nn.Module], Sequence[LayerReport]]:
    swaps: dict[nn.Module, nn.Module] = {}
    reports = []
    for site in sites:
        chain = _chain_of(site)
        result = best_rounding(chain, inputs.take(site), site.module.weight.dtype)
        if result is None:
            skipped[site.name] = f"rounding would change its output by over {MOST_ERROR:.0%}"
            continue
        swaps[site.module] = _layer_for(site, chain, result.rounded)
        error = _relative(
            result.rounded.matrix(chain.rows, chain.cols).to_dense(), chain.to_dense()
        )
        size, bits = chain.architecture.num_params, result.rounded.bits
        reports.append(
            LayerReport(
                site.name, chain.architecture, size, size, error, None, result.output_error, bits
            )
        )
    return swaps, reports


def _relative(found: Tensor, aim: Tensor) -> float:
    return float((found - aim).norm() / aim.norm().clamp_min(torch.finfo(aim.dtype).tiny))


def _layer_for(site: Site, chain: ButterflyMatrix, rounded: Rounded) -> Quantized:
    old, device = site.module, site.module.weight.device
    maps = {side: getattr(chain, side) for side in ("rows", "cols")}
    maps = {side: indices for side, indices in maps.items() if indices is not None}
    layer = make_quantized(site.empty_replacement(chain.architecture, maps), rounded.bits)
    values, scales = ([x.to(device) for x in part] for part in rounded[:2])
    layer._hold(Rounded(values, scales, rounded.gains.to(device)))
    if old.bias is not None:
        layer.bias = nn.Parameter(old.bias.detach().clone(), old.bias.requires_grad)
    for side, indices in maps.items():
        layer._keep_map(side, indices)
    layer._reset_maps()
    return layer
