"""Layers on a GPU, beside a dense one, in bfloat16.

python benchmarks/gpu.py [--write] [SECTION ...]

`timed` needs a GPU. `reckoned` needs none, and gives what the rule for the routes expects.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence

import torch
from timing import interleaved, markdown, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb
from torchbutterfly import Architecture

ops = torch.ops.torchbutterfly
ROUTES = ("factors", "aligned", "rebuilt")
SHAPES = ((768, 768), (3072, 768), (11008, 4096))
COUNTS = (1, 197, 12608)  # a token, a photo for a ViT, and 64 photos
TIMED = ("layer", "chain", "rows", "dense, µs", "forward", "training", "route", *ROUTES)
# Calls take turns among copies of a layer, so that a large one's weights come from memory.
COPIES = 8


def chains(m: int, n: int) -> dict[str, tuple[Architecture, bool]]:
    """Each with whether it has index maps. Monarch keeps 1/4 of the weights, the rest 1/2."""

    def keeping(share: float, family: Callable[[int], Architecture]) -> Architecture:
        return family(int(share * m * n / family(1).num_params))

    bases = keeping(0.5, lambda rank: Architecture.shared_bases(m, n, (8, 8), rank))
    return {
        "low rank": (keeping(0.5, lambda rank: Architecture.low_rank(m, n, rank)), False),
        "Monarch": (keeping(0.25, lambda rank: Architecture.monarch(m, n, (4, 4), rank)), False),
        "shared bases": (bases, False),
        "shared bases, maps": (bases, True),
    }


def reckoned_times(chain: Architecture, count: int, has_maps: bool) -> dict[str, float]:
    """Microseconds on each route."""
    empty = functools.partial(torch.empty, device="meta", dtype=torch.bfloat16)
    blocks = [empty(a, d, b, c) for a, b, c, d in chain]
    maps = [empty(size, dtype=torch.long) if has_maps else None for size in chain.shape]
    times = ops.times_of_routes(empty(count, chain.shape[1]), blocks, *maps)
    return dict(zip(ROUTES, times, strict=True))


def reckoned(write: bool) -> None:
    def cell(chain: Architecture, has_maps: bool, count: int) -> str:
        dense = reckoned_times(Architecture([(1, *chain.shape, 1)]), count, False)["factors"]
        route, time = min(reckoned_times(chain, count, has_maps).items(), key=lambda x: x[1])
        return f"{dense / time:.1f}×, {route}"

    rows = [
        [f"{m}×{n}", name, *(cell(*chain, count) for count in COUNTS)]
        for m, n in SHAPES
        for name, chain in chains(m, n).items()
    ]
    header = ("layer", "chain", *(f"{count:,} row{'s' * (count > 1)}" for count in COUNTS))
    publish("gpu.md", "reckoned", markdown(header, rows), write)


def layer_of(chain: Architecture, has_maps: bool) -> tb.ButterflyLinear:
    factors = [torch.randn(tuple(pattern)) / pattern[2] ** 0.5 for pattern in chain]
    maps = [torch.randperm(size) if has_maps else None for size in chain.shape]
    matrix = tb.ButterflyMatrix(factors, *maps)
    return tb.ButterflyLinear.from_matrix(matrix, torch.zeros(chain.shape[0]))


def seconds(
    dense: list[nn.Module], ours: list[nn.Module], x: Tensor, rounds: int
) -> dict[str, float]:
    """Of one call of each kind. They are eager, so few rows also pay for Python."""
    tracked, upstream = x.detach().requires_grad_(), x.new_ones(len(x), dense[0].out_features)

    def forward(layer: nn.Module) -> Tensor:
        return layer(x)

    @torch.enable_grad()
    def training(layer: nn.Module) -> Tensor:
        return torch.autograd.grad(layer(tracked), [tracked, *layer.parameters()], upstream)[0]

    def on_route(route: str, layer: nn.Module) -> Tensor:
        return ops.forward_on_route(route, x, layer._factors(), layer.bias, layer.rows, layer.cols)

    @torch.no_grad()
    def in_turn(call: Callable[[nn.Module], Tensor], layers: list[nn.Module]) -> None:
        for layer in layers:
            result = call(layer)
        result[0, 0].item()  # waits for the device

    kinds = {
        "dense forward": (forward, dense),
        "dense training": (training, dense),
        "forward": (forward, ours),
        "training": (training, ours),
        **{route: (functools.partial(on_route, route), ours) for route in ROUTES},
    }
    calls = {name: functools.partial(in_turn, *kind) for name, kind in kinds.items()}
    for call in calls.values():
        call()  # the first loads its kernels
    return {name: time / COPIES for name, time in interleaved(calls, rounds).items()}


def timed_rows(
    device: torch.device, shapes: Sequence[tuple[int, int]], counts: Sequence[int], rounds: int = 9
) -> list[list[str]]:
    def copies(layer: nn.Module) -> list[nn.Module]:
        return list(map(copy.deepcopy, itertools.repeat(layer.to(device, torch.bfloat16), COPIES)))

    rows = []
    for m, n in shapes:
        dense = copies(nn.Linear(n, m))
        for name, (chain, has_maps) in chains(m, n).items():
            ours = copies(layer_of(chain, has_maps))
            for count in counts:
                x = torch.randn(count, n).to(device, torch.bfloat16)
                found, expected = (
                    seconds(dense, ours, x, rounds),
                    reckoned_times(chain, count, has_maps),
                )
                rows.append(
                    [
                        *(f"{m}×{n}", name, f"{count:,}", f"{1e6 * found['dense forward']:.0f}"),
                        *(
                            f"{found[f'dense {x}'] / found[x]:.2f}×"
                            for x in ("forward", "training")
                        ),
                        min(ROUTES, key=expected.get),
                        *(f"{1e6 * found[route]:.0f}" for route in ROUTES),
                    ]
                )
    return rows


def timed(write: bool) -> None:
    if not torch.cuda.is_available():
        raise SystemExit(f"PyTorch {torch.__version__} finds no GPU")
    table = markdown(TIMED, timed_rows(torch.device("cuda"), SHAPES, COUNTS))
    caption = f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}."
    publish("gpu.md", "timed", f"{table}\n\n{caption}", write)


if __name__ == "__main__":
    run_sections(__doc__, reckoned, timed)
