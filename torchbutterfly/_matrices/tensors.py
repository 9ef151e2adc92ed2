"""What every part asks of a tensor, and precision for work that chooses its own."""

import math
from collections.abc import Iterable
from contextlib import ExitStack

import torch
from torch import Tensor


def autocast_off(devices: Iterable[torch.device]) -> ExitStack:
    stack = ExitStack()
    for kind in {device.type for device in devices} - {"meta"}:
        # A backend with no mixed precision refuses even to have it switched off. The compiler of
        # PyTorch 2.11 cannot trace that question, and only compiles for backends that have it.
        is_known = torch.compiler.is_dynamo_compiling() or torch.amp.is_autocast_available(kind)
        if is_known and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def precise(values: Tensor) -> Tensor:
    """In at least float32."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def upcast(values: Tensor) -> Tensor:
    """Detached too."""
    return precise(values.detach())


def is_finite(values: Tensor) -> bool:
    """A finite sum settles it in one pass."""
    return bool(values.sum().isfinite() or values.isfinite().all())


def relative_error(found: Tensor, true: Tensor) -> float:
    """Infinite values, which mark unused outputs, must be the same in both."""
    if found.shape != true.shape:
        return math.inf
    found, true = upcast(found), upcast(true)
    error = (found - true).masked_fill(found == true, 0).norm()
    size = true.nan_to_num(0, 0, 0).norm().clamp_min(1e-30)
    return float((error / size).nan_to_num(math.inf, math.inf))
