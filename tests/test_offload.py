"""What outgrows memory during calibration, and what a terminated job leaves."""

import _thread
import copy
import operator
import signal
import tempfile

import pytest
import torch
from helpers import python, tiny_vit
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._calibration import offload

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


@pytest.fixture
def written(monkeypatch):
    """With no room in memory. Lists the shapes that go to disk."""
    shapes, put = [], offload._SpillFile.put
    monkeypatch.setattr(offload, "MEMORY_BYTES", 0)
    monkeypatch.setattr(offload._SpillFile, "put", lambda f, x: shapes.append(x.shape) or put(f, x))
    return shapes


@pytest.mark.parametrize("dtype", [torch.bool, torch.bfloat16, torch.int64, torch.cfloat])
def test_tensors_come_back_as_they_went_and_their_places_are_reused(written, dtype):
    whole = (5 * torch.randn(3, 4, 5)).to(dtype)
    forms = (
        whole,
        whole.permute(2, 0, 1),
        whole[:, 1:3, ::2],
        whole[0, 0, 0],
        whole[:1].expand(7, 4, 5),
        whole[:, :1, :3].expand(-1, 2, -1),  # as attention pads the rows of its mask
        whole[1, 1, 1].expand(3, 2),
        whole[0].unfold(1, 3, 1),
    )
    with offload.offload_cache() as cache:
        waiting = list(map(cache.put, forms))
        size = cache._file._size
        del waiting[0]
        waiting.insert(0, cache.put(whole))
        assert cache._file._size == size
        assert_close([x.get() for x in waiting], list(forms), rtol=0, atol=0)
        assert [x.get().stride() for x in waiting] == [form.stride() for form in forms]
    assert len(written) == 9
    assert written[4] == (1, 4, 5)


@pytest.mark.parametrize("room", [0, 1000])
def test_ctrl_c_is_heard_while_a_tensor_is_freed(monkeypatch, request, room):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(offload, "MEMORY_BYTES", room)
    with offload.offload_cache() as cache:
        waiting = [cache.put(torch.ones(200))]
        steps = _thread.interrupt_main, waiting.clear
        with pytest.raises(KeyboardInterrupt):  # no Python runs between the two steps
            list(map(operator.methodcaller("__call__"), steps))
        assert cache.put(torch.ones(200)).is_resident == bool(room)


def encoder(depth):
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 2, 64, batch_first=True), depth)


def test_the_disk_changes_no_bit(request):
    model, batches = encoder(2), torch.randn(5, 4, 6, 32).unbind()
    tb.compress(expected := copy.deepcopy(model), 0.25, calibration=batches)
    written = request.getfixturevalue("written")
    tb.compress(model, 0.25, calibration=batches)
    assert written
    assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_a_covariance_is_not_written_again_for_every_batch(written):
    model = nn.Sequential(nn.Linear(8, 200), nn.Softmax(1))
    tb.compress(model, 0.5, calibration=torch.randn(60, 2, 8).unbind())
    assert 0 < written.count((200, 200)) <= 3  # empty, finished, and restored from its record


def test_a_disk_that_cannot_be_written_is_a_clear_error(written, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(OSError, match="set TMPDIR"):
        tb.compress(encoder(1), 0.25, calibration=torch.randn(5, 4, 6, 32).unbind())
    assert len(written) == 1


KILLED = """
import os, signal, torch
from torchbutterfly._calibration import offload
offload.MEMORY_BYTES = 0
with offload.offload_cache() as cache:
    waiting = cache.put(torch.ones(100))
    os.kill(os.getpid(), signal.SIGKILL)
"""
TERMINATED = """
import os, signal, sys
from torchbutterfly._cli import main, model_folder
write = model_folder.Source.write
model_folder.Source.write = lambda *args: (write(*args), os.kill(os.getpid(), signal.SIGTERM))
sys.exit(main.main(["compress", "vit", "out", "--keep", "0.5", "--no-calibration"]))
"""


@pytest.mark.parametrize(
    ("code", "status"), [(KILLED, -signal.SIGKILL), (TERMINATED, 143)], ids=["killed", "terminated"]
)
def test_a_job_that_is_ended_leaves_no_files(tmp_path, code, status):
    tiny_vit(tmp_path / "vit")
    assert python(code, check=False, cwd=tmp_path, TMPDIR=str(tmp_path)).returncode == status
    left = [path.name for path in tmp_path.iterdir() if not path.name.startswith("torchinductor")]
    assert left == ["vit"]
