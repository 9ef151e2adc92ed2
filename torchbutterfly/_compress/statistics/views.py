"""More samples from the same pictures, by mirroring and cropping them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import map_tensors, tensors_in

_LEAST_PIXELS = 16  # on a side
# Of a crop's sides, as a share of the picture's. Smaller ones would be too blurred to be typical.
_LEAST_SIDE = 0.7


def _is_pictures(values: Tensor) -> bool:
    is_shaped = values.ndim == 4 and values.shape[1] in (1, 3)
    return is_shaped and values.is_floating_point() and min(values.shape[2:]) >= _LEAST_PIXELS


def _holds_pictures_alone(batch: Any) -> bool:
    """Labels may come with them, but no mask or box, which a crop would have to follow."""
    large = [values for values in tensors_in(batch) if values.ndim > 1]
    return len(large) == 1 and _is_pictures(large[0])


def can_have_views(batches: Sequence[Any]) -> bool:
    return all(map(_holds_pictures_alone, batches))


def _view(pictures: Tensor, number: int, generator: torch.Generator) -> Tensor:
    """The first is the mirror image. The others are crops, of which every other is mirrored."""
    if not _is_pictures(pictures):
        return pictures
    if number % 2 == 0:
        pictures = pictures.flip(3)
    if number == 0:
        return pictures
    crops = []
    for picture in upcast(pictures).cpu().split(1):
        for axis, size in enumerate(pictures.shape[2:], 2):
            side, start = torch.rand(2, generator=generator, device="cpu").tolist()
            length = round(size * (_LEAST_SIDE + (1 - _LEAST_SIDE) * side))
            picture = picture.narrow(axis, round(start * (size - length)), length)
        crops.append(functional.interpolate(picture, pictures.shape[2:], mode="bicubic"))
    return torch.cat(crops).to(pictures)


def with_views(batches: Sequence[Any], count: int) -> list[Any]:
    """The batches, and then that many views of each, if they are pictures.

    A view's place is odd or even as its batch's is. So cross-validation, which parts the odd from
    the even, never judges a picture by another view of it.
    """
    if not can_have_views(batches):
        return list(batches)
    generator, found = torch.Generator().manual_seed(0), list(batches)
    for number in range(count):
        view = functools.partial(_view, number=number, generator=generator)
        found += [map_tensors(view, batch) for batch in batches[len(found) % 2 :]]
    return found
