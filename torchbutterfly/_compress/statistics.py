"""Every layer's covariances, measured a group at a time and kept on disk if they are large."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor

from torchbutterfly._compress.data import Calibration
from torchbutterfly._compress.moments import Summary
from torchbutterfly._compress.survey import survey
from torchbutterfly._models.sites import Site

BYTES_AT_ONCE = 2 << 30


def _groups(sites: Sequence[Site]) -> Iterator[list[Site]]:
    group: list[Site] = []
    total = 0
    for site in sites:
        size = sum(side**2 for side in site.shape) * max(4, site.matrix.element_size())
        if group and total + size > BYTES_AT_ONCE:
            yield group
            group, total = [], 0
        group.append(site)
        total += size
    yield group


class Statistics:
    """What the dense model does on the calibration batches.

    Attributes:
        row_weights: for the layers that matter to the output, in the order that they run.
        unseen: why each of the others has no statistics.
    """

    def __init__(self, data: Calibration, folder: Path) -> None:
        self._kept: dict[Site, dict[str, Tensor] | Path] = {}
        row_weights = {}
        groups = list(_groups(data.sites))
        for group in groups:
            sights, order = survey(data, group)
            while sights:
                site, sight = sights.popitem()
                if sight.inputs.weight == 0:
                    continue
                row_weights[site] = sight.row_weights
                inputs = sight.inputs.summary(centred=site.bias is not None)
                tensors = {"mean": inputs.mean, "inputs": inputs.covariance}
                tensors["gradients"] = sight.gradients
                self._kept[site] = tensors
                if len(groups) > 1:
                    self._kept[site] = path = folder / f"{len(self._kept)}.safetensors"
                    save_file(tensors, path)
        self.row_weights = {site: row_weights[site] for site in order if site in row_weights}
        self.unseen = {
            site: "the output that calibration preserves does not depend on it"
            if site in order
            else "calibration never reached it"
            for site in data.sites
            if site not in row_weights
        }

    def of(self, site: Site) -> tuple[Summary, Tensor]:
        """The layer's inputs, and the covariance of the gradients at its output."""
        kept = self._kept[site]
        tensors = load_file(kept, str(site.matrix.device)) if isinstance(kept, Path) else kept
        return Summary(tensors["mean"], tensors["inputs"]), tensors["gradients"]
