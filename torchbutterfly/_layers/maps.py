"""A layer's index maps: buffers that must survive what tools do to every buffer of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix import check_indices, index_map, padding_map

# An average of checkpoints gives indices as floats, which are off by at most this much.
_ROUNDING = 0.05


class MappedModule(nn.Module):
    """Has the buffers `rows` and `cols`, each None unless the matrix is padded or permuted."""

    if TYPE_CHECKING:  # TorchScript would read the annotations
        rows: Tensor | None
        cols: Tensor | None
        _shape: tuple[int, int]
        _patterns: tuple[tuple[int, ...], ...]
        _factor_names: tuple[str, ...]
        _given_maps: dict[str, Tensor]  # permutations are kept here too, to restore the buffers
        _map_versions: tuple[int, ...]
    _map_versions = ()

    @property
    def architecture(self) -> Architecture:
        return Architecture._trusted(self._patterns)

    def _factors(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._factor_names]

    def _map_sizes(self) -> Iterator[tuple[str, int, int]]:
        """For each map: its name, its length, and the size of what it indexes."""
        return zip(("rows", "cols"), self._shape, self.architecture.shape, strict=True)

    def _keep_map(self, name: str, indices: Tensor | None) -> None:
        if indices is not None and not indices.is_meta:
            self._given_maps[name] = indices.to("cpu", copy=True)

    def _checked_buffers(self) -> dict[str, Tensor]:
        """For a layer whose tensors a loader has set: what `_given_maps` should now be."""
        maps = {}
        for name, _, size in self._map_sizes():
            if (indices := getattr(self, name)) is not None and not indices.is_meta:
                if indices.dtype != torch.int64:
                    raise TypeError(f"{name} must be int64, got {indices.dtype}")
                maps[name] = indices.to("cpu", copy=True)
                check_indices(maps[name], size, name)
        return maps

    def _kept_map(self, name: str, count: int, size: int, device: torch.device) -> Tensor | None:
        given = index_map(self._given_maps.get(name), name, device)
        return padding_map(count, size, device) if given is None else given

    def _reset_maps(self) -> None:
        device = self._factors()[0].device
        for name, count, size in self._map_sizes():
            setattr(self, name, self._kept_map(name, count, size, device))

    def _mend_maps(self) -> bool:
        """A moving average of buffers rounds some indices down. Returns whether that was so."""
        is_mended = False
        for name, count, size in self._map_sizes():
            indices = self._buffers[name]
            if type(indices) is not Tensor or indices.is_meta or indices.shape != (count,):
                continue
            try:
                check_indices(indices.cpu(), size, name)
            except ValueError:
                if (kept := self._kept_map(name, count, size, indices.device)) is not None:
                    with torch.inference_mode(indices.is_inference()):
                        indices.copy_(kept)
                    is_mended = True
        return is_mended

    def _mend_maps_if_written(self) -> None:
        """Cheap enough for every call, on devices where reading the indices would not be."""
        maps = (self._buffers["rows"], self._buffers["cols"])
        versions = tuple(0 if m is None or m.is_inference() else m._version for m in maps)
        if versions != self._map_versions and any(versions):
            self._mend_maps()
            self._map_versions = versions

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        maps = [indices for indices in (self.rows, self.cols) if indices is not None]

        def convert(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result is tensor:
                return result
            if not any(tensor is indices for indices in maps):
                return result.contiguous()  # a factor has four axes, but is no image
            # Only their device may change: .type() would cast them, and .to_empty() wipe them.
            return result if tensor.is_meta else tensor.to(result.device)

        super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        if any(indices.is_meta for indices in maps) and not self._factors()[0].is_meta:
            self._reset_maps()
        return self

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if not torch.compiler.is_compiling():
            self._mend_maps_if_written()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, count, size in self._map_sizes():
            indices = state_dict.get(prefix + name)
            if isinstance(indices, Tensor) and indices.shape == (count,):
                indices = index_map(_rounded(indices), prefix + name, indices.device)
                check_indices(indices, size, prefix + name)
                state_dict[prefix + name] = indices
                self._keep_map(name, indices)
                if getattr(self, name) is None:  # the state brings a permutation of its own
                    self._reset_maps()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _rounded(indices: Tensor) -> Tensor:
    if indices.is_floating_point() and (indices - indices.round()).abs().max() <= _ROUNDING:
        return indices.round().long()
    return indices
