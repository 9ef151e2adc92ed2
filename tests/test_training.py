import copy

import pytest
import torch
from helpers import correlated, mlp, state_of
from reference import relative
from torch.utils.data import DataLoader

import torchbutterfly as tb


@pytest.fixture
def pair():
    teacher = mlp()
    student = copy.deepcopy(teacher)
    tb.compress(student, 0.25, calibration=None)
    return student, teacher


@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16])
def test_distillation_closes_the_gap(pair, dtype):
    student, teacher = (model.to(dtype) for model in pair)
    student[0].bias.requires_grad_(False)
    x, frozen, state = (
        torch.cat(correlated(5, 32)).to(dtype),
        student[0].bias.clone(),
        state_of(teacher),
    )
    before = relative(student(x), teacher(x))
    with torch.no_grad():
        losses = tb.distill(student, teacher, iter(correlated(150, 32)), epochs=2, lr=5e-3)
    assert losses[1] < losses[0]
    assert relative(student(x), teacher(x)) < 0.6 * before
    assert state_of(teacher) == state
    assert torch.equal(student[0].bias, frozen)
    assert student.training
    assert all(p.grad is None for p in student.parameters())


@pytest.mark.parametrize("noise", [1e-5, 1e-3, 1e-1])
def test_the_default_rate_suits_a_student_at_any_distance(noise):
    teacher, x = mlp(), torch.cat(correlated(5, 32))
    student = copy.deepcopy(teacher)
    for values in student.parameters():
        values.detach().mul_(1 + noise * torch.randn_like(values))
    before = relative(student(x), teacher(x))
    tb.distill(student, teacher, correlated(100, 32))
    assert relative(student(x), teacher(x)) < 0.6 * before


def test_a_rate_that_ruins_the_student_is_undone(pair):
    student, teacher = pair
    state = state_of(student)
    with pytest.warns(UserWarning, match="unchanged"):
        tb.distill(student, teacher, correlated(20, 32), lr=1)
    assert state_of(student) == state


@pytest.mark.filterwarnings("ignore:distill did not improve")
@pytest.mark.parametrize(
    "loader", [list, lambda rows: DataLoader(torch.cat(rows), 2, shuffle=True)]
)
def test_learning_a_few_samples_by_heart_is_not_mistaken_for_progress(loader):
    teacher, x = mlp(), torch.randn(2000, 32)
    student = copy.deepcopy(teacher)
    tb.compress(student, 0.3, calibration=torch.randn(20, 100, 32).unbind())
    before = relative(student(x), teacher(x))
    losses = tb.distill(
        student, teacher, loader(torch.randn(20, 2, 32).unbind()), epochs=20, lr=0.02
    )
    assert losses[-1] < 0.5 * before**2
    assert relative(student(x), teacher(x)) <= before


def test_logits_are_trained_by_their_divergence(pair):
    student, teacher = pair
    student[-1].bias.data += 100  # softmax ignores it
    x = correlated(10, 32)
    before = tb.compare(student, teacher, x, logits=True).divergence
    (loss,) = tb.distill(student, teacher, correlated(100, 32), logits=True)
    assert tb.compare(student, teacher, x, logits=True).divergence < 0.5 * before
    assert loss < 2 * before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": [torch.ones(4, 32), torch.full((4, 32), torch.nan)]}, "NaN"),
        ({"batches": []}, "empty"),
        ({"epochs": 0}, "epochs"),
        ({"lr": -1}, "lr"),
        ({"teacher": mlp(32, 8)}, "shape"),
    ],
)
def test_a_failure_leaves_the_student_unchanged(pair, options, message):
    student, teacher = pair
    state = state_of(student)
    with pytest.raises(ValueError, match=message):
        tb.distill(student, **{"teacher": teacher, "batches": correlated(2, 32)} | options)
    assert state_of(student) == state


def test_a_model_cannot_teach_itself(pair):
    with pytest.raises(ValueError, match="deepcopy"):
        tb.distill(pair[0], pair[0], correlated(2, 32))


def test_a_loader_that_augments_its_samples_never_trains_on_those_held_back(pair):
    class Augmented(torch.utils.data.Dataset):
        def __len__(self):
            return 200

        def __getitem__(self, index):
            return index, torch.randn(32)

    seen = {True: set(), False: set()}

    def forward(model, batch):
        if model is pair[0]:
            seen[torch.is_grad_enabled()].update(batch[0].tolist())
        return model(batch[1])

    tb.distill(*pair, DataLoader(Augmented(), 5, shuffle=True), forward=forward, epochs=3, lr=0.01)
    assert (len(seen[False]), len(seen[True])) == (20, 180)
    assert seen[False].isdisjoint(seen[True])


def test_distillation_learns_as_much_under_autocast(pair):
    (student, teacher), batches, x = pair, correlated(60, 32), torch.cat(correlated(5, 32))
    before = relative(student(x), teacher(x))
    with torch.autocast("cpu", torch.bfloat16):
        tb.distill(student, teacher, batches, epochs=2, lr=0.01)
        assert relative(student(x).float(), teacher(x).float()) < 0.6 * before
