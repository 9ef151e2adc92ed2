"""Times ButterflyLinear beside nn.Linear and beside other ways to apply the same factors.

python benchmarks/multiply.py [--write] [SECTION ...]
"""

import functools
import statistics
from collections.abc import Callable, Sequence

import peers
import torch
from peak import FLOPS, peak_call, share_of_peak
from timing import DOCS, interleaved, machine, markdown, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

CASES = {
    "ViT-S q, k, v": [(1, 192, 48, 2), (2, 48, 192, 1)],
    "ViT-S up": [(1, 768, 192, 2), (6, 64, 64, 1)],
    "ViT-S down": [(1, 128, 128, 3), (6, 64, 256, 1)],
    "ViT-B up": [(1, 768, 144, 4), (4, 144, 192, 1)],
    "ViT-B up, shared bases": [(8, 384, 150, 1), (1, 8, 8, 150), (8, 150, 96, 1)],
    "Monarch 1024": [(1, 32, 32, 32), (32, 32, 32, 1)],
    "Monarch 4096": [(1, 64, 64, 64), (64, 64, 64, 1)],
    "depth 4": [(1, 8, 32, 128), (8, 16, 16, 32), (32, 16, 16, 8), (128, 32, 8, 1)],
    "square dyadic 1024": list(tb.Architecture.square_dyadic(1024)),
    "ViT-B up, low rank": [(1, 3072, 153, 1), (1, 153, 768, 1)],
    "ViT-B up, half its neurons": [(1, 1536, 768, 1)],
}
# The outputs of those cases that drop some.
OUTPUTS = {"ViT-B up, half its neurons": 3072}
ROWS = (1, 16, 197, 3152)
FORMS = {"first": peers.bmm_batch_first, "last": peers.bmm_batch_last, "einsum": peers.einsum}
Calls = dict[str, Callable[[], object]]


def make_layer(case: str, dtype: torch.dtype = torch.float32) -> tb.ButterflyLinear:
    height, width = tb.Architecture(CASES[case]).shape
    layer = tb.ButterflyLinear(width, height, architecture=CASES[case], dtype=dtype)
    if case not in OUTPUTS:
        return layer
    rows, kept = torch.full((OUTPUTS[case],), -1), torch.randperm(OUTPUTS[case])[:height]
    rows[kept.sort().values] = torch.arange(height)
    matrix = tb.ButterflyMatrix(layer.matrix.factors, rows)
    return tb.ButterflyLinear.from_matrix(matrix, torch.randn(len(rows), dtype=dtype))


def fewer(layer: tb.ButterflyLinear) -> float:
    return layer.in_features * layer.out_features / layer.architecture.num_params


def blocks_of(layer: tb.ButterflyLinear) -> list[Tensor]:
    return [values for name, values in layer.named_parameters() if name != "bias"]


def form_calls(layer: tb.ButterflyLinear, x: Tensor) -> Calls:
    calls: Calls = {}
    is_plain = all(a == d == 1 for a, _, _, d in layer.architecture)
    rows, bias = layer.matrix.rows, layer.bias
    if rows is not None:
        kept = (rows >= 0).nonzero()[:, 0]
        bias = bias.detach()[kept].requires_grad_()
    for name, form in (FORMS | {"plain": peers.plain_products} if is_plain else FORMS).items():
        given = x.T.contiguous() if name == "last" else x
        form = form if rows is None else functools.partial(peers.spread, form, kept, len(rows))
        calls[name] = functools.partial(form, given, blocks_of(layer), bias)
    return calls


def joined(values: Sequence[float], form: str = ".1f") -> str:
    return " / ".join(format(value, form) for value in values)


