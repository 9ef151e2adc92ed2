"""`compress` with calibration batches."""

import contextlib
import copy
import itertools
import re
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from helpers import converted, correlated, mlp, state_of
from reference import relative
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchbutterfly as tb
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress import pipeline, settings, sizing, workspace
from torchbutterfly._compress.allocate.costs import Weights
from torchbutterfly._compress.allocate.plan import Planner
from torchbutterfly._compress.checks import select_layers
from torchbutterfly._compress.pipeline import fit, measure
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import Transform, transforming
from torchbutterfly._evaluate.verdict import is_ruined
from torchbutterfly._matrices import progress
from torchbutterfly._model.sizes import budget_of

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


def compressed(model, keep=0.25, calibration=None, **options):
    model = copy.deepcopy(model)
    return model, tb.compress(model, keep, calibration=calibration, **options)


def test_it_beats_the_weights_alone_and_reports_the_real_change():
    model, batches, x = mlp(), correlated(10, 32), torch.cat(correlated(10, 32))
    small, report = compressed(model, calibration=batches)
    assert relative(small(x), model(x)) < relative(compressed(model)[0](x), model(x)) / 4
    assert report.params_after <= 0.25 * report.params_before
    assert report.output_error == pytest.approx(
        relative(small(batches[-1]), model(batches[-1])), rel=1e-3
    )


@pytest.mark.parametrize("bias", [True, False])
def test_a_layer_is_exact_on_the_subspace_that_it_sees(bias):
    model, basis = nn.Sequential(nn.Linear(64, 64, bias)), torch.randn(4, 64)
    x = torch.randn(400, 4) @ basis + torch.randn(64)
    small, _ = compressed(model, 0.2, calibration=x[:300].split(30))
    assert relative(small(x[300:]), model(x[300:])) < 0.01


def test_the_budget_goes_where_it_matters():
    class TwoBranches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(96, 96), nn.Linear(96, 96)
            self.unused, self.ignored = nn.Linear(96, 96), nn.Linear(96, 96)

        def forward(self, x):
            self.ignored(x)
            return self.loud(x) + 1e-3 * self.quiet(x)

    _, report = compressed(TwoBranches(), 0.55, calibration=torch.randn(20, 32, 96).unbind())
    assert [layer.name for layer in report.layers] == ["quiet"]
    assert "dense" in report.skipped["loud"]
    assert "never reached" in report.skipped["unused"]
    assert "does not depend" in report.skipped["ignored"]
    assert report.params_before == 2 * 96 * 96


def test_every_form_of_batches_gives_the_same_model():
    model, batches = mlp(), correlated(4, 32)
    x, buffer = torch.cat(batches), torch.empty(16, 32)
    expected = compressed(model, calibration=batches)[0].state_dict()
    for form in (
        (buffer.copy_(batch) for batch in batches),
        DataLoader(TensorDataset(x, torch.zeros(len(x))), 16),
        DataLoader(TensorDataset(x.double()), 16),
        [{"input": batch, "labels": None} for batch in batches],
    ):
        assert_close(compressed(model, calibration=form)[0].state_dict(), expected, rtol=0, atol=0)


def test_a_lone_batch_is_parted_unless_it_is_one_sample():
    model, (batch,) = mlp(), correlated(1, 32, 50)
    assert 0 < compressed(model, calibration=[batch])[1].output_error < 0.2
    with pytest.raises(ValueError, match=r"one sample.*calibration=None"):
        compressed(model, calibration=[batch[:1]])
    with pytest.warns(UserWarning, match="agreement was not measured"):
        _, report = compressed(model, calibration=[batch], forward=lambda m, x: m(x).cumsum(0))
    assert report.output_error is None


def test_calibration_must_be_given():
    model = mlp()
    state = state_of(model)
    with pytest.raises(TypeError, match=r"calibration=batches.*calibration=None"):
        tb.compress(model, 0.5)
    assert state_of(model) == state


