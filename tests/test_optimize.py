"""`optimize`, on a small classifier that is trained here, and whose true loss can be counted."""

import copy
import functools
import json
import math

import pytest
import torch
from helpers import converted, mlp, state_of
from torch import nn

import torchbutterfly as tb
from torchbutterfly._evaluate.labels import Labels
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import Quality
from torchbutterfly._optimize import candidates, search
from torchbutterfly._optimize.loss import loss_of, samples_to_tell
from torchbutterfly._optimize.report import with_rounding
from torchbutterfly._quantize import ranges

WIDTH, CLASSES = 128, 4


def samples(count, seed):
    """Classes that overlap, in a few directions of a wide input."""
    fixed, own = (torch.Generator().manual_seed(x) for x in (99, seed))
    centres, mixing = (
        torch.randn(CLASSES, 12, generator=fixed),
        torch.randn(12, WIDTH, generator=fixed),
    )
    labels = torch.randint(CLASSES, (count,), generator=own)
    hidden = 0.7 * centres[labels] + torch.randn(count, 12, generator=own)
    return hidden @ mixing / 4 + 0.1 * torch.randn(count, WIDTH, generator=own), labels


def batches(count=2000, seed=1, size=100):
    return list(zip(*(x.split(size) for x in samples(count, seed)), strict=True))


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.classifier = mlp(WIDTH, 512, WIDTH), nn.Linear(WIDTH, CLASSES)

    def forward(self, x):
        return self.classifier(self.body(x))


@functools.cache
def trained():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Classifier()
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    for x, labels in batches(10_000, 0):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()
    optimizer.zero_grad()
    return model.eval()


@pytest.fixture
def model():
    return copy.deepcopy(trained())


