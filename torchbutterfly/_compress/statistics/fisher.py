"""How much each of a layer's outputs, and each of its rows, matters to the model's output.

A random probe of the output is backpropagated. The gradients at a layer's output give the
covariance G that weighs its errors. For logits the probe has the curvature of the KL divergence.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.statistics.gradients import Backpropagation, LayerCall
from torchbutterfly._compress.statistics.moments import damped, mirrored
from torchbutterfly._compress.statistics.rows import RowChoice, choose_rows, templates_for
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

# A layer's statistics come from some of its rows, drawn by their weight. A regression on k rows for
# each input has 1/k more loss than on endless ones.
_ROWS_FOR_AN_INPUT = 64
_TOKEN_ROWS = (20_000, 72_000)  # the least and the most
_VALUES_IN_TOKEN_ROWS = 1 << 29  # so fewer, for a layer as wide as a vocabulary
# Dampings are shares of a typical variance. They stand for what the samples did not show.
# The gradients' grows from here, by their width over the number of rows that count.
_LEAST_DAMPING = 0.05
# Gradients of logits know only the classes that are likely now, and a large error wakes others.
_LEAST_DAMPING_OF_LOGITS = 0.35
_MOST_DAMPING = 0.8
# The inputs' is this share of the gradients'.
_INPUT_DAMPING_SHARE = 0.03
# Past this many outputs, only the diagonal of the gradients' covariance is kept. A layer with few
# inputs does not repay so large a matrix, so its limit is lower, down to the second.
_WIDEST_FULL_COVARIANCE, _ALWAYS_FULL, _OUTPUTS_FOR_AN_INPUT = 8192, 2048, 16
# With fewer rows than any of these, a layer's covariances would be mostly chance, as for an expert
# that is seldom chosen. The directions are counted on its first few rows.
_LEAST_ROWS, _INPUTS_FOR_A_ROW, _ROWS_FOR_A_DIRECTION, _FIRST_ROWS = 8, 16, 2, 64


@dataclass
class Fisher:
    """Of one layer."""

    gram: Offloaded  # G before it is damped, or its diagonal
    typical_input: Tensor  # near enough to the mean to measure from
    energy: float  # the sum of the squared gradients
    damping: float
    # Set where the statistics are not to be trusted. It stands for the inputs' covariance.
    fallback_variance: float | None
    # For each batch, and each call in it.
    rows: dict[int, list[RowChoice]]

    @property
    def output_cov(self) -> Tensor:
        return damped(self.gram.get(), self.damping) / (1 + self.damping)

    @property
    def input_damping(self) -> float:
        return _INPUT_DAMPING_SHARE * self.damping


def _spread(rows: Tensor) -> float:
    """About how many directions the rows vary in: tr(C)² / tr(C²), for their covariance C."""
    # Differences of separate pairs are independent and have no mean, so this is nearly unbiased.
    pairs = len(rows) // 2
    differences = rows[:pairs] - rows[pairs : 2 * pairs]
    products = differences @ differences.T
    size = float(products.diagonal().mean())
    overlap = float(products.fill_diagonal_(0).square().sum()) / max(pairs * (pairs - 1), 1)
    return size**2 / overlap if overlap > 0 else 0.0


class _Sums:
    """Of one layer, over the batches."""

    def __init__(self, layer: TargetLayer, is_diagonal: bool, offload: OffloadCache) -> None:
        (outputs, inputs), like = layer.shape, upcast(layer.matrix[:0])
        repaid = max(_OUTPUTS_FOR_AN_INPUT * inputs, _ALWAYS_FULL)
        is_diagonal |= outputs > min(repaid, _WIDEST_FULL_COVARIANCE)
        zeros = like.new_zeros((outputs,) if is_diagonal else (outputs, outputs))
        self._layer, self._offload = layer, offload
        self._gram, self._room = offload.put(zeros), zeros.numel()
        # A sum that is offloaded must be fetched and stored again to grow. So rows wait until they
        # are as large as the sum, and what is written grows with the rows and not with the batches.
        self._waiting: list[Offloaded] = []
        self._waiting_values = 0
        # Of the gradients' squared lengths, and of the drawn rows' fourth powers.
        self._energy, self._fourth_powers = like.new_zeros(()), like.new_zeros(())
        self._mean_inputs, self._count = like.new_zeros(inputs), 0
        self._first_rows = like.new_zeros(0, inputs)
        self.rows: dict[int, list[RowChoice]] = {}

    def add_gradients(
        self, call: LayerCall, gradients: Tensor, share: float, generator: torch.Generator
    ) -> RowChoice:
        """Draws that share of the layer's rows."""
        least, most = _TOKEN_ROWS
        total = min(max(_ROWS_FOR_AN_INPUT * self._layer.shape[1], least), most)
        quota = share * min(total, _VALUES_IN_TOKEN_ROWS // max(self._layer.shape))
        lengths, is_real = gradients.norm(dim=2), call.is_real
        choice, rows = choose_rows(gradients, lengths, is_real, quota, generator, self._offload)
        self._energy += lengths.square().sum()
        self._fourth_powers += rows.norm(dim=1).pow(4).sum()
        self._waiting_values += rows.numel()
        if self._gram.is_resident:
            self._summed(rows)
        elif self._waiting_values >= self._room:
            self._gram = self._offload.put(self._summed(rows))
        else:
            self._waiting.append(self._offload.put(rows))
        return choice

    def _summed(self, *more: Tensor) -> Tensor:
        """Only its lower triangle is right."""
        gram = self._gram.get()
        for rows in itertools.chain((part.get() for part in self._waiting), more):
            if gram.ndim == 1:
                gram += rows.square().sum(0)
            else:
                ops.add_gram(gram, rows)
        self._waiting, self._waiting_values = [], 0
        return gram

    def add_inputs(self, batch: int, call: LayerCall) -> None:
        assert call.choice is not None
        self.rows.setdefault(batch, []).append(call.choice)
        some = call.some_inputs
        self._count += int(call.is_real.sum())
        self._mean_inputs += some.sum(0) / max(len(some), 1)
        if (room := _FIRST_ROWS - len(self._first_rows)) > 0:
            spaced = some[:: max(1, len(some) // room)][:room]
            self._first_rows = torch.cat([self._first_rows, spaced])

    def finished(self, calibration: Calibration) -> Fisher:
        """Over all the processes."""
        gram, mean_input, inputs = self._summed(), self._mean_inputs, self._layer.shape[1]
        calibration.processes.add_up(gram, mean_input)
        calls, first = sum(map(len, self.rows.values())), self._first_rows.cpu().double()
        own = [float(self._energy), float(self._fourth_powers), calls, self._count]
        sums, firsts = zip(*calibration.processes.gather((own, first)), strict=True)
        energy, fourth_powers, calls, count = map(sum, zip(*sums, strict=True))
        trace = (gram if gram.ndim == 1 else gram.diagonal()).sum().clamp_min(1e-30)
        gram = (gram if gram.ndim == 1 else mirrored(gram)) / trace * energy
        if not (gram.isfinite().all() and mean_input.isfinite().all()):
            raise ValueError(
                f"the inputs or gradients of layer {self._layer.name!r} are NaN or infinite on the "
                "calibration batches: remove such batches, or compress the model in float32"
            )
        concentration = fourth_powers / float(trace) ** 2  # one over the number of rows that count
        unknowns = len(gram) if gram.ndim == 2 else 1  # for each output
        least = _LEAST_DAMPING_OF_LOGITS if calibration.task.has_logits else _LEAST_DAMPING
        damping = min(least + unknowns * concentration, _MOST_DAMPING)
        directions = min(max(map(_spread, firsts)), inputs)
        needed = max(_LEAST_ROWS, inputs / _INPUTS_FOR_A_ROW, _ROWS_FOR_A_DIRECTION * directions)
        variance = max(float(torch.cat(firsts).square().mean().nan_to_num()), 1e-12)
        fallback = variance if count < needed else None
        stored = self._offload.put(gram)
        return Fisher(stored, mean_input / calls, energy, damping, fallback, self.rows)


def measure_fisher(
    calibration: Calibration,
    layers: Sequence[TargetLayer],
    diagonal: Collection[TargetLayer],
    batches: Sequence[Any],
    least: int,
) -> dict[TargetLayer, Fisher]:
    """For the layers that the batches reach, in the order that they run.

    After the `least` first batches, it passes over those that can take another's choice of rows.
    """
    processes, model = calibration.processes, calibration.runner.model
    sums = {layer: _Sums(layer, layer in diagonal, calibration.offload) for layer in layers}
    share = 1 / sum(processes.gather(len(batches)))
    generator = torch.Generator().manual_seed(processes.rank)  # PyTorch's own is left alone
    order: dict[str, None] = {}
    templates: Collection[int] = ()

    def choose(call: LayerCall, gradients: Tensor) -> RowChoice:
        return sums[call.layer].add_gradients(call, gradients, share, generator)

    for index, batch in enumerate(tracked(batches, "measuring gradients", calibration.progress)):
        if index == least:
            templates = templates_for(model, batches, least, [x.rows for x in sums.values()])
        if index not in templates:
            calibration.offload.heap.tidy()
            for call in Backpropagation(calibration, layers, batch, choose).calls(generator):
                sums[call.layer].add_inputs(index, call)
                order[call.layer.name] = None
    by_name = {layer.name: layer for layer in layers}
    reached = map(by_name.__getitem__, dict.fromkeys(itertools.chain(*processes.gather(order))))
    return {layer: sums.pop(layer).finished(calibration) for layer in reached}
