"""The one call that compresses a model."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import nn

from torchbutterfly import _checks, _hooks
from torchbutterfly._architecture import Architecture, ArchitectureLike
from torchbutterfly._certificate import bounds, distance
from torchbutterfly._compress import budget
from torchbutterfly._compress.calibrated import fit_calibrated
from torchbutterfly._compress.data import Calibration
from torchbutterfly._compress.fit import Fit, Outcome, is_finite
from torchbutterfly._compress.plain import fit_plainly
from torchbutterfly._compress.report import LayerReport, Report
from torchbutterfly._compress.selection import Filter, select
from torchbutterfly._compress.team import Team
from torchbutterfly._models.batches import Forward, checked_batches, checked_forward, evaluating
from torchbutterfly._models.sites import Site
from torchbutterfly._models.surgery import checked_model, operating_on

Choice = Callable[[str, Any], ArchitectureLike | None]

_COMPLEX = "it is complex, and calibration is for real layers"


def compress(
    model: nn.Module,
    keep: float,
    *,
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    include: Filter = None,
    exclude: Filter = None,
    architecture: Choice | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Report:
    """Swaps the model's dense layers for butterfly ones, in place.

    If it fails or is interrupted, the model is unchanged.

    Args:
        model: any module. Make its optimizer afterwards, since it gets new parameters.
        keep: the share of the selected layers' weights that may remain, in (0, 1]. Layers that
            cannot be converted, or that calibration never reaches, are not counted.
        calibration: batches of typical inputs, without labels; about a thousand samples will do.
            They are read once and held in memory. With none, only the weights guide the result,
            which is much worse.
        forward: a function (model, batch) that returns the tensor to preserve. By default a
            tensor, a dict or an (inputs, labels) pair is fed to the model, and its logits or first
            output are preserved.
        include: glob patterns on the layers' qualified names, or a predicate (name, module).
        exclude: likewise; it overrides `include`.
        architecture: a function (name, module) that gives a layer's architecture, or None to leave
            the layer out. Together they must fit `keep`.
        progress: whether to show progress bars. By default, long work does.
        distributed: whether the ranks of torch.distributed share the work, each calling this with
            the same model and its own batches. By default they do if there is calibration.
    """
    model = checked_model(model)
    keep = checked_keep(keep)
    if calibration is not None:
        checked_batches(calibration, "calibration")
    elif forward is not None:
        raise ValueError("forward says how to run calibration batches: pass calibration too")
    run = checked_forward(forward)
    team = Team(distributed, calibration is not None, progress)
    # New parameters must not be inference tensors, and the algebra picks its own precision.
    with torch.inference_mode(False), torch.no_grad(), operating_on(model) as surgery:
        with team.together():
            sites, skipped = select(model, include, exclude)
            given = {} if architecture is None else _chosen_by(architecture, sites, keep)
            left_out = _left_out(sites, None if architecture is None else given)
            if calibration is not None:
                left_out |= {s: _COMPLEX for s in sites if s.matrix.is_complex()}
            skipped |= {site.name: reason for site, reason in left_out.items()}
            sites = [site for site in sites if site not in left_out]
            for site in sites:
                _check_weights(site)
        _check_agreement(team, sites, keep, calibration is not None)

        with _without_autocast(sites), evaluating(model):
            if not sites or (keep == 1 and not given):
                outcome = Outcome(left_dense=dict.fromkeys(sites, "keep=1 asks for no saving"))
            elif calibration is None:
                outcome = fit_plainly(sites, keep, given, team)
            else:
                if not given:
                    budget.check_room(sites, keep)
                data = Calibration(model, sites, calibration, run, team)
                outcome = fit_calibrated(data, keep, given)
            report = _report(sites, outcome, skipped, team)
        surgery.swap({site.module: fit.layer(site) for site, fit in outcome.fits.items()})
        _hooks.layers_swapped()
    return report


def checked_keep(keep: object) -> float:
    share = _checks.real(keep, "keep", "0.25")
    if not 0 < share <= 1:
        raise ValueError(
            f"keep is the share of the weights that remains, such as 0.25: it must be above 0 and "
            f"at most 1, got {keep}"
        )
    return share


def _chosen_by(choice: Choice, sites: Sequence[Site], keep: float) -> dict[Site, Architecture]:
    if not callable(choice):
        raise TypeError(
            "architecture must be a function (name, module) that returns an Architecture or None, "
            "because layers differ in shape"
        )
    given = {}
    for site in sites:
        if (answer := choice(site.name, site.module)) is None:
            continue
        given[site] = chain = Architecture(answer)
        if chain.shape[0] < site.shape[0] or chain.shape[1] < site.shape[1]:
            raise ValueError(
                f"layer {site.name!r} has shape {site.shape} but its architecture has shape "
                f"{chain.shape}: it must be at least as large, and both are (out, in)"
            )
    budget.check_given(given, keep)
    return given


def _left_out(sites: Sequence[Site], given: dict[Site, Architecture] | None) -> dict[Site, str]:
    if given is not None:
        return {site: "architecture= returned None" for site in sites if site not in given}
    reason = "its patches overlap, and copying them would cost what the factors save"
    return {site: reason for site in sites if site.has_overlapping_patches}


def _check_weights(site: Site) -> None:
    if site.matrix.is_meta:
        raise ValueError(f"layer {site.name!r} is on the meta device: load its weights first")
    if not all(map(is_finite, site.module.parameters())):
        raise ValueError(
            f"layer {site.name!r} has NaN or infinite weights: mend them, or exclude the layer"
        )


def _check_agreement(team: Team, sites: Sequence[Site], keep: float, calibrated: bool) -> None:
    if team.size == 1:
        return
    layers = [(s.name, s.shape, complex(s.matrix[0].to("cpu", torch.cdouble).sum())) for s in sites]
    views = team.gather((keep, calibrated, layers))
    if any(view != views[0] for view in views):
        raise ValueError(
            "the ranks differ in their weights or their arguments to compress. Give all the same, "
            "or pass distributed=False"
        )


def _without_autocast(sites: Sequence[Site]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for kind in {site.matrix.device.type for site in sites}:
        if torch.amp.is_autocast_available(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def _layer_report(site: Site, fit: Fit) -> LayerReport:
    chain = fit.matrix.architecture
    if fit.figures is not None:
        error, lower = fit.figures
    else:
        error = distance(site.matrix, fit.matrix.to(site.matrix.dtype))[1]
        found = bounds(site.matrix, chain, rows=fit.matrix.rows, cols=fit.matrix.cols)
        lower = None if found is None else found.lower / found.norm if found.norm > 0 else 0.0
    return LayerReport(
        site.name, chain, site.size, chain.num_params, error, lower, fit.weighted_error
    )


def _report(sites: Sequence[Site], outcome: Outcome, skipped: dict[str, str], team: Team) -> Report:
    converted = [site for site in sites if site in outcome.fits]
    layers = team.map(lambda site: _layer_report(site, outcome.fits[site]), converted)
    reasons = outcome.left_dense | outcome.left_out
    dense = sum(site.size for site in outcome.left_dense)
    return Report(
        tuple(layers),
        skipped | {site.name: reasons[site] for site in sites if site in reasons},
        dense + sum(layer.params_before for layer in layers),
        dense + sum(layer.params_after for layer in layers),
        outcome.output_error,
    )
