"""A few hundred of each layer's input rows, from which the sizes of its channels follow."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.calibration import dataset
from torchbutterfly._compress.interception import Subject
from torchbutterfly._models.shelf import Shelf, Shelved
from torchbutterfly._models.sites import Site

_SAMPLES, _ROWS, _LEAST_ROWS = 128, 512, 32


def enough_of(batches: Sequence[Any], may_cut: bool) -> list[Any]:
    """Spread through the batches, which may be sorted."""
    total = sum(dataset.sample_count(batch) or 1 for batch in batches)
    return dataset.first_samples(batches[:: max(1, total // _SAMPLES)], _SAMPLES, may_cut)


class InputRows:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf, self._generator = shelf, torch.Generator().manual_seed(0)
        self._rows: dict[Site, list[Shelved]] = defaultdict(list)

    def gather(
        self, subject: Subject, sites: Sequence[Site], batches: Iterable[Any], count: int
    ) -> None:
        def keep(site: Site, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            (input,) = (*args, *kwargs.values())
            if not input.is_nested and len(self._rows[site]) < 4 * count:
                rows = site.input_rows(input)
                order = torch.randperm(len(rows), generator=self._generator, device="cpu")
                drawn = rows[order[: math.ceil(_ROWS / count)].to(rows.device)]
                self._rows[site].append(self._shelf.put(drawn.to("cpu", torch.float)))

        with ExitStack() as hooks:
            for site in sites:
                hook = functools.partial(keep, site)
                hooks.enter_context(site.module.register_forward_pre_hook(hook, with_kwargs=True))
            for batch in batches:
                dataset.check_finite(subject.run(batch))

    def take(self, site: Site) -> Tensor:
        """Noise stands in for the inputs of a layer that saw too few."""
        none = torch.empty(0, site.shape[1], dtype=torch.float, device="cpu")
        rows = torch.cat([none, *(part.get() for part in self._rows.pop(site, ()))])
        rows = rows[rows.isfinite().all(1) & rows.any(1)]
        if len(rows) >= _LEAST_ROWS:
            return rows
        return none.new_empty(_ROWS // 2, site.shape[1]).normal_(generator=self._generator)