def test_a_ruined_model_is_told_from_a_good_one():
    model, batches = mlp(), list(torch.randn(10, 200, 32))
    model[4].bias.data -= model(batches[0]).detach().mean(0)
    with pytest.warns(UserWarning, match="agreement with the dense one is only"):
        assert is_ruined(compressed(model, 0.05, calibration=batches, logits=True)[1])
    assert not is_ruined(compressed(model, 0.8, calibration=batches, logits=True)[1])


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.double])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_frozen_models_in_any_precision_and_mode(dtype, mode):
    model = mlp().to(dtype).requires_grad_(False)
    with mode():
        report = tb.compress(model, 0.25, calibration=correlated(10, 32))
    assert report.output_error < 0.1
    assert {(p.dtype, p.requires_grad, p.is_inference()) for p in model.parameters()} == {
        (dtype, False, False)
    }


@pytest.mark.parametrize(
    "forward",
    [
        torch.no_grad()(lambda model, batch: model(batch)),
        lambda model, batch: torch.from_numpy(model(batch).detach().numpy()),  # autograd is lost
    ],
)
def test_an_output_with_no_gradient(forward):
    report = compressed(mlp(), calibration=correlated(10, 32), forward=forward)[1]
    assert len(report.layers) == 3
    assert report.output_error < 0.1


def test_the_rest_of_the_model_is_left_as_found():
    model = nn.Sequential(
        nn.Linear(32, 64), nn.BatchNorm1d(64), nn.Dropout(), nn.ReLU(True), nn.Linear(64, 32)
    )
    model[2].eval()
    model[1].register_forward_hook(lambda *_: None)
    model(torch.randn(8, 32)).sum().backward()
    batches = correlated(5, 32)
    state, random_state = state_of(model[1]), torch.get_rng_state()
    tb.compress(model, 0.25, calibration=batches)
    assert state_of(model[1]) == state
    assert [module.training for module in model] == [True, True, False, True, True]
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("calls", [1, 3, 12, 30, 60, "once the layers are swapped"])
def test_ctrl_c_leaves_the_model_dense_and_whole(calls):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 2, 64, batch_first=True), 2)
    state, counter = state_of(model), itertools.count()

    def forward(model, batch):
        if converted(model) if isinstance(calls, str) else next(counter) == calls:
            raise KeyboardInterrupt
        return model(batch)

    with pytest.raises(KeyboardInterrupt):
        tb.compress(model, 0.25, calibration=torch.randn(3, 4, 5, 32).unbind(), forward=forward)
    assert state_of(model) == state


@pytest.mark.parametrize(("effort", "passes"), [("quick", 2), ("normal", 7)])
def test_each_block_runs_a_few_times_however_deep_the_model(effort, passes, monkeypatch):
    monkeypatch.setattr(Transform, "judge", lambda *_: None)  # its timing repeats by the clock

    def passes_of_the_busiest_block(depth):
        model, rows = nn.Sequential(*(mlp(32, 64, 32) for _ in range(depth))), Counter()
        for block in model:
            block[1].register_forward_hook(lambda part, _x, y: rows.update({part: len(y)}))
        tb.compress(model, 0.3, calibration=correlated(100, 32), effort=effort)
        return max(rows.values()) / 1600

    for depth in (2, 8):
        assert 0.25 < passes_of_the_busiest_block(depth) < passes


def test_more_effort_loses_less():
    model = nn.TransformerEncoderLayer(64, 2, 256, batch_first=True).eval()
    mixing = torch.randn(12, 64)
    *batches, unseen = torch.randn(11, 24, 20, 12) @ mixing
    (quick, _), (normal, normal_fits), (_, thorough_fits) = (
        compressed(model, 0.2, calibration=batches, effort=effort)
        for effort in ("quick", "normal", "thorough")
    )
    assert relative(normal(unseen), model(unseen)) < relative(quick(unseen), model(unseen))
    # The first layer that is refined has the same problem at both levels, so sweeps can only help.
    pairs = zip(thorough_fits.layers, normal_fits.layers, strict=True)
    longer, shorter = next(pair for pair in pairs if len(pair[0].architecture) > 2)
    assert longer.weighted_error < shorter.weighted_error
    with pytest.raises(ValueError, match="'quick', 'normal' or 'thorough'"):
        tb.compress(model, 0.2, calibration=batches, effort="fast")


