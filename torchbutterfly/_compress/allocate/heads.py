"""Chooses a width for each attention's heads, which `shrink` can then cut them to.

Channels are ranked across heads, so one head may keep all of its own while another keeps few.
Attention needs one width for all heads, and its fused kernels one for scores and values. So what
can be removed is only what the widest head does not use.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from torchbutterfly._compress.allocate.costs import Weights
from torchbutterfly._compress.allocate.fronts import (
    LEAST_DROPPED_SHARE,
    Option,
    Saliency,
    best_of,
    front_of,
)
from torchbutterfly._compress.groups.group import PruningGroup, Unit

Choice = tuple[Saliency, Option]

# Sizes that are weighed for a head, once its width is limited.
_WIDTH_STEPS = 16
# An attention may lose this much more for heads that `shrink` can narrow.
_LOSS_FOR_NARROW_HEADS = 0.04


def width_step(size: int) -> int:
    """Heads are cut to a multiple of 8, as fused attention on a GPU needs, unless they are tiny."""
    return min(8, max(1, size // 4))


def _is_attention(saliency: Saliency) -> bool:
    return any(group.attention for group in saliency.unit.groups)


def _by_attention(saliencies: Iterable[Saliency]) -> list[list[int]]:
    """Their places. Any other unit is alone."""
    groups = defaultdict(list)
    for place, saliency in enumerate(saliencies):
        groups[saliency.unit.groups[0].attention if _is_attention(saliency) else place].append(
            place
        )
    return list(groups.values())


def _joined(saliencies: Sequence[Saliency]) -> Saliency:
    rankings = {c: ranking for saliency in saliencies for c, ranking in saliency.rankings.items()}
    spectra = {
        layer: {size: saliency.scales.get(None, 1) * values for size, values in by_size.items()}
        for saliency in saliencies
        for layer, by_size in saliency.spectra.items()
    }
    scales: dict[PruningGroup | None, float] = {
        c: scale for saliency in saliencies for c, scale in saliency.scales.items() if c is not None
    }
    return Saliency(Unit(tuple(spectra), tuple(rankings)), rankings, spectra, scales)


def _counts(group: PruningGroup, width: int, costs: Weights) -> list[int]:
    heads, size = group.producers[0].places.shape
    if costs.fills_heads(group):
        return [heads * width]
    step = max(1, size // _WIDTH_STEPS)
    widths = (w for w in range(step, width, step) if w <= (1 - LEAST_DROPPED_SHARE) * size)
    return [heads * w for w in (*widths, width)]


def _fronts(saliency: Saliency, costs: Weights) -> Iterator[list[Option]]:
    """One for each width, from the full one down."""
    groups = saliency.unit.groups
    size = groups[0].producers[0].places.shape[1]
    step = width_step(size)
    for width in (size, *reversed(range(step, size, step))):
        counts = list(itertools.product(*(_counts(c, width, costs) for c in groups)))
        yield front_of(saliency.within(width), costs, counts, width)


def fronts_of(
    saliencies: Sequence[Saliency], costs: Weights
) -> tuple[list[Saliency], list[list[Option]]]:
    """A portable attention is one unit, whose width the budget chooses."""
    if not costs.portable:
        return list(saliencies), [front_of(saliency, costs) for saliency in saliencies]
    units = [_joined([saliencies[place] for place in group]) for group in _by_attention(saliencies)]
    return units, [
        best_of(itertools.chain(*_fronts(w, costs))) if _is_attention(w) else front_of(w, costs)
        for w in units
    ]


def narrowed(choices: Sequence[Choice], costs: Weights) -> Iterator[Choice]:
    """Gives each attention the narrowest heads that lose little more, and cost no more."""
    for group in _by_attention(saliency for saliency, _ in choices):
        best = [choices[place] for place in group]
        saliencies, options = zip(*best, strict=True)
        if _is_attention(saliencies[0]) and options[0].width is None:
            spent = sum(option.cost for option in options)
            allowed = (1 + _LOSS_FOR_NARROW_HEADS) * sum(option.loss for option in options)
            joined = _joined(saliencies)
            for front in itertools.islice(_fronts(joined, costs), 1, None):
                fitting = [o for o in front if o.cost <= spent and o.loss <= allowed]
                if not fitting:
                    break
                best = [(joined, fitting[-1])]
        yield from best
