"""How much work each step of `compress` gets, at each level of `effort`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torchbutterfly._models.target_layers import TargetLayer

# However low the effort, a step takes this many samples if there are so many.
LEAST_SAMPLES = 128
# The rows for each neuron that an MLP needs for a first epoch of gradient steps, and for a second.
# Fewer would mostly be learned by heart. Even a tiny MLP needs some steps' worth.
_ROWS_FOR_A_NEURON = (8, 20)
LEAST_FINETUNING_ROWS = 5000
# A model with fewer weights than this has little to spare, and is cheap to run beside the cost of
# fitting it. So it is measured with more care.
SMALL_MODEL = 1 << 24


@dataclass(frozen=True)
class Measuring:
    """Shares are of the training samples.

    Attributes:
        used: the share that takes any part.
        with_gradients: the share that gets a backward pass, if the others can do without.
        ranking: the share that ranks the channels.
        views: how many more are made of each picture.
        rows: of each layer that its statistics come from, as a multiple of the usual number.
        trial_passes: what all the trials together may cost, in passes over the training samples.
    """

    used: float
    with_gradients: float
    ranking: float
    trial_passes: float
    views: int = 0
    rows: float = 1


@dataclass(frozen=True)
class Effort:
    """One level.

    Attributes:
        sweeps: of refinement, for each layer.
        finetuning_epochs: the most for each MLP.
    """

    measuring: Measuring
    sweeps: int
    finetuning_epochs: int
    measuring_if_small: Measuring | None = None

    def measuring_for(self, layers: Iterable[TargetLayer]) -> Measuring:
        is_small = sum(layer.size for layer in layers) < SMALL_MODEL
        return (is_small and self.measuring_if_small) or self.measuring

    def epochs_for(self, rows: int, neurons: int) -> int:
        needs = _ROWS_FOR_A_NEURON[: self.finetuning_epochs]
        return sum(rows >= max(need * neurons, LEAST_FINETUNING_ROWS) for need in needs)


EFFORTS = {
    "quick": Effort(Measuring(0.2, 0.1, 0.1, 0.1), sweeps=0, finetuning_epochs=1),
    "normal": Effort(
        Measuring(1, 0.5, 0.4, 0.4),
        sweeps=24,
        finetuning_epochs=2,
        measuring_if_small=Measuring(1, 1, 0.5, 1),
    ),
    "thorough": Effort(Measuring(1, 1, 0.5, 1.5, views=3, rows=3), sweeps=64, finetuning_epochs=2),
}


def checked_effort(effort: object) -> Effort:
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise (ValueError if isinstance(effort, str) else TypeError)(
            f"effort must be 'quick', 'normal' or 'thorough', got {effort!r}"
        )
    return EFFORTS[effort]
