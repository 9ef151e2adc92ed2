"""The operators and the sums behind calibration, against dense algebra in double precision."""

import itertools

import pytest
import torch
from reference import relative
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

import torchbutterfly as tb
from torchbutterfly._calibration.dense import dense_output
from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.fronts import Option, Saliency
from torchbutterfly._compress.groups.group import Unit
from torchbutterfly._compress.saliency import _scale, _Weighed
from torchbutterfly._compress.statistics.moments import Moments, damped
from torchbutterfly._compress.statistics.rows import choose_rows
from torchbutterfly._evaluate.tasks.choice import TASKS
from torchbutterfly._matrices.ops import is_refinable
from torchbutterfly._model.target_layers import TargetLayer

pytestmark = pytest.mark.usefixtures("two_threads")

ops = torch.ops.torchbutterfly


def covariance(*shape):
    rows = torch.randn(*shape, 2 * shape[-1], dtype=torch.double)
    return rows @ rows.mT


@pytest.mark.parametrize("inputs", [1, 20, 300])
def test_dropping_inputs_costs_what_least_squares_says(inputs):
    weight, g, h = torch.randn(9, inputs, dtype=torch.double), covariance(9), covariance(inputs)

    def loss(dropped):
        kept = [i for i in range(inputs) if i not in dropped]
        rest = h - h[:, kept] @ torch.linalg.solve(h[kept][:, kept], h[kept])
        return float((g @ weight @ rest @ weight.T).trace())

    order, losses = (values.tolist() for values in ops.elimination_order(weight, g, h))
    assert sorted(order) == list(range(inputs))
    for count in {1, inputs // 2, inputs}:
        assert sum(losses[:count]) == pytest.approx(loss(order[:count]), abs=1e-8)
    for step in range(min(inputs, 20) if inputs <= 20 else 1):
        assert order[step] == min(order[step:], key=lambda i: loss([*order[:step], i]))


def test_paired_bases_give_the_best_product_of_each_rank():
    x, y = covariance(3, 8), covariance(3, 8)
    a, b, worth = ops.paired_bases(x, y)
    optimum = torch.linalg.eigvals(x @ y).real.sort(descending=True).values
    assert_close(worth, optimum)
    for rank in (3, 8):
        error = torch.eye(8) - a[:, :rank].mT @ b[:, :rank]
        assert_close((error.mT @ x @ error * y).sum((1, 2)), optimum[:, rank:].sum(1))


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_the_spectrum_is_what_low_rank_leaves(is_diagonal):
    weight, g, h = torch.randn(12, 7, dtype=torch.double), covariance(12), covariance(7)
    g = g.diagonal().diag() if is_diagonal else g
    expected = torch.linalg.eigvals(weight.T @ g @ weight @ h).real.sort(descending=True).values
    assert_close(ops.weighted_spectrum(weight, g.diagonal() if is_diagonal else g, h), expected)


@pytest.mark.parametrize(
    ("m", "k", "n"), [(3, 5, 7), (0, 70, 70), (70, 0, 70), (97, 64, 65), (65, 4200, 450)]
)
def test_dense_products_whichever_library_takes_them(m, k, n):
    left, right = torch.randn(k, m).T, torch.randn(k, n)
    expected = left.double() @ right.double()
    close = {"check_dtype": False, "atol": 2e-5 * k**0.5, "rtol": 1e-5}
    assert_close(ops.dense_product(left, right), expected, **close)
    ops.add_product(total := torch.ones(m, n), left, right)
    assert_close(total, expected + 1, **close)
    ops.add_gram(gram := torch.ones(n, n), right)
    assert_close(gram.tril(), (right.double().T @ right.double() + 1).tril(), **close)


@pytest.mark.parametrize("build", [torch.nn.Linear, lambda n, m: Conv1D(m, n)])
def test_a_dense_layer_on_our_kernel_gives_its_own_output_and_gradient(build, monkeypatch):
    monkeypatch.setattr(tb._matrices.ops, "kernel_outruns_blas", lambda: True)
    module, input = build(40, 72), torch.randn(3, 50, 40, requires_grad=True)
    torch.nn.init.normal_(module.bias)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        output = dense_output(TargetLayer("", module), input)
    assert not saved
    expected, probe = module.double()(input.double()), torch.randn_like(output)
    (gradient,) = torch.autograd.grad(expected, input, probe.double())
    module.float()
    assert relative(output, expected) < 1e-6
    assert relative(torch.autograd.grad(output, input, probe)[0], gradient) < 1e-6


def test_the_probe_has_the_curvature_of_the_divergence():
    logits = torch.randn(6)
    probes = TASKS["classification"].probe(
        logits.expand(100_000, 6), torch.Generator().manual_seed(0)
    )
    chances = logits.softmax(0)
    assert relative(probes.T @ probes / len(probes), chances.diag() - chances.outer(chances)) < 0.02
    probes = TASKS["multi-label"].probe(logits.expand(100_000, 6), torch.Generator().manual_seed(0))
    chances = logits.sigmoid()
    assert relative(probes.T @ probes / len(probes), (chances * (1 - chances)).diag()) < 0.02


def test_drawn_rows_stand_for_all_and_padding_has_no_weight():
    x, is_real = torch.randn(400, 50, 5) @ torch.randn(5, 5) + 100, torch.arange(50) < 30
    x[:, ~is_real] = 1e4
    gradients = torch.randn(400, 50, 3).sign() * is_real[:, None]
    with offload_cache() as offload:
        generator = torch.Generator().manual_seed(0)
        choice, rows = choose_rows(
            gradients, gradients.norm(dim=2), is_real.expand(400, 50), 4000, generator, offload
        )
        moments = Moments(torch.full((5,), 99.0), 0, 1, True)
        moments.add(0, choice, choice.of(x.flatten(0, 1)))
    real = x[:, is_real].flatten(0, 1).double()
    assert 3700 < len(rows) < 4700
    for share in (0.0, 0.5):
        assert relative(moments.summary(share).covariance, real.T.cov()) < 0.1
        assert relative(moments.summary(share).mean, real.mean(0)) < 1e-3


def test_the_budget_is_shared_as_trying_everything_would():
    menus = [[Option(n, scale / n, (), ()) for n in range(1, 9)] for scale in (1.0, 3.1, 17.0)]
    for weights in range(3, 25):
        fitting = [c for c in itertools.product(*menus) if sum(o.cost for o in c) <= weights]
        best = min(sum(option.loss for option in choice) for choice in fitting)
        assert sum(o.loss for o in budget.best_options(menus, weights)) == pytest.approx(best)


def test_the_limit_on_refinement_is_known_beforehand():
    large, within = (tb.Architecture.low_rank(rows, 1, 1) for rows in (32768, 32767))
    assert is_refinable(within)
    assert not is_refinable(large)
    with pytest.raises(ValueError, match="too large to refine"):
        tb.factorize(torch.ones(1, 1), large, refine=1)
    with pytest.raises(ValueError, match="must be finite"):  # the check that comes next
        tb.factorize(torch.full((1, 1), torch.nan), within, refine=1)


def test_grouping_finds_rows_that_share_a_subspace():
    truth = torch.randperm(96) % 4
    rows = (torch.randn(96, 1, 3) @ torch.randn(4, 3, 40)[truth])[:, 0]
    places = ops.group_rows(rows, 4)
    assert sorted(places.tolist()) == list(range(96))
    assert sum(truth[places // 24 == group].bincount().max() for group in range(4)) >= 90


def test_one_huge_channel_does_not_drown_the_others_in_damping():
    variances = torch.ones(100, dtype=torch.double)
    assert_close(damped(variances, 0.1), variances * 1.1)
    variances[0] = 5000
    assert_close(damped(variances.diag(), 0.1)[1:, 1:], 1.102 * variances[1:].diag())


@pytest.mark.parametrize(("answers", "neighbours_share"), [(4, 1 / 2), (4 * 256, 1 / 17)])
def test_a_trial_with_more_answers_is_drawn_less_toward_its_neighbour(answers, neighbours_share):
    first, _ = both = [Saliency(Unit((), ()), {}, {}) for _ in range(2)]
    _scale(both, [_Weighed([], [], [ratio], 4, answers) for ratio in (1.0, 9.0)])
    assert first.scales[None] == pytest.approx(9**neighbours_share)