@torch.no_grad()
def fixed_cost(write: bool) -> None:
    layers = {
        "`ButterflyLinear`": tb.ButterflyLinear(
            4, 4, architecture=tb.Architecture.monarch(4, 4, (2, 2))
        ),
        "`nn.Linear`": nn.Linear(4, 4),
        "`nn.Identity`": nn.Identity(),
    }
    x = torch.randn(1, 4)
    times = interleaved({k: functools.partial(v, x) for k, v in layers.items()}, rounds=41)
    cells = [f"{seconds * 1e6:.1f} µs" for seconds in times.values()]
    publish("performance.md", "fixed_cost", markdown(list(times), [cells]), write)


@torch.no_grad()
def forward(write: bool) -> None:
    peak, ksm = peak_call(), peers.lazylinop().ksm
    table, over_dense, over_peers, peaks = [], {}, [], []
    for case in CASES:
        layer = make_layer(case)
        dense = layer.to_linear()
        lazy = ksm([factor.detach().contiguous() for factor in layer.matrix.factors])
        linear, best = [], []
        for rows in ROWS:
            x = torch.randn(rows, layer.in_features)
            others = form_calls(layer, x)
            if case not in OUTPUTS:
                others["ksm"] = functools.partial(lazy.__matmul__, x.T.contiguous())
            modules = {"ours": functools.partial(layer, x), "dense": functools.partial(dense, x)}
            times = interleaved(modules | others | {"peak": peak})
            linear.append(times["dense"] / times["ours"])
            best.append(min(times[name] for name in others) / times["ours"])
            peaks.append(FLOPS / times["peak"])
        flops = 2 * ROWS[-1] * layer.architecture.num_params
        share = share_of_peak(flops, times["ours"], times["peak"])
        table.append([case, f"{fewer(layer):.1f}", joined(linear), joined(best), f"{share:.0%}"])
        over_dense[case] = (fewer(layer), linear)
        over_peers += best
    header = [
        "case",
        "fewer weights",
        "over nn.Linear",
        "over the best other form",
        f"of the peak, {ROWS[-1]} rows",
    ]
    text = (
        f"{markdown(header, table)}\n\nAt {joined(ROWS, 'd')} rows. Over the best other form: "
        f"{statistics.geometric_mean(over_peers):.1f}× in geometric mean. The FMA peak is "
        f"{statistics.median(peaks) / 1e9:.0f} GFLOP/s. {machine()}."
    )
    publish("performance.md", "forward", text, write)
    if write:
        plot(over_dense)


