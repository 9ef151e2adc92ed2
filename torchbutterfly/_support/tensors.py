"""What every part asks of a tensor."""

import torch
from torch import Tensor


def precise(values: Tensor) -> Tensor:
    """In at least float32."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def upcast(values: Tensor) -> Tensor:
    """Detached too."""
    return precise(values.detach())


def is_finite(values: Tensor) -> bool:
    """A finite sum settles it in one pass."""
    return bool(values.sum().isfinite() or values.isfinite().all())
