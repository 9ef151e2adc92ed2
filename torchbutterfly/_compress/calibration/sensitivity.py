"""How much each of a layer's outputs, and each of its rows, matters to the model's output.

A random probe of the output is backpropagated. The gradients at a layer's output give the
covariance G that weighs its errors. For logits the probe has the curvature of the KL divergence.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly import _ops
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.calibration.covariances import damped, mirrored
from torchbutterfly._compress.calibration.dataset import check_finite
from torchbutterfly._compress.calibration.rows import RowChoice, choose_rows
from torchbutterfly._compress.calibration.scarcity import RowCount
from torchbutterfly._compress.calibration.tracking import Tracker, tracking
from torchbutterfly._compress.interception import Interceptor, Subject
from torchbutterfly._compress.processes import Processes
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._evaluate.outputs import by_sample, real_rows
from torchbutterfly._models.feeding import padding_mask
from torchbutterfly._models.modes import without_checkpointing
from torchbutterfly._models.shelf import Shelf, Shelved
from torchbutterfly._models.sites import Site

_TYPICAL_ROWS = 128


@dataclass
class Sensitivity:
    """Of one layer."""

    gram: Shelved  # of the gradients, or its diagonal; at last G itself
    typical_input: Tensor  # near enough to the mean to measure from
    energy: float = 0.0  # the sum of the squared gradients
    # The sum of the rows' squared shares in the Gram matrix: one over the number that count.
    concentration: float = 0.0
    damping: float = 0.0
    # Set where the statistics are not to be trusted. It stands for the inputs' covariance.
    blind_variance: float | None = None
    # For each batch, and each call in it.
    rows: dict[int, list[RowChoice]] = field(default_factory=lambda: defaultdict(list))

    @property
    def output_cov(self) -> Tensor:
        return damped(self.gram.get(), self.damping) / (1 + self.damping)

    @property
    def input_damping(self) -> float:
        return settings.INPUT_DAMPING_SHARE * self.damping


@dataclass
class _Call:
    site: Site
    layout: tuple[int, int]  # samples, and rows in each
    mean_input: Tensor
    output_size: Tensor  # the mean square
    rows: RowChoice | None = None


class _Backpropagation(Interceptor):
    """Of one batch."""

    def __init__(self, model: nn.Module, meter: _Meter, mask: Tensor | None) -> None:
        super().__init__(meter.found)
        self._meter, self._mask, self._tracker = meter, mask, Tracker(model)
        self.calls: list[_Call] = []
        # Gradients are asked for this alone, so that no parameter's .grad changes.
        self.anchor = torch.zeros((), device="cpu", requires_grad=True)

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._tracker.call(func, args, kwargs)

    @tracking()
    def on_site(self, site: Site, input: Tensor) -> Tensor:
        output = super().on_site(site, input)
        count = output.numel() // site.shape[0]
        if count == 0:
            return output
        has_tokens = input.ndim > (3 if isinstance(site.module, nn.Conv2d) else 2)
        samples = len(input) if has_tokens else count
        layout = samples, count // samples
        is_real = self._real_rows(layout, output.device).flatten()
        step = max(1, count // _TYPICAL_ROWS) | 1  # odd, so that it meets every position
        some = widened(site.input_rows(input.detach())[::step][is_real[::step]])
        self._meter.counts[site].add(int(is_real.sum()), some)
        mean = some.sum(0) / max(len(some), 1)
        size = widened(output[:1]).square().mean()
        self.calls.append(call := _Call(site, layout, mean, size))
        if not output.requires_grad:
            output = output + self.anchor.to(output.device)
        if output.requires_grad:
            # A write to a view would drop its hook. A linear layer's is a view of its rows.
            watched = output if output._base is None else output._base
            if watched.shape not in (output.shape, (count, site.shape[0])):
                watched = output = output.clone()
            watched.register_hook(functools.partial(self.on_gradient, call))
        return output

    def on_gradient(self, call: _Call, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.count(call, widened(call.site.output_rows(gradient)).reshape(*call.layout, -1))

    def count(self, call: _Call, gradients: Tensor) -> None:
        is_real = self._real_rows(call.layout, gradients.device)
        call.rows = self._meter.add(call.site, gradients, is_real)

    def _real_rows(self, layout: tuple[int, int], device: torch.device) -> Tensor:
        if self._mask is None or self._mask.shape != layout:
            return torch.ones(layout, dtype=torch.bool, device=device)
        return self._mask.to(device) != 0


class _Meter:
    def __init__(
        self,
        sites: Sequence[Site],
        diagonal: Collection[Site],
        batches: int,
        seed: int,
        shelf: Shelf,
    ) -> None:
        self._batches, self._shelf = batches, shelf
        self.generator = torch.Generator().manual_seed(seed)  # PyTorch's own is left alone
        self.found = {}
        self.counts = {site: RowCount() for site in sites}
        for site in sites:
            size = site.shape[0]
            is_diagonal = site in diagonal or size > settings.WIDEST_FULL_COVARIANCE
            zeros = widened(site.matrix[:0]).new_zeros((size,) if is_diagonal else (size, size))
            self.found[site] = Sensitivity(shelf.put(zeros), zeros.new_zeros(site.shape[1]))

    def add(self, site: Site, gradients: Tensor, is_real: Tensor) -> RowChoice:
        least, most = settings.TOKEN_ROWS
        total = min(max(settings.ROWS_FOR_AN_INPUT * site.shape[1], least), most)
        total = min(total, settings.VALUES_IN_TOKEN_ROWS // max(site.shape))
        lengths, quota = gradients.norm(dim=2), total / self._batches
        choice, rows = choose_rows(gradients, lengths, is_real, quota, self.generator, self._shelf)
        found = self.found[site]
        gram = found.gram.get()
        del found.gram  # frees its place
        if gram.ndim == 1:
            gram += rows.square().sum(0)
        else:
            _ops.add_gram(gram, rows)
        found.gram = self._shelf.put(gram)
        found.concentration += float(rows.norm(dim=1).pow(4).sum())
        found.energy += float(lengths.cpu().double().square().sum())
        return choice


def _probed(output: Tensor, is_logits: bool, generator: torch.Generator) -> Tensor:
    """A random vector whose covariance is the curvature of the loss, for each row of the output."""
    signs = torch.randint(2, output.shape, generator=generator, dtype=torch.int8, device="cpu")
    probe = signs.to(widened(output[:0])).mul_(2).sub_(1)
    if is_logits:
        chances = widened(output).softmax(-1)
        probe *= chances.sqrt()
        probe -= chances.mul_(probe.sum(-1, keepdim=True))
    return probe


@contextmanager
def _sparing_memory(model: nn.Module, shelf: Shelf) -> Iterator[None]:
    """Autograd keeps nothing for the parameters' sake, and shelves what it does keep."""
    weights = {
        values.untyped_storage().data_ptr()
        for values in model.parameters()
        if type(values) is nn.Parameter
    }

    def pack(tensor: Tensor) -> Tensor | Shelved:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if not is_plain or tensor.untyped_storage().data_ptr() in weights:
            return tensor.detach()
        return shelf.put(tensor)

    def unpack(packed: Tensor | Shelved) -> Tensor:
        return packed.get() if isinstance(packed, Shelved) else packed

    with ExitStack() as undo:
        for values in model.parameters():
            if values.requires_grad:
                undo.callback(values.requires_grad_, True)
                values.requires_grad_(False)
        undo.enter_context(torch.autograd.graph.saved_tensors_hooks(pack, unpack))
        undo.enter_context(torch.enable_grad())
        undo.enter_context(without_checkpointing())
        yield


