"""Takes an operator's products, which the compiled code turns into factors."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly import _ops
from torchbutterfly._architecture import Architecture, flat_sizes
from torchbutterfly._binary import native
from torchbutterfly._matrices.matrix import check_indices
from torchbutterfly._matrices.operator import Operator
from torchbutterfly._support.progress import tracked


class Side(NamedTuple):
    """Where an operator's rows, or columns, stand among those of the product."""

    places: Tensor
    size: int

    @classmethod
    def of(cls, indices: Tensor | None, count: int, size: int, name: str) -> "Side":
        if indices is None and count > size:
            raise ValueError(
                f"A has {count} {name} but the architecture has {size}: it must be at least as "
                "large as A, and both are (out, in)"
            )
        if indices is not None and len(indices) != count:
            raise ValueError(
                f"{name} has {len(indices)} indices but A has {count} {name}: give one for each"
            )
        check_indices(indices, size, name)
        return cls(torch.arange(count, device="cpu") if indices is None else indices.cpu(), size)

    # In both, the index -1 leads to a spare row at the end.
    def gathered(self, tall: Tensor) -> Tensor:
        return torch.cat([tall, torch.zeros_like(tall[:1])])[self.places]

    def scattered(self, tall: Tensor) -> Tensor:
        return tall.new_zeros(self.size + 1, tall.shape[1]).index_put_((self.places,), tall)[:-1]


def sketched_blocks(
    operator: Operator,
    architecture: Architecture,
    sides: tuple[Side, Side],
    points: list[int],
    orthonormalize: bool,
    oversampling: int,
    progress: bool | None,
) -> list[Tensor]:
    rows, cols = sides
    native.validate_order(points, architecture)
    products: list[Callable[[Tensor], Tensor]] = [
        lambda x: rows.scattered(operator.apply(cols.gathered(x))),
        lambda y: cols.scattered(operator.apply_adjoint(rows.gathered(y))),
    ]
    if is_turned := native.is_chainable_only_transposed(architecture):
        architecture, products = architecture.T, products[::-1]
        points = [len(architecture) - point for point in points]
    plan = flat_sizes(architecture), oversampling
    like = torch.empty(0, dtype=operator.working_dtype, device="cpu")
    left, right, forward_steps, adjoint_steps = _ops.start_sketch(like, *plan)
    operator.check_adjoint()
    for step in tracked(range(forward_steps + adjoint_steps), "applying the operator", progress):
        probes = _ops.sketch_probes(left, right, *plan, step)
        _ops.absorb_sketch(left, right, *plan, step, products[step >= forward_steps](probes))
    blocks = _ops.finish_sketch(left, right, *plan, points, orthonormalize)
    if is_turned:
        blocks = [factor.mH.resolve_conj().contiguous() for factor in reversed(blocks)]
    blocks = [factor.to(operator.dtype) for factor in blocks]
    if not all(factor.isfinite().all() for factor in blocks):
        raise ValueError(f"the factors overflow {operator.dtype}: give the operator a wider dtype")
    return [factor.to(operator.device) for factor in blocks]