def test_min_agreement_gives_a_smaller_model_for_less(monkeypatch):
    model, batches, steps = mlp(), torch.randn(40, 64, 32).unbind(), Counter()
    model[4].bias.data -= model(batches[0]).detach().mean(0)  # or the baseline would raise the aim
    for module, name in ((pipeline, "measure_saliency"), (sizing, "fit")):
        step = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, n=name, f=step: steps.update([n]) or f(*a))
    sizes = []
    for aim in (0.9, 0.98):
        small, report = compressed(model, None, min_agreement=aim, calibration=batches)
        assert steps.pop("measure_saliency") == 1
        assert steps.pop("fit") <= 1 + 3  # the first is the rough one
        assert aim - 0.005 < tb.compare(small, model, [torch.randn(2000, 32)]).agreement
        smaller = 0.75 * report.params_after / report.params_before
        assert compressed(model, smaller, calibration=batches)[1].agreement < aim
        steps.clear()
        sizes.append(report.params_after)
    assert sizes[0] < sizes[1]


def test_an_agreement_out_of_reach_changes_nothing():
    model = mlp()
    state = state_of(model)
    with pytest.warns(UserWarning, match="unchanged"):
        report = tb.compress(model, min_agreement=1, calibration=torch.randn(10, 16, 32).unbind())
    assert state_of(model) == state
    assert (report.layers, report.params_after) == ((), report.params_before)
    assert "unchanged" in str(report)


def test_what_is_too_large_to_refine_is_said_before_any_batch_is_read():
    def batches():
        raise KeyboardInterrupt
        yield

    model = nn.Sequential(nn.Linear(4, 40_000))
    with pytest.warns(UserWarning, match="too large to refine"), pytest.raises(KeyboardInterrupt):
        tb.compress(model, 0.6, calibration=batches())
    bases = tb.Architecture.shared_bases(40_000, 4, (2, 2), 1)
    with pytest.raises(ValueError, match="'0' needs refinement"):
        tb.compress(model, 0.6, calibration=batches(), architecture=lambda *_: bases)
    with pytest.warns(UserWarning, match="too large to refine"):
        assert tb.compress(model, 0.8, calibration=correlated(10, 4)).agreement > 0.95


class Blocks(nn.Module):
    """Blocks that are wired in ways that skipping finished ones could get wrong."""

    def __init__(self, wiring):
        super().__init__()
        self.wiring, self.memory = wiring, []
        self.blocks = nn.ModuleList(mlp(32, 48, 32) for _ in range(3))
        if wiring == "side channel":
            self.blocks[0][1].register_forward_hook(lambda _m, _x, y: self.memory.append(y[:, :32]))

    def forward(self, x):
        self.memory.clear()
        first = self.blocks[0](x)
        if self.wiring == "in place":
            return self.blocks[2](self.blocks[1](first.add_(x)).mul_(2))
        if self.wiring == "reused":
            return self.blocks[2](self.blocks[0](self.blocks[1](first) + x))
        second = self.blocks[1](first + x)
        if self.wiring == "routed":
            chosen = second[:, 0] > second[:, 0].mean()
            return second.index_put((chosen,), self.blocks[2](second[chosen]))
        return self.blocks[2](second + (self.memory[0] if self.memory else first))