def _measure_batch(
    subject: Subject, meter: _Meter, batch: Any, is_logits: bool, shelf: Shelf
) -> list[_Call]:
    model = subject.model
    run = _Backpropagation(model, meter, padding_mask(model, batch))
    can_save = not any(values.is_inference() for values in model.parameters())
    with _sparing_memory(model, shelf) if can_save else ExitStack():
        output = by_sample(run.run(subject, batch), is_logits)
    check_finite(output.detach())
    if output.requires_grad:
        probe = _probed(output, is_logits, meter.generator)
        probe *= real_rows(output, model, batch)[..., None]
        torch.autograd.grad(output, run.anchor, probe.to(output), allow_unused=True)
    for call in run.calls:
        if call.rows is not None:
            continue
        # With no gradient at all, every layer's relative error counts alike.
        width = call.site.shape[0]
        noise = torch.randn(*call.layout, width, generator=meter.generator, device="cpu").sign()
        scale = (call.output_size.nan_to_num().clamp_min(1e-12) * width).rsqrt()
        run.count(call, noise.to(scale) * scale * (not output.requires_grad))
    return run.calls


def _damping(gram: Tensor, concentration: float, is_logits: bool) -> float:
    least = settings.LEAST_OUTPUT_DAMPING_OF_LOGITS if is_logits else settings.LEAST_OUTPUT_DAMPING
    unknowns = len(gram) if gram.ndim == 2 else 1  # for each output
    return min(least + unknowns * concentration, settings.MOST_OUTPUT_DAMPING)


def measure_sensitivity(
    subject: Subject,
    sites: Sequence[Site],
    diagonal: Collection[Site],
    batches: Sequence[Any],
    is_logits: bool,
    processes: Processes,
    shelf: Shelf,
) -> dict[Site, Sensitivity]:
    """For the layers that the batches reach, in the order that they run."""
    meter = _Meter(sites, diagonal, sum(processes.gather(len(batches))), processes.rank, shelf)
    order: dict[str, None] = {}
    with processes.together():
        for index, batch in enumerate(processes.tracked(batches, "measuring gradients")):
            shelf.heap.tidy()
            for call in _measure_batch(subject, meter, batch, is_logits, shelf):
                order[call.site.name] = None
                assert call.rows is not None
                meter.found[call.site].rows[index].append(call.rows)
                meter.found[call.site].typical_input += call.mean_input
    by_name = {site.name: site for site in sites}
    reached = dict.fromkeys(by_name[name] for names in processes.gather(order) for name in names)
    for site in reached:
        found = meter.found[site]
        found.energy, gram = sum(processes.gather(found.energy)), found.gram.get()
        processes.add_up(gram, found.typical_input)
        found.typical_input /= sum(processes.gather(sum(map(len, found.rows.values()))))
        trace = (gram if gram.ndim == 1 else gram.diagonal()).sum().clamp_min(1e-30)
        concentration = sum(processes.gather(found.concentration)) / float(trace) ** 2
        found.damping = _damping(gram, concentration, is_logits)
        gram = (gram if gram.ndim == 1 else mirrored(gram)) / trace * found.energy
        if not (gram.isfinite().all() and found.typical_input.isfinite().all()):
            raise ValueError(
                f"the inputs or gradients of layer {site.name!r} are NaN or infinite on the "
                "calibration batches: remove such batches, or compress the model in float32"
            )
        found.gram, count = shelf.put(gram), meter.counts[site]
        if site.shape[1] > settings.WIDEST_INPUT or count.is_too_few(site.shape[1], processes):
            found.blind_variance = max(count.mean_square(processes), 1e-12)
    return {site: meter.found[site] for site in reached}
