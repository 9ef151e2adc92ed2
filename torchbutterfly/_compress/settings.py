"""How much work each step of `compress` gets, at each level of `effort`."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.target_layers import TargetLayer

# However low the effort, a step takes this many samples if there are so many.
LEAST_SAMPLES = 128
# The rows for each neuron that an MLP needs for gradient steps. Fewer would mostly be learned by
# heart. Even a tiny MLP needs some steps' worth.
_ROWS_FOR_A_NEURON = 8
LEAST_FINETUNING_ROWS = 5000
# A sweep costs about the square of a chain's widest side, and the loss falls for hundreds of them.
# So a chain narrower than this gets more sweeps, for the same cost, up to this multiple.
_USUAL_WIDTH, _MOST_EXTRA_SWEEPS = 1300, 5
# A model with fewer weights than this has little to spare, and is cheap to run beside the cost of
# fitting it. So it is measured with more care.
SMALL_MODEL = 1 << 24
# Views make up for too few pictures. They buy nothing once there are this many for each channel of
# the model's width.
_PICTURES_FOR_A_CHANNEL = 5


@dataclass(frozen=True)
class Measuring:
    """Shares are of the training samples.

    Attributes:
        used: the share that takes any part.
        with_gradients: the share that gets a backward pass, if the others can do without.
        ranking: the share that ranks the channels.
        views: the most that are made of each picture.
        rows: of each layer that its statistics come from, as a multiple of the usual number.
        trial_passes: what all the trials together may cost, in passes over the training samples.
    """

    used: float
    with_gradients: float
    ranking: float
    trial_passes: float
    views: int = 0
    rows: float = 1

    def views_for(self, layers: Iterable[TargetLayer], samples: int) -> int:
        width = statistics.median(min(layer.shape) for layer in layers)
        return min(max(round(_PICTURES_FOR_A_CHANNEL * width / samples) - 1, 0), self.views)


@dataclass(frozen=True)
class Effort:
    """One level.

    Attributes:
        sweeps: of refinement, for a wide layer.
        finetuning_rows: an MLP takes epochs of gradient steps until it has seen this many.
        most_epochs: that it takes, however few its rows.
    """

    measuring: Measuring
    sweeps: int
    finetuning_rows: int
    most_epochs: int = 6
    measuring_if_small: Measuring | None = None

    def measuring_for(self, layers: Iterable[TargetLayer]) -> Measuring:
        is_small = sum(layer.size for layer in layers) < SMALL_MODEL
        return (is_small and self.measuring_if_small) or self.measuring

    def sweeps_for(self, chain: Architecture) -> int:
        width = max(size for pattern in chain for size in pattern.shape)
        return round(self.sweeps * min(max((_USUAL_WIDTH / width) ** 2, 1), _MOST_EXTRA_SWEEPS))

    def epochs_for(self, rows: int, neurons: int) -> int:
        if rows < max(_ROWS_FOR_A_NEURON * neurons, LEAST_FINETUNING_ROWS):
            return 0
        return min(math.ceil(self.finetuning_rows / rows), self.most_epochs)


EFFORTS = {
    "quick": Effort(Measuring(0.2, 0.1, 0.1, 0.1), sweeps=0, finetuning_rows=10_000),
    "normal": Effort(
        Measuring(1, 0.5, 0.4, 0.4),
        sweeps=24,
        finetuning_rows=80_000,
        measuring_if_small=Measuring(1, 1, 0.5, 1),
    ),
    "thorough": Effort(
        Measuring(1, 1, 0.5, 0.4, views=3, rows=3),  # longer trials did not help ViT-B/16
        sweeps=64,
        finetuning_rows=250_000,
        most_epochs=12,
        measuring_if_small=Measuring(1, 1, 0.5, 1.5, views=3, rows=3),
    ),
}


def checked_effort(effort: object) -> Effort:
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise (ValueError if isinstance(effort, str) else TypeError)(
            f"effort must be 'quick', 'normal' or 'thorough', got {effort!r}"
        )
    return EFFORTS[effort]
