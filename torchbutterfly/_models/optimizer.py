"""Adam, at a rate that is relative to the size of each parameter's entries."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

_WARM_UP = 0.05
# A bias that is all zeros must still be able to move.
_SMALLEST_SCALE = 1e-2
_BETAS = (0.9, 0.99)


class Optimizer:
    """With a warm-up and a linear decay. Half precision is stepped in float32 copies."""

    def __init__(self, rates: Mapping[nn.Parameter, float], steps: int) -> None:
        self._parameters = parameters = list(rates)
        self._masters = [
            p.detach().to(torch.promote_types(p.dtype, torch.float32)) for p in parameters
        ]
        groups = [
            {"params": [master], "peak": rate * _scale(master)}
            for master, rate in zip(self._masters, rates.values(), strict=True)
        ]
        is_real = not any(master.is_complex() for master in self._masters)
        self._adam = torch.optim.Adam(groups, betas=_BETAS, fused=is_real or None)
        self._steps, self._rise = steps, math.ceil(_WARM_UP * steps)
        self.taken = 0

    def _share_of_peak(self) -> float:
        decay = max(self._steps - self.taken, 0) / max(self._steps - self._rise, 1)
        return min((self.taken + 1) / self._rise, decay)

    def step(self, loss: Tensor) -> None:
        if not loss.isfinite():
            raise NotFinite("the loss is NaN or infinite: check the batches, or pass a lower lr")
        if not loss.requires_grad:
            raise ValueError("the student's output has no gradient: take no_grad out of forward")
        for values in self._parameters:
            values.grad = None
        loss.backward(inputs=self._parameters)
        for values, master in zip(self._parameters, self._masters, strict=True):
            master.grad = None if values.grad is None else values.grad.to_dense().to(master.dtype)
        gradients = [master.grad for master in self._masters if master.grad is not None]
        if not nn.utils.get_total_norm(gradients, foreach=False).isfinite():
            raise NotFinite("a gradient is NaN or infinite: distil the model in float32")
        for group in self._adam.param_groups:
            group["lr"] = self._share_of_peak() * group["peak"]
        self._adam.step()
        self.taken += 1
        for values, master in zip(self._parameters, self._masters, strict=True):
            if master.dtype != values.dtype:
                values.detach().copy_(master)


class NotFinite(ValueError):
    pass


def _scale(values: Tensor) -> float:
    typical = float(values.norm()) / math.sqrt(max(values.numel(), 1))
    return max(typical, _SMALLEST_SCALE) if values.ndim < 2 or typical == 0 else typical
