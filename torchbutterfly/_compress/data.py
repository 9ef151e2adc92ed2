"""The calibration batches, and the model's real output on those that are set aside."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.tap import Tap
from torchbutterfly._compress.team import Team
from torchbutterfly._models.batches import Forward, map_tensors
from torchbutterfly._models.sites import Site

_SET_ASIDE_EVERY = 10


def _parted(batch: Any) -> list[Any]:
    """A lone batch as two, if its tensors agree on the number of samples; else as it is."""
    lengths = set()
    map_tensors(lambda x: lengths.add(len(x) if x.ndim > 1 else None), batch)
    lengths.discard(None)
    if len(lengths) != 1 or (count := lengths.pop() or 0) < 2:
        return [batch]
    cut = count - math.ceil(count / _SET_ASIDE_EVERY)

    def part(x: Tensor, samples: slice) -> Tensor:
        return x[samples] if x.shape[:1] == (count,) else x

    halves = slice(cut), slice(cut, None)
    return [map_tensors(functools.partial(part, samples=half), batch) for half in halves]


def _copy(batch: Any) -> Any:
    return map_tensors(lambda x: x.detach().clone(), batch)


class Calibration:
    def __init__(
        self,
        model: nn.Module,
        sites: Sequence[Site],
        batches: Iterable[Any],
        forward: Forward,
        team: Team,
    ) -> None:
        self.model, self.sites, self.team, self._forward = model, sites, team, forward
        self.device = sites[0].module.weight.device
        with team.together():
            # Copied, because a loader may fill the same tensor again.
            kept = [_copy(batch) for batch in batches]
            if not kept:
                raise ValueError(
                    "calibration holds no batches: pass some, or a generator that is not used up"
                )
            kept = self._two_of(kept[0]) if len(kept) == 1 else kept
            aside = range(len(kept) - 1, 0, -_SET_ASIDE_EVERY)
            self.batches = [batch for index, batch in enumerate(kept) if index not in aside]
            # With nothing to set aside, choices are checked on the batch that made them.
            self._checks = [kept[index] for index in aside] or kept
            self._outputs = [self.run(Tap(sites, {}), batch) for batch in self._checks]
            for output in self._outputs:
                check_finite(output)
        self.has_unseen = all(team.gather(len(aside) > 0))

    def _two_of(self, batch: Any) -> list[Any]:
        """Parts a batch only if the model then gives the same: its samples may be on any axis."""
        whole = self.run(Tap(self.sites, {}), batch)
        parts = _parted(batch)
        try:
            outputs = torch.cat([self.run(Tap(self.sites, {}), part) for part in parts])
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return [batch]
        is_same = outputs.shape == whole.shape and (outputs - whole).norm() <= 1e-2 * whole.norm()
        return parts if is_same else [batch]

    def run(self, tap: Tap, batch: Any) -> Tensor:
        fresh = _copy(batch)  # the model may write to its input
        return tap.run(lambda: self._forward(self.model, fresh))

    def output_error(self, layers: Mapping[Site, nn.Module]) -> float:
        """The relative change of the output when these layers stand in."""
        sums = torch.zeros(2, dtype=torch.double, device="cpu")
        with self.team.together():
            for batch, dense in zip(self._checks, self._outputs, strict=True):
                output = self.run(Tap(self.sites, layers), batch)
                pair = torch.stack([output.float() - dense.float(), dense.float()])
                sums += pair.cpu().double().square().reshape(2, -1).sum(1)
        change, size = sum(self.team.gather(sums), torch.zeros_like(sums)).tolist()
        error = math.sqrt(change / size) if size > 0 else math.sqrt(change)
        return error if math.isfinite(error) else math.inf


def check_finite(output: Tensor) -> None:
    if not output.isfinite().all():
        raise ValueError(
            "the model's output on a calibration batch is NaN or infinite: remove such batches, "
            "or compress the model in float32"
        )
