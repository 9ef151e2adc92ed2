"""How much work each step of `compress` gets, at each level of `effort`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.target_layers import TargetLayer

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


class Measuring(NamedTuple):
    """In shares of the training samples."""

    used: float  # take any part
    with_gradients: float  # get a backward pass, if the others can do without
    ranking: float  # rank the channels
    trial_passes: float  # what all the trials together may cost


_USUAL, _CAREFUL = Measuring(1, 0.5, 0.4, 0.4), Measuring(1, 1, 0.5, 1)


@dataclass(frozen=True)
class Effort:
    sweeps: int  # of refinement, for a wide layer
    finetuning_rows: int  # an MLP takes epochs of gradient steps until it has seen this many
    most_epochs: int = 6
    measuring: Measuring = _USUAL
    measuring_if_small: Measuring | None = _CAREFUL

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
    "quick": Effort(0, 10_000, 6, Measuring(0.2, 0.1, 0.1, 0.1), None),
    "normal": Effort(sweeps=24, finetuning_rows=80_000),
    "thorough": Effort(sweeps=64, finetuning_rows=250_000, most_epochs=12),
}


def checked_effort(effort: object) -> Effort:
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise (ValueError if isinstance(effort, str) else TypeError)(
            f"effort must be 'quick', 'normal' or 'thorough', got {effort!r}"
        )
    return EFFORTS[effort]
