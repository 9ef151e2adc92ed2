"""`estimate`, and its command. test_real_models.py checks its forecast on pretrained models."""

import copy
import json

import pytest
import torch
from helpers import correlated, mlp, state_of
from torch import nn

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


@pytest.mark.parametrize("logits", [False, True])
def test_it_forecasts_what_compress_gives_and_changes_nothing(logits):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(48, 2, 96, batch_first=True), 2)
    batches, state = list(torch.randn(20, 16, 12, 48)), state_of(model)
    found = tb.estimate(model, calibration=batches, logits=logits)
    assert state_of(model) == state
    assert [entry.keep for entry in found] == [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    assert [x.agreement for x in found] == sorted({x.agreement for x in found})
    unseen = list(torch.randn(10, 100, 12, 48))  # a verdict's 32 samples may be off by 0.05
    for entry in (found[0], found[4]):
        small = copy.deepcopy(model)
        report = tb.compress(small, entry.keep, calibration=batches, logits=logits)
        real = tb.compare(small, model, unseen, logits=logits).agreement
        assert entry.model_params_after == pytest.approx(report.model_params_after, rel=0.02)
        assert entry.agreement == pytest.approx(real, abs=0.07)
        assert found.agreement_kind == report.agreement_kind


def test_its_table_plot_and_record(tmp_path):
    found = tb.estimate(mlp(), calibration=correlated(10, 32), keeps=[0.5, 0.25, 1])
    record = json.loads(json.dumps(found.to_dict()))
    assert [entry["keep"] for entry in record["entries"]] == [0.5, 0.25, 1]
    assert record["entries"][2]["model_params_after"] <= record["model_params_before"]
    assert f"{found[1].model_params_after:,}" in str(found).splitlines()[2]
    agreements, speeds = (axes.lines[0] for axes in found.plot(tmp_path / "sizes.png").axes)
    assert list(agreements.get_ydata()) == [found[i].agreement for i in (1, 0, 2)]
    assert list(speeds.get_xdata()) == [0.25, 0.5, 1]
    assert (tmp_path / "sizes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"keeps": 0.5}, TypeError, "list of shares"),
        ({"keeps": []}, ValueError, "empty"),
        ({"keeps": [50]}, ValueError, "at most 1"),
        ({"keeps": [1e-4]}, ValueError, "even rank 1"),
        ({"calibration": None}, TypeError, "pass calibration"),
        ({"calibration": torch.ones(4, 32)}, TypeError, "iterable of batches"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        tb.estimate(mlp(), **{"calibration": correlated(2, 32)} | options)


@pytest.mark.usefixtures("bert_and_lines")
def test_the_command_leaves_a_cache_that_compress_goes_on_from(command, tmp_path):
    shared = "--calibration lines.txt --cache work"
    assert ".png" in command(f"estimate bert {shared} --plot sizes.doc", 1)
    (entry,) = command(f"estimate bert {shared} --keeps 0.6 --plot sizes.svg")["entries"]
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "work").iterdir()}
    report = command(f"compress bert out --keep 0.6 {shared} --portable")
    assert entry["agreement"] == pytest.approx(report["agreement"], abs=0.07)
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    assert {path.name[:5] for path in (tmp_path / "work").iterdir() if path not in written} == {
        "block"
    }
    assert "<svg" in (tmp_path / "sizes.svg").read_text()
