"""`torchbutterfly optimize`, on tiny models."""

import json
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
from helpers import converted, operators_called
from PIL import Image
from test_command_labels import reviews as reviews

import torchbutterfly as tb
from torchbutterfly._cli.arguments import parser
from torchbutterfly._optimize.candidates import Workshop

LINE = "optimize bert out --calibration reviews.csv --effort quick"


def winning(monkeypatch, place):
    """These models' times are noise. Of the candidates that pass, the nearest to `place` wins."""

    def seconds(_, contenders):
        return [1 + abs(n - place % len(contenders)) for n in range(len(contenders))]

    monkeypatch.setattr(Workshop, "seconds", seconds)


@torch.no_grad()
def is_fused(model, batch):
    model(**batch)  # the first call of a shape is traced
    with operators_called() as names:
        model(**batch)
    return "aten::gelu" not in names


def test_it_is_the_first_command():
    assert parser().format_help().partition("COMMAND\n")[2].split()[0] == "optimize"


def test_the_folder_opens_fused_and_a_second_run_resumes(command, reviews, monkeypatch):
    winning(monkeypatch, -1)
    report = command(f"{LINE} --max-loss 20 --cache work")
    assert report == json.loads(Path("out/report.json").read_text())
    assert report["params_after"] < report["params_before"]
    assert report["loss"] == pytest.approx(report["score_before"] - report["score_after"])
    assert "score:     accuracy" in Path("out/report.txt").read_text()
    assert Image.open("out/report.png").format == "PNG"

    model = tb.from_pretrained("out")
    assert converted(model) == [layer["name"] for layer in report["layers"]]
    assert is_fused(model, reviews[0])

    kept = {path: path.stat().st_mtime_ns for path in Path("work").iterdir()}
    weights = Path("out/model.safetensors").read_bytes()
    command(f"{LINE} --max-loss 20 --cache work --force")
    assert {path: path.stat().st_mtime_ns for path in Path("work").iterdir()} == kept != {}
    assert Path("out/model.safetensors").read_bytes() == weights


def test_the_float_model_opens_fused_too(command, reviews, monkeypatch):
    winning(monkeypatch, 1)
    assert command(f"{LINE} --max-loss 0")["loss"] == 0
    model = tb.from_pretrained("out")
    assert (is_fused(model, reviews[0]), converted(model)) == (True, [])
    assert (model(**reviews[0]).logits.argmax(1) == reviews[1]).sum() == 160


def test_the_verdict_is_of_the_exported_file(command, reviews, monkeypatch):
    winning(monkeypatch, 2)  # 8 bits alone, which is neither the first file nor the last
    monkeypatch.setattr("torchbutterfly._optimize.search._MOST_FITS", 0)
    Path("lines.txt").write_text("\n".join(Path("lines.txt").read_text().splitlines()[:40]))
    line = "optimize bert out --calibration lines.txt --validation reviews.csv --label-column label"
    report = command(f"{line} --effort quick --max-loss 20 --runtime onnx --batch-size 2")
    chosen = [each["name"] for each in report["candidates"] if each["is_chosen"]]
    assert chosen == ["8 bits, fixed ranges"]
    assert report["model_bytes_after"] == Path("out/model.onnx").stat().st_size
    operators = {node.op_type for node in onnx.load("out/model.onnx").graph.node}
    assert operators & {"MatMulInteger", "Attention", "Softmax"} == {"MatMulInteger", "Attention"}
    assert not list(Path("out").glob("*.safetensors"))
    tokens, answers = reviews
    session = onnxruntime.InferenceSession("out/model.onnx")
    (logits,) = session.run(["logits"], {name: values.numpy() for name, values in tokens.items()})
    found = command("compare out bert --samples-from reviews.csv")
    right = 100 * (logits.argmax(1) == answers.numpy()).mean()
    assert found["score_after"] == pytest.approx(right, abs=0.5)
    assert report["output_error"] == pytest.approx(found["output_error"], rel=0.5)


def test_what_is_refused_before_the_work(command, reviews, monkeypatch):
    def reached(*_, calibration, **__):
        raise ValueError(f"it began with {sorted(calibration[0])}")

    monkeypatch.setattr(tb, "optimize", reached)
    assert "other samples" in command(f"{LINE} --validation ./reviews.csv", 1)
    assert "no absent.csv" in command(f"{LINE} --validation absent.csv", 1)
    assert "'labels'" in command(LINE, 1)
    Path("reviews.csv").write_text(Path("reviews.csv").read_text().replace("positive", "sport"))
    message = command(LINE, 1)
    assert all(word in message for word in ("'sport'", "'POSITIVE'", "--no-labels"))
    assert command(f"{LINE} --no-labels", 1).endswith("'input_ids', 'token_type_ids']")
    assert not Path("out").exists()
