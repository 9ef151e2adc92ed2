"""The settings of Adam that fine-tuning and distillation share."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim import Adam
from torch.optim.lr_scheduler import LambdaLR

_WARM_UP = 0.05
# A bias that is all zeros must still be able to move.
_SMALLEST_SCALE = 1e-2


def _scale(values: Tensor) -> float:
    typical = float(values.detach().norm()) / math.sqrt(max(values.numel(), 1))
    return max(typical, _SMALLEST_SCALE) if values.ndim < 2 or typical == 0 else typical


def scheduled_adam(rates: Mapping[Any, float], steps: int) -> tuple[Adam, LambdaLR]:
    """Rates are relative to the size of each tensor's entries. They warm up, and then decay."""
    groups = [{"params": [values], "lr": rate * _scale(values)} for values, rate in rates.items()]
    # Elsewhere PyTorch picks a fast way by itself.
    is_fused = all(values.is_cpu and not values.is_complex() for values in rates)
    adam, rise = (
        Adam(groups, betas=(0.9, 0.99), fused=is_fused or None),
        math.ceil(_WARM_UP * steps),
    )
    fall = max(steps - rise, 1)
    return adam, LambdaLR(adam, lambda step: min((step + 1) / rise, max(steps - step, 0) / fall))