def plot(results: dict[str, tuple[float, list[float]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    places = range(len(results))
    for index, rows in enumerate(ROWS):
        speedups = [ratios[index] for _, ratios in results.values()]
        axes.barh([y + 0.2 * index - 0.3 for y in places], speedups, 0.2, label=f"rows: {rows}")
    axes.plot([x for x, _ in results.values()], places, "k|", ms=20, label="fewer weights")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="times faster than nn.Linear", xlim=(0.8, None))
    axes.set_xticks([1, 2, 4, 8, 16, 32, 64], ["1", "2", "4", "8", "16", "32", "64"])
    axes.set_yticks(places, list(results))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(DOCS / "figures" / "multiply.png", dpi=100)


def with_backward(call: Callable[[], Tensor], inputs: Sequence[Tensor]) -> Callable[[], object]:
    gradient = torch.randn_like(call())
    return lambda: torch.autograd.grad(call(), inputs, gradient)


def training(write: bool) -> None:
    peak = peak_call()
    table, over_peers = [], []
    for case in CASES:
        layer = make_layer(case)
        dense = layer.to_linear()
        linear, best, shares = [], [], []
        for rows in ROWS[2:]:
            x = torch.randn(rows, layer.in_features, requires_grad=True)
            calls = {
                name: with_backward(functools.partial(module, x), [x, *module.parameters()])
                for name, module in (("ours", layer), ("dense", dense))
            }
            for name, call in (others := form_calls(layer, x)).items():
                given, blocks, bias = call.args[-3:]
                calls[name] = with_backward(call, [given, *blocks, bias])
            times = interleaved(calls | {"peak": peak}, rounds=7)
            linear.append(times["dense"] / times["ours"])
            best.append(min(times[name] for name in others) / times["ours"])
            # Three products: the output, the input's gradient and the weights'.
            flops = 6 * rows * layer.architecture.num_params
            shares.append(share_of_peak(flops, times["ours"], times["peak"]))
        cells = joined(linear), joined(best), joined(shares, ".0%")
        table.append([case, f"{fewer(layer):.1f}", *cells])
        over_peers += best
    header = ["case", "fewer weights", "over nn.Linear", "over the best other form", "of the peak"]
    text = (
        f"{markdown(header, table)}\n\nAt {joined(ROWS[2:], 'd')} rows. Over the best other form: "
        f"{statistics.geometric_mean(over_peers):.1f}× in geometric mean."
    )
    publish("performance.md", "training", text, write)


@torch.no_grad()
def variants(_write: bool) -> None:
    threads = torch.get_num_threads()

    def on_threads(count: int, layer: nn.Module, x: Tensor) -> None:
        torch.set_num_threads(count)
        layer(x)

    table = []
    for case in CASES:
        layer, half, wavy = (
            make_layer(case, t) for t in (torch.float, torch.bfloat16, torch.cfloat)
        )
        halves, waves = [], []
        for rows in ROWS:
            x = torch.randn(rows, layer.in_features)
            z = torch.randn(rows, layer.in_features, dtype=torch.cfloat)
            pairs = {"single": (layer, x), "half": (half, x.bfloat16()), "complex": (wavy, z)}
            calls = {name: functools.partial(*pair) for name, pair in pairs.items()}
            times = interleaved(calls | form_calls(wavy, z), rounds=7)
            halves.append(times["single"] / times["half"])
            waves.append(min(times[name] for name in FORMS) / times["complex"])
        # Long turns, so that the change of thread count falls in the call that is not timed.
        calls = {str(n): functools.partial(on_threads, n, layer, x) for n in (1, threads)}
        times = interleaved(calls, seconds=0.2)
        scaling = f"{times['1'] / times[str(threads)]:.2f}"
        table.append([case, joined(halves, ".2f"), joined(waves), scaling])
    header = ["case", "bfloat16 over float32", "complex64 over the best other form"]
    text = markdown([*header, f"{threads} threads over 1"], table)
    text += f"\n\nAt {joined(ROWS, 'd')} rows; threads at {ROWS[-1]}."
    print(text)


@torch.no_grad()
def convolutions(write: bool) -> None:
    """Those that `compress` converts: in and out channels, kernel and stride, and image size."""
    cases = {
        "ViT-B/16's patches": (3, 768, 16, 224),
        "1×1, 64 to 256 at 56×56": (64, 256, 1, 56),
        "1×1, 512 to 128 at 28×28": (512, 128, 1, 28),
        "1×1, 512 to 2048 at 7×7": (512, 2048, 1, 7),
        "2×2 by 2, 192 to 384 at 28×28": (192, 384, 2, 28),
    }
    table = []
    for case, (inputs, outputs, kernel, size) in cases.items():
        dense, cells = nn.Conv2d(inputs, outputs, kernel, kernel), []
        small = nn.Sequential(nn.Conv2d(inputs, outputs, kernel, kernel))
        tb.compress(small, 0.5, calibration=None)
        for form in (torch.contiguous_format, torch.channels_last):
            ratios = []
            for batch in (1, 8):
                x = torch.randn(batch, inputs, size, size).contiguous(memory_format=form)
                layers = {"ours": small[0], "dense": dense.to(memory_format=form)}
                times = interleaved({k: functools.partial(v, x) for k, v in layers.items()})
                ratios.append(times["dense"] / times["ours"])
            cells.append(joined(ratios))
        table.append([case, *cells])
    text = markdown(["case", "over nn.Conv2d", "with channels last"], table)
    publish("performance.md", "convolutions", f"{text}\n\nAt 1 / 8 images.", write)


if __name__ == "__main__":
    run_sections(__doc__, forward, fixed_cost, training, variants, convolutions)
