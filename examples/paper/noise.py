"""Experiment 2: noisy butterfly matrices, with and without orthonormalization, and refined."""

import itertools
import time

import common
import torch

import torchbutterfly as tb

METHODS = {
    "without orthonormalization": {"orthonormalize": False},
    "with orthonormalization": {},
    "and 4 sweeps of refinement": {"refine": 4},
}
# Refinement holds several n×n matrices.
LARGEST_REFINED = 2048


def main() -> None:
    arguments = common.start(__doc__)
    sizes = [2**bits for bits in range(7, 9 if arguments.quick else 14)]
    shape = len(METHODS), len(common.NOISES), len(sizes), arguments.repeats
    errors, times = torch.full(shape, torch.nan), torch.full(shape, torch.nan)
    for level, size, repeat in itertools.product(*map(range, shape[1:])):
        chain = common.smallest_architecture(sizes[size], depth=4)
        target = common.noisy_product(chain, common.NOISES[level])
        for method, options in enumerate(METHODS.values()):
            if "refine" in options and sizes[size] > LARGEST_REFINED:
                continue
            start = time.perf_counter()
            found = tb.factorize(target, chain, order=(2, 1, 3), **options)
            times[method, level, size, repeat] = time.perf_counter() - start
            errors[method, level, size, repeat] = common.relative_error(target, found)

    figure = common.new_figure(14)
    *panels, timing = figure.subplots(1, len(common.NOISES) + 1)
    shown = min(3, len(sizes) - 1)
    for method, name in enumerate(METHODS):
        for axes, noise, found in zip(panels, common.NOISES, errors[method], strict=True):
            axes.errorbar(sizes, found.mean(1), found.std(1, correction=0), marker=".", label=name)
            axes.axhline(noise, color="grey", linewidth=0.8)
            axes.set(xscale="log", xlabel="n", title=f"relative error, noise {noise}")
        timing.loglog(sizes, times[method].mean((0, 2)), ".-")
        means = " ".join(f"{error:.5f}" for error in errors[method, :, shown].mean(1))
        print(f"n = {sizes[shown]}, {name}: {means}")
    timing.set(xlabel="n", title="seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(arguments.out / "noise.png", dpi=90)


if __name__ == "__main__":
    main()
