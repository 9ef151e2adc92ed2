"""What the dense model's layers see, and how much each of their outputs matters.

A random projection of the model's output is backpropagated. The gradients at a layer's output give
the covariance G that weighs its errors, and their size at each row gives that row's weight.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchbutterfly._compress.data import Calibration, check_finite
from torchbutterfly._compress.moments import Moments, add_gram, mirrored, widened
from torchbutterfly._compress.tap import Tap
from torchbutterfly._models.sites import Site


@dataclass
class Sight:
    """One layer's statistics."""

    inputs: Moments
    gradients: Tensor
    # For each batch and each call in it, the weight of each row.
    row_weights: list[list[Tensor]] = field(default_factory=list)


@dataclass
class _Call:
    input: Tensor
    energy: Tensor  # the squared gradient of each row
    output_size: Tensor  # the mean squared output


class _Watcher(Tap):
    def __init__(self, data: Calibration, sights: dict[Site, Sight]) -> None:
        super().__init__(data.sites, {})
        self._sights = sights
        self.reached: dict[str, None] = {}
        self.calls: dict[Site, list[_Call]] = defaultdict(list)
        # Gradients are asked for this alone, so that frozen models work and no .grad changes.
        self.anchor = torch.zeros((), device=data.device, requires_grad=True)

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        output = super().on_site(site, input)
        self.reached[site.name] = None
        if site not in self._sights:
            return output
        rows = site.input_rows(input.detach()).clone()
        call = _Call(
            rows, self._sights[site].gradients.new_zeros(len(rows)), widened(output).square().mean()
        )
        self.calls[site].append(call)
        output = output + self.anchor.to(output.device)
        if output.requires_grad:
            output.register_hook(functools.partial(self._on_gradient, site, call))
        return output

    def _on_gradient(self, site: Site, call: _Call, gradient: Tensor) -> None:
        rows = widened(site.output_rows(gradient))
        energy = rows.square().sum(1)
        call.energy += energy
        add_gram(self._sights[site].gradients, rows[energy > 0])


def _backpropagate(output: Tensor, anchor: Tensor, generator: torch.Generator) -> bool:
    """Returns False if the model lets no gradient through."""
    if not output.requires_grad:
        return False
    probe = torch.randn(output.shape, generator=generator, device="cpu").to(output)
    torch.autograd.grad(output, anchor, probe, allow_unused=True)
    return True


def survey(data: Calibration, sites: Sequence[Site]) -> tuple[dict[Site, Sight], list[Site]]:
    """Measures these layers. Also returns all that the batches reach, in the order they run."""
    sights = {}
    for site in sites:
        inputs = Moments(site.matrix)
        sights[site] = Sight(inputs, inputs.weight.new_zeros(site.shape[0], site.shape[0]))
    generator = torch.Generator().manual_seed(data.team.rank)  # PyTorch's own is left alone
    can_save = not any(values.is_inference() for values in data.model.parameters())
    order: dict[str, None] = {}
    with data.team.together():
        for batch in data.team.tracked(data.batches, "measuring"):
            watcher = _Watcher(data, sights)
            with torch.set_grad_enabled(can_save):
                output = data.run(watcher, batch)
            check_finite(output)
            has_gradients = _backpropagate(output, watcher.anchor, generator)
            order |= watcher.reached
            for site, sight in sights.items():
                sight.row_weights.append([])
                for call in watcher.calls.pop(site, []):
                    if not has_gradients:  # all rows count alike, and all layers' relative errors
                        call.energy.fill_(1)
                        size = call.output_size.nan_to_num().clamp_min(1e-12) * site.shape[0]
                        sight.gradients.diagonal().add_(len(call.energy) / size)
                    # The root, because the square would let a few rows outweigh all the others.
                    sight.row_weights[-1].append(call.energy.sqrt())
                    sight.inputs.add(sight.row_weights[-1][-1], call.input)
    for site, sight in sights.items():
        data.team.add_up(sight.gradients, *sight.inputs.sums)
        sight.gradients = mirrored(sight.gradients)
        if not all(sums.isfinite().all() for sums in (sight.gradients, *sight.inputs.sums)):
            raise ValueError(
                f"the inputs or gradients of layer {site.name!r} are NaN or infinite on the "
                "calibration batches: remove such batches, or compress the model in float32"
            )
    by_name = {site.name: site for site in data.sites}
    reached = (by_name[name] for names in data.team.gather(order) for name in names)
    return sights, list(dict.fromkeys(reached))
