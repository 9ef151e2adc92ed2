"""For work that chooses its own precision."""

from collections.abc import Iterable
from contextlib import ExitStack

import torch


def autocast_off(devices: Iterable[torch.device]) -> ExitStack:
    stack = ExitStack()
    for kind in {device.type for device in devices} - {"meta"}:
        # A backend with no mixed precision refuses even to have it switched off.
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack
