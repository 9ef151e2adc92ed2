"""What each part of a transformer block costs in each runtime, for `optimize`'s count of time.

    python benchmarks/prices.py [pytorch] [onnx]

It times 8-bit blocks of random sizes on one thread, and fits the prices by least squares. They are
in multiply-adds, as torchbutterfly/_optimize/runtimes.py holds them.
"""

import functools
import random
import sys
import timeit
import warnings

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor, nn
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.allocate.costs import Prices
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._optimize.runtimes import checked_runtime
from torchbutterfly._quantize.ranges import fix_ranges

BLOCKS, SHAPES = 14, [(1, 16), (1, 48), (1, 192), (8, 24)]


def random_layer(outputs: int, inputs: int) -> nn.Module:
    rank = random.choice([32, 64, 128, 192])
    chain = tb.Architecture.low_rank(outputs, inputs, rank)
    if 2 * chain.num_params > outputs * inputs:
        chain = tb.Architecture([(1, outputs, inputs, 1)])
    return tb.ButterflyLinear(inputs, outputs, architecture=chain)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.width, self.channels = random.choice([384, 768]), 12 * random.choice([8, 16, 32, 64])
        self.neurons = random.choice([128, 512, 1536, 3072])
        self.first_norm, self.second_norm = (nn.LayerNorm(self.width) for _ in range(2))
        self.q, self.k, self.v = (random_layer(self.channels, self.width) for _ in range(3))
        self.out = random_layer(self.width, self.channels)
        self.up = random_layer(self.neurons, self.width)
        self.down = random_layer(self.width, self.neurons)

    def forward(self, x: Tensor) -> Tensor:
        normed, heads = self.first_norm(x), (*x.shape[:2], 12, -1)
        q, k, v = (layer(normed).view(heads).transpose(1, 2) for layer in (self.q, self.k, self.v))
        mixed = (q @ k.mT).softmax(-1) @ v
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(functional.gelu(self.up(self.second_norm(x))))

    def counts(self, samples: int, tokens: int) -> list[int]:
        """Multiply-adds, what each price is for, and then what no size can change."""
        layers = (x for x in self.children() if isinstance(x, tb.ButterflyLinear))
        patterns, rows = [p for layer in layers for p in layer.architecture], samples * tokens
        weights = sum(pattern.num_params for pattern in patterns)
        values = sum(sum(pattern.shape) for pattern in patterns)
        of_a_row = [values, self.neurons, 2 * tokens * self.channels, tokens, self.width]
        return [rows * weights, weights, len(patterns), *(rows * x for x in of_a_row), 1]


@torch.no_grad()
def measure(name: str) -> None:
    runtime, counts, calls = checked_runtime(name), [], []
    for _ in range(BLOCKS):
        block, forward = Block().eval(), Preserved(None)
        example = torch.randn(2, 32, block.width)
        tb.quantize(block, calibration=[example], progress=False)
        runtime.finish(block, example, forward)
        if runtime.portable:
            fix_ranges(Runner(block, forward), [example], True, {})
        running = runtime.start(block, example, forward)
        for shape in SHAPES:
            counts.append(block.counts(*shape))
            calls.append(functools.partial(running, torch.randn(*shape, block.width)))
    rounds = [[min(timeit.repeat(call, number=1, repeat=2)) for call in calls] for _ in range(15)]
    shares = np.array(counts) / np.min(rounds, 0)[:, None]
    seconds = nnls(shares / shares.mean(0), np.ones(len(calls)))[0] / shares.mean(0)
    prices = Prices(*(float(f"{x:.2g}") for x in seconds[1:6] / seconds[0]))
    print(f"{name}: {prices}, which count a block's time to {np.std(shares @ seconds):.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    random.seed(0)
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["pytorch", "onnx"]:
        measure(name)
