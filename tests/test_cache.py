"""`cache`: measuring once, going on after an interruption, and never trusting a wrong entry."""

import copy
import errno
import functools
import pathlib
import shutil
import warnings

import numpy as np
import pytest
import torch
from helpers import correlated, mlp, state_of
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchbutterfly as tb
from torchbutterfly._compress import settings
from torchbutterfly._compress.cache import Cache, _method

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


@pytest.fixture(scope="module", autouse=True)
def few_sweeps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings.Effort, "sweeps_for", lambda effort, _: min(effort.sweeps, 2))
        yield


def encoder(seed=0):
    torch.manual_seed(seed)
    layer = nn.TransformerEncoderLayer(32, 2, 64, batch_first=True)
    return nn.TransformerEncoder(layer, 2).eval()


def samples(seed=0):
    rows = torch.randn(10, 12, 9, 32, generator=torch.Generator().manual_seed(seed))
    return list(rows * 0.85 ** torch.arange(32))


class Counted:
    """A `forward` that counts its runs, and can be interrupted at one of them."""

    def __init__(self, stops_at=None, scale=1):
        self.runs, self.stops_at, self.scale = 0, stops_at, scale

    def __call__(self, model, batch):
        self.runs += len(batch) == 12  # a whole batch, and not a probe
        if self.runs == self.stops_at:
            raise KeyboardInterrupt
        return model(batch) * self.scale


def compressed(cache, keep=0.4, model=None, batches=None, forward=None, **options):
    model, forward = model or encoder(), forward or Counted()
    tb.compress(
        model, keep, calibration=batches or samples(), forward=forward, cache=cache, **options
    )
    return model.state_dict()


@functools.cache
def without_cache(keep=0.4):
    return compressed(None, keep)


def assert_same_bits(found, expected):
    assert_close(found, expected, rtol=0, atol=0)


@pytest.fixture
def runs(monkeypatch):
    """Gives the runs that a compression takes, without the verdict's, which go by the clock."""
    monkeypatch.setattr("torchbutterfly._evaluate.transform.Transform.judge", lambda *_: None)

    def count(cache, keep=0.4, **options):
        forward = Counted()
        assert_same_bits(compressed(cache, keep, forward=forward, **options), without_cache(keep))
        return forward.runs

    return count


ONE_PASS = 9  # over the training batches, by which a cache knows the model


def test_measurements_serve_any_size_and_a_finished_run_needs_one_pass(tmp_path, runs):
    tb.estimate(encoder(), calibration=samples(), forward=Counted(), cache=tmp_path / "new" / "one")
    first, whole = runs(tmp_path / "new" / "one"), runs(None)
    assert 0 < first < whole
    assert runs(tmp_path / "new" / "one", 0.3) < runs(None, 0.3)
    assert runs(tmp_path / "new" / "one") == ONE_PASS
    for path in (tmp_path / "new" / "one").iterdir():
        assert load_file(path)


@pytest.mark.parametrize("share", [0.15, 0.6, 0.95])
def test_an_interrupted_run_goes_on_to_the_same_bits(tmp_path, runs, share):
    whole, model = runs(None), encoder()
    state = state_of(model)
    with pytest.raises(KeyboardInterrupt):
        compressed(tmp_path, model=model, forward=Counted(ONE_PASS + round(share * whole)))
    assert state_of(model) == state
    assert runs(tmp_path) - ONE_PASS < min(1.35 - share, 1) * whole


def test_going_on_after_any_entry_gives_the_same_bits(tmp_path, monkeypatch):
    """Heads of this size have bases whose layout shows in the last bits."""
    layers = (nn.TransformerEncoderLayer(48, 2, 96, batch_first=True) for _ in range(2))
    dense, batches = nn.Sequential(*layers).eval(), list(torch.randn(10, 6, 8, 48))
    written, write = [], Cache._write

    def noting(cache, name, tensors):
        written.extend([cache._path(name)] if cache._folder else [])
        write(cache, name, tensors)

    monkeypatch.setattr(Cache, "_write", noting)
    expected = compressed(None, 0.5, copy.deepcopy(dense), batches)
    assert_same_bits(compressed(tmp_path, 0.5, copy.deepcopy(dense), batches), expected)
    order = list(written)
    for done in range(len(order) - 4, len(order)):  # two blocks are weighed, and then fitted
        for path in order[done:]:
            path.unlink()
        assert_same_bits(compressed(tmp_path, 0.5, copy.deepcopy(dense), batches), expected)


def other_weights():
    model = encoder()
    model.layers[1].linear2.weight.data[3, 4] += 1e-4
    return {"model": model}


def other_activation():
    model = encoder()
    model.layers[1].activation = nn.functional.gelu  # in no state dict
    return {"model": model}


def other_on_one_sample():
    """As a window of attention shows on long texts alone."""
    model, rare = encoder(), samples()[5][7]

    def change(_, inputs, output):
        return output + (inputs[0] == rare).all(2, keepdim=True) * output.roll(1, 2)

    model.register_forward_hook(change)
    return {"model": model}


def other_epsilon():
    model = encoder()
    model.layers[0].norm1.eps *= 2
    return {"model": model}


def one_other_sample():
    batches = samples()
    batches[5][7] = samples(1)[0][0]
    return {"batches": batches}