@pytest.fixture(autouse=True)
def _clock_that_counts_bytes(monkeypatch):
    """No test may depend on a timing. Each export is taken to be faster than the one before it."""
    real = candidates.Workshop.seconds

    def seconds(workshop, contenders):
        assert all(x > 0 for x in real(workshop, contenders))
        return [
            sum(x.nbytes for x in each.state_dict().values()) + (each is workshop.dense)
            if isinstance(each, nn.Module)
            else 1 / (place + 1)
            for place, each in enumerate(contenders)
        ]

    monkeypatch.setattr(candidates, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(candidates.Workshop, "seconds", seconds)


@torch.no_grad()
def accuracy(model, count=20_000, seed=2):
    x, labels = samples(count, seed)
    return 100 * float((model(x).argmax(1) == labels).double().mean())


def test_the_true_loss_is_within_the_goal_and_a_looser_goal_gives_a_smaller_model():
    sizes = []
    for max_loss in (0.5, 8):
        report = tb.optimize(model := copy.deepcopy(trained()), batches(), max_loss=max_loss)
        assert accuracy(trained()) - accuracy(model) <= max_loss
        assert report.model_params_after < 0.5 * report.model_params_before
        assert [step.split()[0] for step in report.steps] == ["kept", "rounded", "fused"]
        assert sum(each.is_chosen for each in report.candidates) == 1
        sizes.append(report.model_params_after)
    assert sizes[1] < sizes[0]


def test_the_verdict_is_of_the_final_model_on_samples_that_chose_nothing(model, monkeypatch):
    seen, reference = [], candidates.Workshop.reference
    monkeypatch.setattr(
        candidates.Workshop, "reference", lambda own, x: seen.append(x) or reference(own, x)
    )
    validation = batches(1000, 3)
    report = tb.optimize(model, batches(), validation=validation)
    choosing, (x, labels) = (list(map(torch.cat, zip(*part, strict=True))) for part in seen)
    both = torch.cat([choosing[0], x])
    assert torch.equal(both[:, 0].sort().values, samples(1000, 3)[0][:, 0].sort().values)
    with torch.no_grad():
        before, after = (
            100 * float((m(x).argmax(1) == labels).double().mean()) for m in (trained(), model)
        )
    assert (report.score_before, report.score_after) == pytest.approx((before, after))
    assert report.loss == pytest.approx(before - after)
    assert report.samples == len(x) == 300


def test_the_report_is_short_and_its_json_has_the_layers(model, tmp_path):
    report = tb.optimize(model, batches())
    assert isinstance(report, tb.Report)
    assert "body.0" not in str(report)
    assert all(words in str(report) for words in ("8 bits alone", "95% interval", "rounded"))
    found = json.loads(json.dumps(report.to_dict()))
    assert sorted(layer["name"] for layer in found["layers"]) == sorted(converted(model))
    (axes,) = report.plot(tmp_path / "plot.png").axes
    points = [tuple(line.get_xydata()[0]) for line in axes.lines[:-1]]
    assert points == [(each["speedup"], each["loss"]) for each in found["candidates"]]


def test_with_no_labels_the_estimate_is_on_the_safe_side(model):
    report = tb.optimize(model, [x for x, _ in batches(5000)], max_loss=2)
    assert report.loss is None
    assert "kept" in report.steps[0]
    assert accuracy(trained()) - accuracy(model) <= 2
    assert "no labels" in str(report)


def test_labels_that_the_model_does_not_know_allow_no_ruin(model):
    foreign = [{"x": x, "labels": torch.randint(CLASSES, (len(x),))} for x, _ in batches()]
    report = tb.optimize(
        model, foreign, forward=lambda m, batch: m(batch["x"]), task="classification"
    )
    assert "chosen without them" in " ".join(report.notes)
    assert accuracy(trained()) - accuracy(model) <= 1


def test_too_few_samples_give_8_bits_alone_and_say_how_many_would_do(model):
    with pytest.warns(UserWarning, match="too few samples"):
        report = tb.optimize(model, [x for x, _ in batches(50, size=5)])
    assert report.steps[0] == "rounded to 8 bits"
    assert report.samples_needed >= 384
    assert f"About {report.samples_needed:,} would do" in " ".join(report.notes)


def test_a_metric_sets_the_size(model):
    report = tb.optimize(model, [x for x, _ in batches()], metric=accuracy, max_loss=0.5)
    assert report.loss == pytest.approx(accuracy(trained()) - accuracy(model))
    assert report.loss <= 0.5
    assert "kept" in report.steps[0]


def test_a_goal_that_nothing_smaller_meets_leaves_the_floats(model):
    x = samples(50, 4)[0]
    aim = model(x).detach()
    error = lambda m: -1e3 * float((m(x) - aim).abs().max())  # noqa: E731
    report = tb.optimize(model, batches(), metric=error, max_loss=0.05)
    assert converted(model) == []
    assert report.loss <= 0.05


def test_where_8_bits_fail_the_sizes_stay_in_float(model):
    def metric(model):
        return accuracy(model) - 5 * any(x.dtype == torch.int8 for x in model.state_dict().values())

    report = tb.optimize(model, batches(), metric=metric)
    assert "kept" in report.steps[0]
    assert all(layer.bits is None for layer in report.layers)


def test_a_size_that_surely_fails_the_verdict_gives_way(model, monkeypatch):
    monkeypatch.setattr(candidates, "loss_of", lambda *_: candidates.Loss(0.0))
    monkeypatch.setattr(search, "_ROUGH_SHARE", 0)
    report = tb.optimize(model, batches())
    assert any(each.keep < 0.05 for each in report.candidates)
    assert accuracy(trained()) - accuracy(model) <= 1


def test_a_loss_too_small_to_see_does_not_send_the_search_to_the_smallest_size(model, monkeypatch):
    monkeypatch.setattr(candidates, "loss_of", lambda *_: candidates.Loss(1e-4, 1e-4))
    shares, plan = [], search.Planner.plan

    def recorded(planner, budget):
        shares.append((budget - planner.least) / (planner.most - planner.least))
        return plan(planner, budget)

    monkeypatch.setattr(search.Planner, "plan", recorded)
    tb.optimize(model, batches())
    assert list(dict.fromkeys(shares)) == pytest.approx([0.4, 0.2, 0.14, 0.098], abs=0.003)


def test_the_layers_are_in_the_models_order_when_only_later_ones_are_rounded(model):
    compression = tb.compress(model, 0.5, calibration=batches(), effort="quick")
    rounding = tb.quantize(model, calibration=batches(), include=converted(model)[1])
    assert [layer.name for layer in rounding.layers] == converted(model)[1:2]
    report = with_rounding(compression, rounding, model)
    assert [layer.name for layer in report.layers] == converted(model)


def test_a_second_run_fits_nothing_again(model, tmp_path, monkeypatch):
    tb.optimize(first := copy.deepcopy(model), batches(), cache=tmp_path)
    monkeypatch.setattr("torchbutterfly._compress.pipeline.Targets", None)
    tb.optimize(model, batches(), cache=tmp_path)
    torch.testing.assert_close(model.state_dict(), first.state_dict(), rtol=0, atol=0)


def test_an_interruption_at_the_last_step_leaves_the_model_as_it_was(model, monkeypatch):
    before, finish = state_of(model), candidates.Workshop.finish

    def interrupted(workshop, own):
        step = finish(workshop, own)
        if own is model:
            raise KeyboardInterrupt
        return step

    monkeypatch.setattr(candidates.Workshop, "finish", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tb.optimize(model, batches())
    assert state_of(model) == before


def test_an_encoder_with_padding_is_fused_and_keeps_its_hooks_and_mode():
    layer = nn.TransformerEncoderLayer(64, 4, 256, 0.0, batch_first=True)
    model, calls = nn.TransformerEncoder(layer, 2), []
    dense = copy.deepcopy(model).eval()
    model.register_forward_hook(lambda *_: calls.append(1) and None)
    mixing, mask = torch.randn(4, 64), torch.arange(12) >= torch.randint(4, 13, (200, 8, 1))
    given = [{"src": torch.randn(8, 12, 4) @ mixing, "src_key_padding_mask": m} for m in mask[:41]]
    report = tb.optimize(model, given[1:], batch_size=3)
    assert report.steps[-1] == "fused 2 blocks"
    assert report.batch_size == 3
    assert model.training
    calls.clear()
    with torch.no_grad():
        ours, theirs = (m.eval()(**given[0])[~mask[0]] for m in (model, dense))
    assert calls == [1]
    assert torch.cosine_similarity(ours, theirs).mean() > 0.98


def test_a_language_model_is_judged_on_as_many_tokens_as_may_be_kept(monkeypatch):
    from transformers import GPT2Config, GPT2LMHeadModel

    monkeypatch.setattr(candidates, "_MOST_OUTPUTS", 20 * 16 * 50)
    model = GPT2LMHeadModel(GPT2Config(vocab_size=50, n_embd=64, n_layer=1, n_head=2)).eval()
    dense, texts = copy.deepcopy(model), torch.randint(50, (400, 16))
    report = tb.optimize(model, texts.split(10), max_loss=0.02)
    assert report.samples == 20
    assert tb.compare(model, dense, [texts[:100]]).agreement > 0.8
    assert model.generate(texts[:1], max_new_tokens=2, do_sample=False).shape == (1, 18)


@pytest.mark.parametrize(
    ("task", "dtype"), [("regression", torch.float), ("embedding", torch.bfloat16)]
)
def test_other_tasks_lose_no_more_than_they_may(model, task, dtype):
    model.to(dtype)
    dense, inputs = copy.deepcopy(model), [x.to(dtype) for x, _ in batches()]
    report = tb.optimize(model, inputs, task=task)
    assert "kept" in report.steps[0]
    assert tb.compare(model, dense, [samples(2000, 5)[0].to(dtype)], task=task).agreement > 0.99


def test_for_onnx_each_candidate_is_judged_as_a_file(model, monkeypatch):
    runtime = pytest.importorskip("torchbutterfly._export.runtime")
    written, write = [], runtime.write
    monkeypatch.setattr(runtime, "write", lambda *args: written.append(1) or write(*args))
    monkeypatch.setattr(search, "_MOST_FITS", 1)
    report = tb.optimize(model, batches(), runtime="onnx", batch_size=32, max_loss=2)
    assert len(written) == len(report.candidates) >= 3
    assert "ONNX Runtime" in str(report)
    assert accuracy(trained()) - accuracy(model) <= 2


@pytest.mark.parametrize("is_coarse", [False, True])
def test_for_onnx_ranges_are_fixed_unless_that_loses_too_much(model, monkeypatch, is_coarse):
    model = nn.Sequential(nn.LayerNorm(WIDTH), model).eval()
    monkeypatch.setattr(search, "compressed", lambda *_: [])
    if is_coarse:
        monkeypatch.setattr(ranges, "_HEADROOM", 100)
        monkeypatch.setattr(ranges, "MOST_ERROR", math.inf)
    before = accuracy(model)
    report = tb.optimize(model, batches(), runtime="onnx", metric=accuracy, task="classification")
    names = ["float", "8 bits, fixed ranges", *["8 bits"] * is_coarse]
    assert [each.name for each in report.candidates] == names
    assert report.candidates[-1].is_chosen
    assert (report.candidates[1].loss > 1) == is_coarse

    x, labels = samples(20_000, 2)
    program = torch.onnx.export(model, (x,), verbose=False)
    assert ("ReduceMin" in {node.op_type for node in program.model.graph}) == is_coarse
    assert abs(100 * (program(x)[0].argmax(1) == labels).float().mean() - before) < 1


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"max_loss": -1}, ValueError, "max_loss"),
        ({"max_loss": math.nan}, ValueError, "max_loss"),
        ({"max_loss": "1"}, TypeError, "max_loss"),
        ({"runtime": "tensorrt"}, ValueError, "'pytorch' or 'onnx'"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"metric": 3}, TypeError, "metric must be a function"),
        ({"metric": lambda model: {"accuracy": 1}}, TypeError, "one number"),
        ({"metric": lambda model: math.nan}, ValueError, "finite"),
        ({"validation": torch.zeros(3, WIDTH)}, TypeError, "validation must be an iterable"),
        ({"validation": [(torch.zeros(20, WIDTH), torch.full((20,), 7))]}, ValueError, "0 to 3"),
        ({"calibration": None}, TypeError, "calibration must be an iterable"),
        ({"calibration": batches(2)}, ValueError, "separate samples"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(model, options, kind, words):
    before = state_of(model)
    with pytest.raises(kind, match=words):
        tb.optimize(model, **{"calibration": batches(200)} | options)
    assert state_of(model) == before


def test_a_model_that_has_lost_something_already_is_refused(model):
    tb.quantize(model)
    with pytest.raises(ValueError, match="optimize the dense model"):
        tb.optimize(model, batches(200))


def judged(count, wrong, lost, gained, lead=1.0):
    """Of two classes, where the reference is `wrong` so often, and so many answers change."""
    forward, theirs = Preserved(None, None, "classification"), torch.tensor([[lead, 0]] * count)
    quality = Quality(forward, forward.settle(nn.Identity(), theirs))
    ours, labels = theirs.clone(), (torch.arange(count) < wrong).long()
    ours[wrong - gained : wrong + lost] = torch.tensor([0, 1.0])
    parts = (forward.parts(x, nn.Identity(), x) for x in (ours, theirs))
    quality.add(forward, *parts, Labels(labels, True))
    return quality


def test_many_labels_are_taken_at_their_word_and_few_are_not():
    assert loss_of(judged(100_000, 10_000, 2000, 2000), True).points == pytest.approx(0, abs=0.02)
    lucky, unlucky = (loss_of(judged(100, 10, *x), True).points for x in ((0, 4), (4, 0)))
    assert 0.3 < lucky < unlucky < 2


def test_few_samples_lean_to_the_safe_side_of_the_rule():
    """4% of the answers change and 10% are wrong, so the rule gives 16 / 19 points."""
    few, more = (loss_of(judged(250 * n, 25 * n, 6 * n, 4 * n), True).points for n in (1, 16))
    assert few > 1 > more > 0.8


def test_every_change_counts_where_the_reference_never_errs():
    assert loss_of(judged(200, 0, 3, 0), True).points == pytest.approx(100 * 3.5 / 200)


def test_a_model_that_is_sure_of_its_own_training_samples_is_expected_to_err_on_new_ones():
    def loss(lead, stake):
        return loss_of(judged(200, 0, 3, 0, lead), True, stake).points

    counted = 100 * 3.5 / 200
    assert counted / 2 < loss(4.0, 1) < loss(7.0, 1) < counted
    # Samples that are said to be new, a model with no doubt, and one whose doubt is plainly false.
    assert [loss(4.0, 0), loss(30.0, 1), loss(1.0, 1)] == pytest.approx([counted] * 3)


@pytest.mark.parametrize("allowed", [0.5, 1, 2])
def test_a_model_that_truly_never_errs_loses_under_twice_what_it_may(allowed):
    lost = round(2 * allowed * 200 / 100)
    assert loss_of(judged(200, 0, lost, 0, 3.6), True, allowed).points > allowed


def test_the_samples_that_are_needed_follow_from_the_changed_answers():
    assert samples_to_tell(judged(1000, 100, 20, 20), True, 1) == math.ceil(1.96**2 * 400)
