"""Experiment 3: the error and its bound in three orders, at depth 5."""

import itertools

import common
import torch

import torchbutterfly as tb

ORDERS = ((1, 2, 3, 4), (2, 1, 3, 4), (4, 1, 2, 3))


def main() -> None:
    arguments = common.start(__doc__)
    chain = common.smallest_architecture(288 if arguments.quick else 4608, depth=5)
    results = torch.empty(len(ORDERS), 3, len(common.NOISES), arguments.repeats)
    for level, repeat in itertools.product(range(len(common.NOISES)), range(arguments.repeats)):
        target = common.noisy_product(chain, common.NOISES[level])
        found = [tb.factorize(target, chain, order=order) for order in ORDERS]
        # The split errors depend on the matrix alone, so one certificate serves every order.
        splits = torch.tensor(tb.certify(target, found[0]).split_errors) / common.norm(target)
        for index, matrix in enumerate(found):
            bound = splits.norm() if index == 0 else splits.sum()
            figures = common.relative_error(target, matrix), bound, splits.max()
            results[index, :, level, repeat] = torch.tensor(figures)

    figure = common.new_figure(10)
    panels = figure.subplots(1, len(ORDERS), sharey=True)
    for axes, order, curves in zip(panels, ORDERS, results.mean(-1), strict=True):
        for curve, style, name in zip(
            curves, ("o", "-", ":"), ("error", "upper bound", "lower bound"), strict=True
        ):
            axes.loglog(common.NOISES, curve, style, label=name)
        axes.set(xlabel="noise", title=f"order {order}")
        error, upper, lower = curves[:, 2]
        print(f"noise 0.1, order {order}: lower {lower:.5f} error {error:.5f} upper {upper:.5f}")
    panels[0].legend()
    figure.savefig(arguments.out / "orders.png", dpi=100)


if __name__ == "__main__":
    main()
