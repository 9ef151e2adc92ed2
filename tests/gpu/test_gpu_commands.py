"""The commands with --device."""

import json
from contextlib import contextmanager

import pytest
import torch
import transformers as hf
from device import DEVICE
from helpers import TINY, tiny_bert, tiny_vit
from PIL import Image

import torchbutterfly as tb
from torchbutterfly._cli import models, samples
from torchbutterfly._cli.arguments import parser
from torchbutterfly._cli.main import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def write_texts(path, count):
    words = ["a", "cafe", "opens", "the", "cat", "sat"]
    path.write_text("\n".join(" ".join(words[n] for n in x) for x in torch.randint(6, (count, 6))))


@contextmanager
def devices_that_ran():
    seen = set()

    def note(module, _):
        seen.update(values.device for values in module.parameters(recurse=False))

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield seen


@pytest.mark.parametrize("tool", ["compress --keep 0.7 --effort quick --int8", "quantize"])
def test_the_work_runs_there_and_the_folder_is_as_good(tmp_path, command, tool):
    tiny_bert(tmp_path / "bert")
    config = json.loads((tmp_path / "bert/config.json").read_text()) | {"dtype": "bfloat16"}
    (tmp_path / "bert/config.json").write_text(json.dumps(config))  # its weights are in float32
    write_texts(tmp_path / "lines.txt", 40)
    errors = []
    for out, device in (("here", "cpu"), ("there", DEVICE)):
        with devices_that_ran() as seen:
            command(f"{tool} bert {out} --calibration lines.txt --device {device}")
        errors.append(command(f"compare {out} bert --samples-from lines.txt")["output_error"])
    found = command(f"compare there bert --samples-from lines.txt --device {DEVICE}")
    assert 0 < found["output_error"] < torch.finfo(torch.bfloat16).eps
    assert DEVICE in seen
    assert errors[1] == pytest.approx(errors[0], rel=0.3)
    assert {values.device.type for values in tb.from_pretrained("there").parameters()} == {"cpu"}


def test_estimate_forecasts_the_same_there(tmp_path, command):
    tiny_bert(tmp_path / "bert")
    write_texts(tmp_path / "lines.txt", 40)
    found = []
    for device in ("cpu", DEVICE):
        with devices_that_ran() as seen:
            found.append(command(f"estimate bert --calibration lines.txt --device {device}"))
    assert DEVICE in seen
    here, there = ([x["model_params_after"] for x in each["entries"]] for each in found)
    assert there == pytest.approx(here, rel=0.05)
    assert found[1]["baseline"] == pytest.approx(found[0]["baseline"], rel=1e-3)


def test_optimize_fits_there_and_judges_on_the_cpu(tmp_path, command):
    tiny_bert(tmp_path / "bert")
    write_texts(tmp_path / "lines.txt", 160)
    found = []
    for out, device in (("here", "cpu"), ("there", DEVICE)):
        with devices_that_ran() as seen:
            options = f"--calibration lines.txt --max-loss 30 --effort quick --device {device}"
            found.append(command(f"optimize bert {out} {options}"))
    assert seen == {DEVICE, torch.device("cpu")}
    here, there = ([x["loss"] for x in each["candidates"][:3]] for each in found)
    assert there == pytest.approx(here, rel=0.5)
    assert there[2] > 0


def test_a_decoder_writes_its_text_there(tmp_path):
    tiny_vit(tmp_path / "model")
    decoder = hf.BertConfig(vocab_size=11, max_position_embeddings=6, **TINY)
    config = hf.VisionEncoderDecoderConfig.from_encoder_decoder_configs(
        hf.AutoConfig.from_pretrained("model"), decoder, decoder_start_token_id=2, pad_token_id=0
    )
    hf.VisionEncoderDecoderModel(config).save_pretrained("model")
    (tmp_path / "photos").mkdir()
    Image.new("RGB", (9, 9), "teal").save("photos/a.png")
    found = []
    for device in ("cpu", str(DEVICE)):
        arguments = parser().parse_args(["quantize", "model", "out", "--device", device])
        model = models.opened("model", arguments)
        preprocessors = models.Preprocessors.of(model, "model")
        found += samples.batches(tmp_path / "photos", arguments, model, preprocessors)
    torch.testing.assert_close(*found)
