"""Picks a setting where each try is costly."""

from collections.abc import Callable, Sequence


def descend(loss: Callable[[float], float], steps: Sequence[float], first: float) -> float:
    """Walks downhill from one of the steps. `loss` should be cached."""
    place = start = steps.index(first)
    for direction in (1, -1):
        while 0 <= (near := place + direction) < len(steps):
            if not loss(steps[near]) < loss(steps[place]):
                break
            place = near
        if place != start:
            break
    return steps[place]