@pytest.mark.parametrize("wiring", ["skip", "in place", "reused", "routed", "side channel"])
@pytest.mark.filterwarnings("error:.*slow")
def test_skipping_finished_blocks_changes_nothing(wiring, monkeypatch):
    def result(is_slow):
        torch.manual_seed(0)
        dense = copy.deepcopy(model := Blocks(wiring))
        with pytest.warns(UserWarning, match="slow") if is_slow else contextlib.nullcontext():
            error = tb.compress(model, 0.3, calibration=correlated(5, 32)).output_error
        if wiring == "routed":  # any change sends a few rows at the threshold the other way
            (x,) = correlated(1, 32, 400)
            error = ((model(x) - dense(x)).norm(dim=1) / dense(x).norm(dim=1)).quantile(0.9)
        assert error < 0.1
        return model.state_dict()

    if wiring == "routed":  # such models are large
        monkeypatch.setattr(settings, "SMALL_MODEL", 0)
    found = result(wiring == "side channel")
    monkeypatch.setattr(workspace, "cheapest_policy", lambda *_: None)
    assert_close(found, result(True), rtol=0, atol=0)


def test_massive_tokens_do_not_rule_the_fit(monkeypatch):
    class WithMassiveTokens(nn.Module):
        def __init__(self):
            super().__init__()
            self.blocks = nn.ModuleList(mlp(32, 96, 32) for _ in range(3))
            self.direction = nn.Parameter(100 * torch.randn(32))

        def forward(self, x):
            for block in self.blocks:
                x = x + 4 * block(functional.layer_norm(x, [32]))
                if block is self.blocks[0]:  # the least error changes which tokens these are
                    x = x + self.direction * (x[..., :1].mul(50).sin() > 0.98)
            return functional.layer_norm(x, [32])

    model, (x, *batches) = WithMassiveTokens(), torch.randn(21, 16, 20, 32)

    def typical_error():
        small, _ = compressed(model, 0.4, calibration=batches)
        return (small(x) - model(x)).norm(dim=2).median()

    limited = typical_error()
    monkeypatch.setattr("torchbutterfly._compress.statistics.rows._LARGEST_TOKEN", torch.inf)
    assert limited < 0.8 * typical_error()


def test_a_weight_that_is_only_read_is_calibrated():
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.qkv, self.shift = nn.Linear(32, 96, False), nn.Parameter(torch.randn(96))

        def forward(self, x):
            return functional.linear(x, weight=self.qkv.weight, bias=self.shift)

    model, batches = Reader(), correlated(10, 32)
    small, report = compressed(model, 0.4, calibration=batches)
    assert converted(small) == ["qkv"]
    assert report.output_error == pytest.approx(
        relative(small(batches[-1]), model(batches[-1])), rel=1e-3
    )
    assert report.output_error < 0.05


def test_given_architectures_and_convolutions():
    model = nn.Sequential(nn.Conv2d(4, 32, 3, padding=1), nn.ReLU(), nn.Conv2d(32, 32, 1))
    batches = [
        batch[..., None, None] + 0.1 * torch.randn(16, 4, 5, 5) for batch in correlated(10, 4)
    ]

    def monarch(_, conv):
        return tb.Architecture.monarch(*conv.weight.flatten(1).shape, (2, 2), 3)

    small, report = compressed(model, 0.5, calibration=batches, architecture=monarch)
    assert [layer.architecture for layer in report.layers] == [monarch("", c) for c in model[::2]]
    plain, x = compressed(model, 0.5, architecture=monarch)[0], batches[-1]
    assert relative(small(x), model(x)) < relative(plain(x), model(x)) / 3


def test_a_model_that_writes_to_its_input_is_fitted_like_one_that_does_not():
    def writing(model, batch):
        return model(batch.mul_(2))

    model, batches = mlp(), correlated(10, 32)
    small, _ = compressed(model, calibration=batches, forward=writing)
    expected, _ = compressed(model, calibration=batches, forward=lambda m, batch: m(2 * batch))
    assert_close(small.state_dict(), expected.state_dict())