CHANGES = {
    "weights": other_weights,
    "activation": other_activation,
    "rare behaviour": other_on_one_sample,
    "epsilon": other_epsilon,
    "samples": one_other_sample,
    "forward": lambda: {"forward": Counted(scale=torch.arange(32))},
    "selection": lambda: {"exclude": "*linear1"},
    "logits": lambda: {"logits": True},
    "effort": lambda: {"effort": "quick"},
    "portable": lambda: {"portable": True},
}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    compressed(folder := tmp_path_factory.mktemp("cache"))
    return folder


@pytest.mark.parametrize("change", CHANGES)
def test_a_stale_entry_is_never_used(tmp_path, filled, change):
    folder, options = shutil.copytree(filled, tmp_path / "cache"), CHANGES[change]
    assert_same_bits(compressed(folder, **options()), compressed(None, **options()))


def flip_a_bit(path, _):
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "a flipped bit": flip_a_bit,
    "cut short": lambda path, _: path.write_bytes(path.read_bytes()[:-9]),
    "empty": lambda path, _: path.write_bytes(b""),
    "another entry": lambda path, other: shutil.copy(other, path),
}


@pytest.mark.parametrize(
    ("damage", "step"), list(zip(DAMAGE, ["fisher", "saliency", "block", "block"], strict=True))
)
def test_a_damaged_entry_is_made_again(tmp_path, filled, step, damage):
    folder = shutil.copytree(filled, tmp_path / "cache")
    path, other, *_ = sorted(folder.glob(f"{step}-*"))
    DAMAGE[damage](path, other)
    assert_same_bits(compressed(folder), without_cache())
    assert path.read_bytes() == (filled / path.name).read_bytes()


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch):
    write, room, model = pathlib.Path.write_bytes, iter(range(4)), encoder()
    state = state_of(model)

    def fill_the_disk(path, content):
        if next(room, None) is not None:
            return write(path, content)
        write(path, content[:50])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pathlib.Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"No space left.*free some space"):
        compressed(tmp_path, model=model)
    assert state_of(model) == state
    assert len(list(tmp_path.iterdir())) == 4


def test_what_cannot_be_a_cache_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="is a file"):
        compressed(tmp_path / "file")
    with pytest.raises(TypeError, match="path of a folder"):
        compressed(True)
    with pytest.raises(ValueError, match="pass calibration too"):
        tb.compress(encoder(), 0.5, calibration=None, cache=tmp_path)


def quickly(cache, batches, forward=None):
    """Returns the cache's files."""
    torch.manual_seed(0)
    model = mlp()
    torch.seed()
    tb.compress(model, 0.5, calibration=batches, forward=forward, cache=cache, effort="quick")
    return set(cache.iterdir())


def test_samples_that_are_not_tensors_are_known_by_what_they_give(tmp_path):
    def batches(shift):
        texts = ([f"{x + shift}" for x in batch.flatten().tolist()] for batch in rows)
        return [(np.array(batch, object), object()) for batch in texts]

    def forward(model, batch):
        return model(torch.tensor(list(map(float, batch[0]))).view(-1, 32))

    rows = correlated(10, 32)
    twins = batches(0), batches(0)
    first = quickly(tmp_path, twins[0], forward)
    assert quickly(tmp_path, twins[1], forward) == first
    assert quickly(tmp_path, batches(1), forward) > first


@pytest.mark.parametrize("size", [16, None])
def test_a_loader_that_shuffles_finds_its_work(tmp_path, size):
    batches = correlated(10, 32)
    loader = DataLoader(torch.cat(batches) if size else batches, size, shuffle=True)
    assert quickly(tmp_path, loader) == quickly(tmp_path, loader)
    assert not torch.equal(torch.cat(list(loader)), torch.cat(list(loader)))


@pytest.mark.parametrize(("order", "scale"), [(-1, 1), (1, 2)], ids=["samples", "outputs"])
def test_a_fresh_start_on_the_same_weights_is_pointed_out_once(tmp_path, order, scale):
    batches = correlated(10, 32)
    first, second = (batches, Counted()), (batches[::order], Counted(scale=scale))
    quickly(tmp_path, *first)
    with pytest.warns(UserWarning, match="other samples or other outputs, so it starts again"):
        quickly(tmp_path, *second)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the cache")
        quickly(tmp_path, *first)
        quickly(tmp_path, *second)
        compressed(tmp_path, effort="quick")  # other weights


def test_the_compiled_code_is_part_of_the_key():
    assert pathlib.Path(tb._matrices.ops.native.__file__).read_bytes() in _method()


def test_a_missed_goal_is_an_error_that_leaves_the_model_and_keeps_the_work(tmp_path):
    model, batches = mlp(), correlated(20, 32)
    batches[9], batches[19] = 30 * torch.randn(2, *batches[0].shape)  # the test's
    state = state_of(model)
    with pytest.raises(ValueError, match=r"misses min_agreement=0.99: it has 0\.[0-8].*a keep"):
        tb.compress(model, min_agreement=0.99, calibration=batches, cache=tmp_path)
    assert state_of(model) == state
    assert any(tmp_path.glob("block-*"))


def test_a_search_goes_on_from_the_cache(tmp_path):
    model = encoder()
    first, second = (copy.deepcopy(model) for _ in range(2))
    tb.compress(first, min_agreement=0.97, calibration=samples(), cache=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    tb.compress(second, min_agreement=0.97, calibration=samples(), cache=tmp_path)
    assert_same_bits(second.state_dict(), first.state_dict())
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
