"""The registered operators. Here a factor is an (a, d, b, c) tensor, called its blocks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torchbutterfly._matrices.binary import native  # which also registers the operators

_library = torch.ops.torchbutterfly

multiply: Callable[
    [Tensor, Sequence[Tensor], Tensor | None, Tensor | None, Tensor | None], Tensor
] = _library.multiply.default
multiply_plain: Callable[..., Tensor] = _library.multiply_plain.default
multiply_planes: Callable[..., Tensor] = _library.multiply_planes.default
multiply_rounded: Callable[..., Tensor] = _library.multiply_rounded.default
run_block: Callable[..., Tensor] = native.run_block
# Takes a layer's dicts, and gives None where `multiply` must be called instead.
multiply_eagerly: Callable[..., Tensor | None] = native.multiply_eagerly
holds_the_same: Callable[..., bool] = native.holds_the_same
round_factors: Callable[..., tuple[list[Tensor], list[Tensor], Tensor]] = (
    _library.round_factors.default
)
refuse_gradient: Callable[[Tensor, Tensor], Tensor] = _library.refuse_gradient.default
keeps_quartet_limit: Callable[[Tensor], bool] = _library.keeps_quartet_limit.default
factorize: Callable[..., list[Tensor]] = _library.factorize.default
find_permutations: Callable[..., tuple[Tensor, Tensor]] = _library.find_permutations.default
start_sketch: Callable[..., tuple[Tensor, Tensor, int, int]] = _library.start_sketch.default
sketch_probes: Callable[..., Tensor] = _library.sketch_probes.default
absorb_sketch: Callable[..., None] = _library.absorb_sketch.default
finish_sketch: Callable[..., list[Tensor]] = _library.finish_sketch.default
invert: Callable[[Sequence[Tensor]], list[Tensor]] = _library.invert.default
bounds: Callable[..., Tensor] = _library.bounds.default
distance: Callable[..., Tensor] = _library.distance.default
fixed_support: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, bool]] = (
    _library.fixed_support.default
)
kernel_outruns_blas: Callable[[], bool] = native.kernel_outruns_blas
dense_product: Callable[[Tensor, Tensor], Tensor] = _library.dense_product.default
add_product: Callable[[Tensor, Tensor, Tensor], None] = _library.add_product.default
add_gram: Callable[[Tensor, Tensor], None] = _library.add_gram.default
whiten_rows: Callable[[Tensor, Tensor], Tensor] = _library.whiten_rows.default
group_rows: Callable[[Tensor, int], Tensor] = _library.group_rows.default
regression: Callable[[Tensor, Tensor], Tensor] = _library.regression.default
weighted_spectrum: Callable[[Tensor, Tensor, Tensor], Tensor] = _library.weighted_spectrum.default
paired_bases: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]] = (
    _library.paired_bases.default
)
elimination_order: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]] = (
    _library.elimination_order.default
)
is_refinable: Callable[[Sequence[tuple[int, int, int, int]]], bool] = native.is_refinable

# Both hold in the calling thread alone, and change nothing on the CPU.
# Products of float32 keep all their digits, even if the user allows TF32.
without_tf32: Callable[[], AbstractContextManager[None]] = native.WithoutTF32
# 8-bit layers round their inputs as the CPU's kernel does. It is slow: do not time them so.
rounding_as_on_cpu: Callable[[], AbstractContextManager[None]] = native.RoundingAsOnCpu


def _factorize_fake(
    matrix: Tensor, patterns: list[int], *_options: object, **_named: object
) -> list[Tensor]:
    sizes = (patterns[first : first + 4] for first in range(0, len(patterns), 4))
    return [matrix.new_empty(a, d, b, c) for a, b, c, d in sizes]


torch.library.register_fake("torchbutterfly::factorize", _factorize_fake)