def test_two_threads_give_the_same_bits_every_time(monkeypatch):
    monkeypatch.setattr(settings.Effort, "sweeps_for", lambda *_: 3)
    torch.set_num_threads(2)
    model = nn.TransformerEncoderLayer(192, 3, 768, batch_first=True).eval()
    batches = (torch.randn(10, 8, 100, 24) @ torch.randn(24, 192)).unbind()
    first, second = (compressed(model, 0.2, calibration=batches)[0].state_dict() for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(("is_padded", "is_small"), [(False, False), (True, False), (False, True)])
def test_only_batches_that_need_it_get_a_backward_pass(is_padded, is_small, monkeypatch):
    monkeypatch.setattr(settings, "SMALL_MODEL", 10**6 if is_small else 10**3)

    class Masked(nn.Module):
        def __init__(self):
            super().__init__()
            self.mlp = mlp()

        def forward(self, input, attention_mask):
            output = self.mlp(input)
            with_gradients.extend([len(input)] * output.requires_grad)
            return output

    mask, with_gradients = (torch.arange(5) < 5 - is_padded).expand(16, 5), []
    batches = [{"input": x, "attention_mask": mask} for x in torch.randn(40, 16, 5, 32)]
    tb.compress(Masked().requires_grad_(False), 0.4, calibration=batches)
    assert sum(with_gradients) == (576 if is_padded or is_small else 288)


STAGES = ["measuring gradients", "weighing the blocks", "fitting the blocks", "judging"]


def test_a_log_gets_a_line_for_each_stage_on_request(capsys):
    for shown in (False, None):
        compressed(mlp(), calibration=correlated(10, 32), progress=shown)
    assert capsys.readouterr() == ("", "")
    compressed(mlp(), calibration=correlated(10, 32), progress=True)
    assert [line.split(":")[0] for line in capsys.readouterr().err.splitlines()] == STAGES


def test_a_long_stage_logs_a_line_a_minute(monkeypatch, capsys):
    clock = itertools.count(step=10)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=clock.__next__))
    assert list(progress.tracked(range(20), "fitting", None)) == list(range(20))
    assert re.findall(r"fitting: .* (\d+)/20 .*\n", capsys.readouterr().err) == ["5", "11", "17"]


def test_a_terminal_gets_a_bar_for_each_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "can_draw_bars", lambda: True)
    compressed(mlp(), calibration=correlated(10, 32), progress=True)
    drawn = capsys.readouterr().err
    assert "\n" not in drawn
    assert list(dict.fromkeys(re.findall(r"\r([a-z ]+): +\d+%\|", drawn))) == STAGES


def test_plans_of_any_size_are_fitted_from_one_measurement_and_scored_on_given_batches():
    model, batches, (x,) = mlp(), correlated(10, 32), correlated(1, 32, 100)
    effort, dense = settings.EFFORTS["normal"], copy.deepcopy(model)
    selection, runner = select_layers(model, None, None), Runner(model, Preserved(None))
    with transforming(model), workspace.surveying(runner, batches, selection, [x]) as work:
        measured = measure(work, effort)
        planner = Planner(measured, measured.saliencies, Weights(False))
        evaluator = work.evaluator(work.splits.validation)
        for keep in (0.5, 0.25):
            fits = fit(work, measured, planner.plan(budget_of(selection.layers, keep)), effort)
            alone = compressed(dense, keep, calibration=batches)[0]
            error = relative(alone(x), dense(x))
            assert evaluator.scores(fits).output_error == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize(("gibibytes", "samples"), [(1, 30), (2, 60), (64, 113)])
def test_pieces_grow_with_the_room_on_a_device_but_stay_several(gibibytes, samples, monkeypatch):
    monkeypatch.setattr(workspace, "room_on", lambda _: gibibytes << 30)
    model, batches = mlp(), [torch.randn(1000, 100, 32)]
    selection, runner = select_layers(model, None, None), Runner(model, Preserved(None))
    with transforming(model), workspace.surveying(runner, batches, selection) as work:
        pieces = work.in_pieces(work.splits.train)
    assert max(map(len, pieces)) == pytest.approx(samples, rel=0.1)
