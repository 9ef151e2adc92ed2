"""How much each of a layer's outputs, and each of its rows, matters to the model's output.

A random probe of the output is backpropagated. The gradients at a layer's output give the
covariance G that weighs its errors. For logits the probe has the curvature of the KL divergence.

Keeps autograd on in a model that switches it off, for how its output depends on its layers.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.data import check_finite
from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.statistics.moments import damped, mirrored
from torchbutterfly._compress.statistics.rows import RowChoice, RowCount, choose_rows, lenders
from torchbutterfly._layers.read_only import is_in_place, name_of
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.modes import WithoutCheckpointing
from torchbutterfly._model.padding import padding_mask
from torchbutterfly._model.target_layers import TargetLayer

_DETACHING = ("detach", "data")


def _is_switched_off() -> bool:
    """Inside a custom autograd.Function it is off too, and rightly, but so is forward mode."""
    is_by_choice = torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()
    return is_by_choice and not torch.is_grad_enabled()


@contextmanager
def tracking() -> Iterator[None]:
    if not _is_switched_off():
        yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Tracker:
    def __init__(self, model: nn.Module) -> None:
        self._state = {id(values) for values in (*model.parameters(), *model.buffers())}

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, first = name_of(func), args[0] if args else None
        is_tracked = isinstance(first, Tensor) and first.requires_grad
        if name in _DETACHING and is_tracked and not is_in_place(func, kwargs):
            with tracking():
                return args[0].view_as(first)
        if name in ("numpy", "__array__") and is_tracked:
            return func(args[0].detach(), *args[1:], **kwargs)
        is_state = is_in_place(func, kwargs) and id(first) in self._state
        if not _is_switched_off() or is_state or name == "_set_grad_enabled":
            return func(*args, **kwargs)
        try:
            with tracking():
                return func(*args, **kwargs)
        except RuntimeError:  # what has no gradient, such as a call with out=
            return func(*args, **kwargs)


_TYPICAL_ROWS = 128
# A layer's statistics come from some of its rows, drawn by their weight. A regression on k rows for
# each input has 1/k more loss than on endless ones.
_ROWS_FOR_AN_INPUT = 64
_TOKEN_ROWS = (20_000, 72_000)  # the least and the most
_VALUES_IN_TOKEN_ROWS = 1 << 29  # so fewer, for a layer as wide as a vocabulary
# Dampings are shares of a typical variance. They stand for what the samples did not show.
# The gradients' grows from here, by their width over the number of rows that count.
_LEAST_OUTPUT_DAMPING = 0.05
# Gradients of logits know only the classes that are likely now, and a large error wakes others.
_LEAST_OUTPUT_DAMPING_OF_LOGITS = 0.35
_MOST_OUTPUT_DAMPING = 0.8
# The inputs' is this share of the gradients'.
_INPUT_DAMPING_SHARE = 0.03
# Past this many outputs, only the diagonal of the gradients' covariance is kept. A layer with few
# inputs does not repay so large a matrix, so its limit is lower, down to the second.
_WIDEST_FULL_COVARIANCE, _ALWAYS_FULL, _OUTPUTS_FOR_AN_INPUT = 8192, 2048, 16


@dataclass
class Fisher:
    """Of one layer."""

    gram: Offloaded  # of the gradients, or its diagonal; at last G itself
    typical_input: Tensor  # near enough to the mean to measure from
    energy: float = 0.0  # the sum of the squared gradients
    damping: float = 0.0
    # Set where the statistics are not to be trusted. It stands for the inputs' covariance.
    fallback_variance: float | None = None
    # For each batch, and each call in it.
    rows: dict[int, list[RowChoice]] = field(default_factory=dict)

    @property
    def output_cov(self) -> Tensor:
        return damped(self.gram.get(), self.damping) / (1 + self.damping)

    @property
    def input_damping(self) -> float:
        return _INPUT_DAMPING_SHARE * self.damping


@dataclass
class _Call:
    layer: TargetLayer
    layout: tuple[int, int]  # samples, and rows in each
    mean_input: Tensor
    output_size: Tensor  # the mean square
    rows: RowChoice | None = None


class _Backpropagation(Interceptor):
    """Of one batch."""

    def __init__(self, runner: Runner, meter: _Meter, batch: Any) -> None:
        super().__init__(meter.counts)
        self._meter, self._tracker = meter, Tracker(runner.model)
        mask = padding_mask(runner.model, batch)
        self._real_tokens = functools.cache(functools.partial(runner.forward.real_tokens, mask))
        self.calls: list[_Call] = []
        # Gradients are asked for this alone, so that no parameter's .grad changes.
        self.anchor = torch.zeros((), device="cpu", requires_grad=True)

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._tracker.call(func, args, kwargs)

    @tracking()
    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        output = super().on_layer(layer, input)
        count = output.numel() // layer.shape[0]
        if count == 0:
            return output
        has_tokens = input.ndim > (3 if isinstance(layer.module, nn.Conv2d) else 2)
        samples = len(input) if has_tokens else count
        layout = samples, count // samples
        is_real = self._real_rows(layout, output.device).flatten()
        step = max(1, count // _TYPICAL_ROWS) | 1  # odd, so that it meets every position
        some = upcast(layer.input_rows(input.detach())[::step][is_real[::step]])
        self._meter.counts[layer].add(int(is_real.sum()), some)
        mean = some.sum(0) / max(len(some), 1)
        size = upcast(output[:1]).square().mean()
        self.calls.append(call := _Call(layer, layout, mean, size))
        if not output.requires_grad:
            output = output + self.anchor.to(output.device)
        if output.requires_grad:
            # A write to a view would drop its hook. A linear layer's is a view of its rows.
            watched = output if output._base is None else output._base
            if watched.shape not in (output.shape, (count, layer.shape[0])):
                watched = output = output.clone()
            watched.register_hook(functools.partial(self.on_gradient, call))
        return output

    def on_gradient(self, call: _Call, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.count(call, upcast(call.layer.output_rows(gradient)).reshape(*call.layout, -1))

    def count(self, call: _Call, gradients: Tensor) -> None:
        is_real = self._real_rows(call.layout, gradients.device)
        call.rows = self._meter.add(call.layer, gradients, is_real)

    def _real_rows(self, layout: tuple[int, int], device: torch.device) -> Tensor:
        if (is_real := self._real_tokens(layout)) is None:
            return torch.ones(layout, dtype=torch.bool, device=device)
        return is_real.to(device)


class _GramSum:
    """Of rows that come a few at a time. A vector stands for a diagonal.

    A sum that is offloaded must be fetched and stored again to grow. So rows wait until they are as
    large as the sum, and what is written grows with the rows, and not with the batches.
    """

    def __init__(self, zeros: Tensor, offload: OffloadCache) -> None:
        self._offload, self._sum, self._room = offload, offload.put(zeros), zeros.numel()
        self._waiting: list[Offloaded] = []
        self._waiting_values = 0
        # The sum of the rows' fourth powers. Over the squared trace, it is one over the number of
        # rows that count.
        self.concentration = 0.0

    def add(self, rows: Tensor) -> None:
        self.concentration += float(rows.norm(dim=1).pow(4).sum())
        self._waiting_values += rows.numel()
        if self._sum.is_resident or self._waiting_values >= self._room:
            self.total(rows)
        else:
            self._waiting.append(self._offload.put(rows))

    def total(self, *more: Tensor) -> Tensor:
        """Only its lower triangle is right."""
        gram = self._sum.get()
        for rows in itertools.chain((part.get() for part in self._waiting), more):
            if gram.ndim == 1:
                gram += rows.square().sum(0)
            else:
                ops.add_gram(gram, rows)
        self._waiting, self._waiting_values = [], 0
        if more and not self._sum.is_resident:
            self._sum = self._offload.put(gram)
        return gram


class _Meter:
    def __init__(
        self,
        calibration: Calibration,
        layers: Sequence[TargetLayer],
        diagonal: Collection[TargetLayer],
        share: float,
    ) -> None:
        """Each batch gives that share of a layer's usual number of rows."""
        self._share, self._offload = share, calibration.offload
        # PyTorch's own is left alone.
        self.generator = torch.Generator().manual_seed(calibration.processes.rank)
        self.counts = {layer: RowCount() for layer in layers}
        self.energies = dict.fromkeys(layers, 0.0)
        self.grams = {}
        for layer in layers:
            size = layer.shape[0]
            repaid = max(_OUTPUTS_FOR_AN_INPUT * layer.shape[1], _ALWAYS_FULL)
            is_diagonal = layer in diagonal or size > min(repaid, _WIDEST_FULL_COVARIANCE)
            zeros = upcast(layer.matrix[:0]).new_zeros((size,) if is_diagonal else (size, size))
            self.grams[layer] = _GramSum(zeros, self._offload)

    def add(self, layer: TargetLayer, gradients: Tensor, is_real: Tensor) -> RowChoice:
        least, most = _TOKEN_ROWS
        total = min(max(_ROWS_FOR_AN_INPUT * layer.shape[1], least), most)
        total = min(total, _VALUES_IN_TOKEN_ROWS // max(layer.shape))
        lengths, quota = gradients.norm(dim=2), total * self._share
        choice, rows = choose_rows(
            gradients, lengths, is_real, quota, self.generator, self._offload
        )
        self.grams[layer].add(rows)
        self.energies[layer] += float(lengths.cpu().double().square().sum())
        return choice


@contextmanager
def _sparing_memory(model: nn.Module, offload: OffloadCache) -> Iterator[None]:
    """Autograd keeps nothing for the parameters' sake, and offloads what it does keep."""
    weights = {
        values.untyped_storage().data_ptr()
        for values in model.parameters()
        if type(values) is nn.Parameter
    }

    def pack(tensor: Tensor) -> Tensor | Offloaded:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if not is_plain or tensor.untyped_storage().data_ptr() in weights:
            return tensor.detach()
        return offload.put(tensor)

    def unpack(packed: Tensor | Offloaded) -> Tensor:
        return packed.get() if isinstance(packed, Offloaded) else packed

    with ExitStack() as undo:
        for values in model.parameters():
            if values.requires_grad:
                undo.callback(values.requires_grad_, True)
                values.requires_grad_(False)
        undo.enter_context(torch.autograd.graph.saved_tensors_hooks(pack, unpack))
        undo.enter_context(torch.enable_grad())
        yield


def _measure_batch(calibration: Calibration, meter: _Meter, batch: Any) -> list[_Call]:
    runner, model, task = calibration.runner, calibration.runner.model, calibration.task
    run = _Backpropagation(runner, meter, batch)
    can_save = not any(values.is_inference() for values in model.parameters())
    try:
        with _sparing_memory(model, calibration.offload) if can_save else ExitStack():
            with WithoutCheckpointing() as checkpoints, run.attached():
                output = runner.marked(batch)
            output = task.rows(checkpoints.tracked(output))
        check_finite(output)
        if output.requires_grad:
            probe = task.probe(output, meter.generator)
            torch.autograd.grad(output, run.anchor, probe.to(output), allow_unused=True)
    except NotImplementedError as error:
        raise NotImplementedError(
            "calibration takes gradients through the model, and one of its operations has none "
            "here: use another, such as a plain attn_implementation, or pass calibration=None"
        ) from error
    for call in run.calls:
        if call.rows is not None:
            continue
        # With no gradient at all, every layer's relative error counts alike.
        width = call.layer.shape[0]
        noise = torch.randn(*call.layout, width, generator=meter.generator, device="cpu").sign()
        scale = (call.output_size.nan_to_num().clamp_min(1e-12) * width).rsqrt()
        run.count(call, noise.to(scale) * scale * (not output.requires_grad))
    return run.calls


def _damping(gram: Tensor, concentration: float, is_logits: bool) -> float:
    least = _LEAST_OUTPUT_DAMPING_OF_LOGITS if is_logits else _LEAST_OUTPUT_DAMPING
    unknowns = len(gram) if gram.ndim == 2 else 1  # for each output
    return min(least + unknowns * concentration, _MOST_OUTPUT_DAMPING)


def _finished(
    calibration: Calibration, meter: _Meter, layer: TargetLayer, mean_input: Tensor, calls: int
) -> Fisher:
    """Over all the processes. `mean_input` is still a sum over that many calls."""
    processes, sums = calibration.processes, meter.grams.pop(layer)
    energy, gram = sum(processes.gather(meter.energies[layer])), sums.total()
    processes.add_up(gram, mean_input)
    mean_input /= sum(processes.gather(calls))
    trace = (gram if gram.ndim == 1 else gram.diagonal()).sum().clamp_min(1e-30)
    concentration = sum(processes.gather(sums.concentration)) / float(trace) ** 2
    damping = _damping(gram, concentration, calibration.task.has_logits)
    gram = (gram if gram.ndim == 1 else mirrored(gram)) / trace * energy
    if not (gram.isfinite().all() and mean_input.isfinite().all()):
        raise ValueError(
            f"the inputs or gradients of layer {layer.name!r} are NaN or infinite on the "
            "calibration batches: remove such batches, or compress the model in float32"
        )
    found, count = (
        Fisher(calibration.offload.put(gram), mean_input, energy, damping),
        meter.counts[layer],
    )
    if count.is_too_few(layer.shape[1], processes):
        found.fallback_variance = max(count.mean_square(processes), 1e-12)
    return found


def measure_fisher(
    calibration: Calibration,
    layers: Sequence[TargetLayer],
    diagonal: Collection[TargetLayer],
    batches: Sequence[Any],
    least: int,
    multiple: float,
) -> dict[TargetLayer, Fisher]:
    """For the layers that the batches reach, in the order that they run.

    After the `least` first batches, it passes over those that can borrow their rows. It draws
    that `multiple` of the usual number of rows.
    """
    runner, processes, offload = calibration.runner, calibration.processes, calibration.offload
    meter = _Meter(calibration, layers, diagonal, multiple / sum(processes.gather(len(batches))))
    means = {layer: upcast(layer.matrix[:0]).new_zeros(layer.shape[1]) for layer in layers}
    rows: dict[TargetLayer, dict[int, list[RowChoice]]] = {}

    def measure(index: int) -> None:
        offload.heap.tidy()
        for call in _measure_batch(calibration, meter, batches[index]):
            assert call.rows is not None
            rows.setdefault(call.layer, {}).setdefault(index, []).append(call.rows)
            means[call.layer] += call.mean_input

    with processes.together():
        first, later = range(len(batches))[:least], range(len(batches))[least:]
        expected = len(batches) - len(lenders(runner.model, batches, first, []))
        with calibration.progress.part(len(first) / expected):
            for index in calibration.progress.each(first):
                measure(index)
        borrowers = lenders(runner.model, batches, first, rows.values())
        for index in calibration.progress.each([i for i in later if i not in borrowers]):
            measure(index)
    by_name, reached = {layer.name: layer for layer in layers}, {}
    for name in dict.fromkeys(itertools.chain(*processes.gather([layer.name for layer in rows]))):
        own = rows.get(layer := by_name[name], {})
        reached[layer] = _finished(
            calibration, meter, layer, means[layer], sum(map(len, own.values()))
        )
        reached[layer].rows = own
    return reached
