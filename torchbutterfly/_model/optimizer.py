"""Adam, at a rate that is relative to the size of each parameter's entries."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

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
        self._peaks = [
            rate * _scale(master)
            for master, rate in zip(self._masters, rates.values(), strict=True)
        ]
        self._moments = [(torch.zeros_like(x), torch.zeros_like(x)) for x in self._masters]
        self._counts = [torch.zeros((), dtype=torch.float, device="cpu") for _ in parameters]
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
        for index, master in enumerate(self._masters):
            if master.grad is not None:
                self._step_one(index, master, master.grad)
        self.taken += 1
        for values, master in zip(self._parameters, self._masters, strict=True):
            if master.dtype != values.dtype:
                values.detach().copy_(master)

    def _step_one(self, index: int, master: Tensor, gradient: Tensor) -> None:
        """By the function, because torch.optim's classes import the compiler when they are made."""
        mean, square = self._moments[index]
        adam(
            [master],
            [gradient],
            [mean],
            [square],
            [],
            [self._counts[index]],
            foreach=False,
            fused=master.is_cpu and not master.is_complex(),
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=self._share_of_peak() * self._peaks[index],
            weight_decay=0,
            eps=1e-8,
            maximize=False,
        )


class NotFinite(ValueError):
    pass


def _scale(values: Tensor) -> float:
    typical = float(values.norm()) / math.sqrt(max(values.numel(), 1))
    return max(typical, _SMALLEST_SCALE) if values.ndim < 2 or typical == 0 else typical
