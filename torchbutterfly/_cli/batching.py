"""Puts samples into batches that the model accepts, and passes over those that it does not."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbutterfly._cli.output import tell
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.results import is_usable

Batch = dict[str, Tensor]

_BATCH = 16


def failure_of(model: Any, batch: Batch) -> Exception | None:
    try:
        with torch.no_grad():
            output = Preserved(None)(model, batch)
    except MISFITS as error:
        return error.__cause__ if isinstance(error.__cause__, Exception) else error
    return None if is_usable(output) else ValueError("its output is NaN or infinite")


def _shapes(sample: Batch) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(values.shape) for values in sample.values())


def accepted_batches(model: Any, samples: Sequence[Batch], padding: int | None) -> list[Batch]:
    """Each sample is a batch of one. With no token for padding, those of one shape go together."""
    by_shape = {_shapes(sample): sample for sample in samples}
    failure = functools.cache(lambda shapes: failure_of(model, by_shape[shapes]))
    # Models refuse what is too small or too large, so the search goes inward from both ends.
    shapes = sorted(by_shape, key=lambda s: sum(values.numel() for values in by_shape[s].values()))
    refused = {s for end in (shapes, shapes[::-1]) for s in itertools.takewhile(failure, end)}
    kept = sorted((sample for sample in samples if _shapes(sample) not in refused), key=_shapes)
    if not kept:
        raise ValueError(
            f"the model takes none of the samples ({failure(shapes[0])}): call torchbutterfly "
            "from Python with your own batches"
        )
    if refused:
        tell(f"passed over {len(samples) - len(kept)} samples that the model does not take")

    size = max(1, min(_BATCH, len(kept) // 10))  # small enough that some can be set aside
    groups = [list(x) for _, x in itertools.groupby(kept, _shapes)] if padding is None else [kept]
    join, largest = functools.partial(padded, token=padding or 0), max(groups, key=len)
    if size == 1 or failure_of(model, join([largest[0], largest[-1]])) is not None:
        return kept
    return [join(group[i : i + size]) for group in groups for i in range(0, len(group), size)]


def padded(samples: Sequence[Batch], token: int, side: str = "right") -> Batch:
    """`input_ids` are padded with that token, and all else with zeros."""
    return {
        name: pad_sequence([x[name][0] for x in samples], True, token * (name == "input_ids"), side)
        if values.ndim > 1
        else torch.cat([x[name] for x in samples])
        for name, values in samples[0].items()
    }
