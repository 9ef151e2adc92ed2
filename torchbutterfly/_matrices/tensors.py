"""What every part asks of a tensor.

For work that chooses its own precision.
"""

from collections.abc import Iterable
from contextlib import ExitStack

import torch
from torch import Tensor


def autocast_off(devices: Iterable[torch.device]) -> ExitStack:
    stack = ExitStack()
    for kind in {device.type for device in devices} - {"meta"}:
        # A backend with no mixed precision refuses even to have it switched off.
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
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
