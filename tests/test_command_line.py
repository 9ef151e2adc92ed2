import json
import shutil
import sys
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
import transformers as hf
from helpers import TINY, converted, run, tiny_bert, tiny_vit
from PIL import Image
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._cli.main import main
from torchbutterfly._cli.pictures import read_picture

BLIND = "--keep 0.25 --no-calibration"
LINES = ["a café opens", "the cat sat", "a cat opens the café"]


@pytest.mark.usefixtures("vit")
def test_compress_on_a_folder_of_images(command, tmp_path):
    (tmp_path / "photos" / "trip").mkdir(parents=True)
    noise = np.random.default_rng(0).integers(0, 255, (20, 30, 3), dtype=np.uint8)
    for name, mode in (
        ("a.JPG", "RGB"),
        ("trip/b.png", "RGBA"),
        ("trip/c.PNG", "L"),
        ("d.gif", "P"),
    ):
        Image.fromarray(noise).convert(mode).save(tmp_path / "photos" / name)
    (tmp_path / "photos" / "notes.txt").write_text("not an image")
    (tmp_path / "photos" / "cut.jpg").write_bytes(
        (tmp_path / "photos" / "a.JPG").read_bytes()[:700]
    )

    report = command("compress vit out --keep 0.3 --effort quick --calibration photos")
    assert report == json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["output_error"] is not None
    names = [layer["name"] for layer in report["layers"]]
    assert converted(tb.from_pretrained("out")) == names
    assert (tmp_path / "out" / "preprocessor_config.json").exists()
    assert [layer["name"] for layer in command("inspect out")["layers"]] == sorted(names)

    (tmp_path / "out" / "mine.txt").write_text("kept")
    assert len({path.stat().st_mode for path in (tmp_path / "out").iterdir()}) == 1
    (tmp_path / "out" / "model.safetensors").chmod(0o640)
    assert "--force" in command(f"compress vit out {BLIND}", 1)
    smaller = command(f"compress vit out --force {BLIND}")
    assert smaller["params_after"] < report["params_after"]
    assert (tmp_path / "out" / "mine.txt").read_text() == "kept"
    assert (tmp_path / "out" / "model.safetensors").stat().st_mode & 0o777 == 0o640
    assert "compressed already" in command(f"compress out again {BLIND}", 1)


@pytest.mark.usefixtures("bert_and_lines")
def test_int8_is_judged_against_the_dense_model(command):
    plain = command("compress bert plain --keep 0.9 --effort quick --calibration lines.txt")
    report = command("compress bert out --keep 0.9 --effort quick --calibration lines.txt --int8")
    assert report["model_bytes_after"] < plain["model_bytes_after"]
    assert report["output_error"] > plain["output_error"]
    assert torch.int8 in {x.dtype for x in tb.from_pretrained("out").buffers()}
    assert command("inspect out")["layers"]


def test_factorize_finds_the_orders_of_the_dft(command):
    np.save("dft.npy", scipy.linalg.dft(32))
    line = "factorize dft.npy out --family square-dyadic --force"
    assert command(line)["relative_error"] > 0.5
    assert command(f"{line} --find-permutations")["relative_error"] < 1e-12


def test_a_mistyped_folder_is_named(command, monkeypatch):
    def unreachable(*_, **__):
        raise OSError("no connection")

    monkeypatch.setattr(hf.AutoConfig, "from_pretrained", unreachable)
    message = command(f"compress vti out {BLIND}", 1)
    assert "no folder vti" in message
    assert "no connection" in message


def test_compress_on_a_text_file(command, tmp_path):
    tiny_bert(tmp_path / "bert")
    (tmp_path / "lines.txt").write_text("\n".join([*LINES, "cat " * 50_000]), encoding="utf-16")
    report = command("compress bert out --keep 0.25 --effort quick --calibration lines.txt")
    assert report["output_error"] is not None
    tokens = hf.AutoTokenizer.from_pretrained("out")("the cat", return_tensors="pt")
    assert tokens["input_ids"].tolist() == [[2, 8, 9, 3]]
    assert tb.from_pretrained("out")(**tokens).last_hidden_state.isfinite().all()


@pytest.mark.usefixtures("bert_and_lines")
def test_a_size_by_agreement_and_a_second_opinion(command, tmp_path):
    report = command("compress bert out --min-agreement 0.999 --calibration lines.txt")
    found = command("compare out bert --samples-from lines.txt")
    assert (found["agreement_kind"], found["samples"]) == ("cosine", 100)
    assert 0.999 < found["agreement"] < 1
    assert (
        found["model_params_after"] == report["model_params_after"] < found["model_params_before"]
    )
    assert "calibration" in command("compress bert other --min-agreement 0.9", 1)
    assert "no lines.tx" in command("compare out bert --samples-from lines.tx", 1)
    message = command("compress bert other --min-agreement 1 --calibration lines.txt", 1)
    assert "nothing was written" in message
    assert not (tmp_path / "other").exists()


def test_the_output_is_the_input_with_smaller_weights(command, tmp_path, capsys):
    tiny_vit(source := tmp_path / "vit")
    files = {"modules.json": "[]", "1_Pooling/config.json": "{}", "2_Dense/pytorch_model.bin": "x"}
    for name in (*files, "pytorch_model.bin", "onnx/model.onnx"):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_text(files.get(name, "dense"))
    (source / "loop").symlink_to(source)
    config = json.loads((source / "config.json").read_text()) | {"mine": 1, "dtype": "bfloat16"}
    (source / "config.json").write_text(json.dumps(config))
    tensors = {name: x + 1 / 3 for name, x in load_file(source / "model.safetensors").items()}
    save_file(tensors := tensors | {"draft.weight": torch.ones(3)}, source / "model.safetensors")

    for out in (tmp_path / "out", source / "inside"):
        assert main(["compress", "vit", str(out), "--include", "*layer*", *BLIND.split()]) == 0
        said = capsys.readouterr().err
        assert {name: (out / name).read_text() for name in files} == files
        assert all(name in said and not (out / name).exists() for name in ("loop", "onnx"))
        assert not (out / "pytorch_model.bin").exists()
        assert json.loads((out / "config.json").read_text()).items() >= config.items()
        written = load_file(out / "model.safetensors")
        for name, values in tensors.items():
            if f"{name.rpartition('.')[0]}.factor_0" not in written:
                assert_close(written[name], values, rtol=0, atol=0)
        assert len(converted(tb.from_pretrained(out))) == 6
    assert command(f"compress vit out --force {BLIND}")["layers"]


def test_an_audio_model(command, tmp_path):
    hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(conv_dim=(16,) * 7, **TINY)).save_pretrained("speech")
    hf.Wav2Vec2FeatureExtractor().save_pretrained("speech")
    assert command(f"compress speech out {BLIND}")["layers"]
    assert type(hf.AutoFeatureExtractor.from_pretrained("out")) is hf.Wav2Vec2FeatureExtractor
    assert "no audio" in command("compress speech other --keep 0.5 --calibration out", 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: hf.GPT2ForSequenceClassification(
            hf.GPT2Config(vocab_size=10, n_positions=12, n_embd=32, n_layer=1, n_head=2)
        ),
        lambda: hf.RobertaModel(
            hf.RobertaConfig(vocab_size=10, max_position_embeddings=12, **TINY)
        ),
        lambda: hf.T5ForConditionalGeneration(
            hf.T5Config(vocab_size=10, d_model=32, d_kv=16, d_ff=64, num_layers=1, num_heads=2)
        ),
    ],
)
def test_batches_suit_the_model(command, tmp_path, build):
    """No padding token, fewer positions than it says, a decoder; and no token for "sat"."""
    tiny_bert(tmp_path / "model")
    build().save_pretrained("model")
    lines = ["the cat " * (1 + number % 9) for number in range(40)]
    (tmp_path / "lines.txt").write_text("\n".join([*lines, "the cat sat"]))
    assert command("compress model out --keep 0.5 --effort quick --calibration lines.txt")["layers"]
    assert command("compare out model --samples-from lines.txt")["samples"] == 40
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*shrunk")
        assert converted(tb.from_pretrained("out"))


@pytest.mark.usefixtures("vit")
def test_an_odd_photo_does_not_stop_it(command, tmp_path):
    (tmp_path / "photos").mkdir()
    settings = {"image_processor_type": "ViTImageProcessor", "do_resize": False}
    (tmp_path / "vit" / "preprocessor_config.json").write_text(json.dumps(settings))
    for number, size in enumerate([(16, 16)] * 20 + [(1, 1), (3, 1), (40, 40), (5000, 2)]):
        Image.effect_noise(size, 50).save(tmp_path / "photos" / f"{number}.png")
    assert command("compare vit vit --samples-from photos")["samples"] == 20


def test_pictures_are_read_as_they_look(tmp_path):
    grey, path = np.arange(0, 240, 40, dtype=np.uint8).reshape(2, 3), tmp_path / "picture.png"
    exif = Image.Exif()
    exif[0x0112] = 6  # shown turned clockwise
    Image.fromarray(np.rot90(grey)).save(path, exif=exif)
    assert np.array_equal(read_picture(path, "L"), grey)
    Image.fromarray(grey.astype(np.uint16) * 257).save(path)
    assert np.array_equal(read_picture(path, "L"), grey)
    Image.new("RGBA", (1, 1), (0, 0, 0, 0)).save(path)
    assert read_picture(path, "RGB").getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize(
    "write",
    [
        lambda matrix: np.save("in.npy", matrix) or "in.npy",
        lambda matrix: np.save("in.npy", np.asfortranarray(matrix.astype(">f4"))) or "in.npy",
        lambda matrix: save_file({"w": torch.tensor(matrix).cfloat()}, "in.st") or "in.st",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        "--family square-dyadic --order balanced",
        "--patterns 1,4,4,4;4,4,4,1",
        "--family monarch --blocks 4x4",
    ],
)
def test_factorize(command, write, options):
    matrix = scipy.linalg.hadamard(16) * np.arange(1, 17)
    result = command(f"factorize {write(matrix)} out.safetensors {options}")
    assert result["lower_bound"] <= result["error"] <= result["upper_bound"]
    found = tb.load(None, "out.safetensors").matrix.to_dense()
    assert_close(found, torch.tensor(matrix).to(found.dtype))
    assert command("inspect out.safetensors")["params_after"] == result["params"]


@pytest.mark.usefixtures("vit")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"compress ./absent out {BLIND}", "no folder"),
        (f"compress empty out {BLIND}", "config.json"),
        ("compress vit out --keep 25 --no-calibration", "at most 1"),
        (f"compress vit vit --force {BLIND}", "is the input"),
        (f"compress vit absent/out {BLIND}", "create the folder"),
        ("compress vit out --keep 0.5 --calibration empty", "no images"),
        ("compress vit out --keep 0.5 --calibration good.npy", "needs a tokenizer"),
        (f"compress vit out --include nothing {BLIND}", "selects no layer"),
        (f"compress pickled out {BLIND}", "safetensors"),
        (f"compress pickled/pytorch_model.bin out {BLIND}", "tb.compress takes any other model"),
        ("compress vit out --no-calibration", "--keep, such as 0.5, or --min-agreement"),
        ("compress vit out --int8", "torchbutterfly quantize"),
        ("compress vit out --keep 0.5", "--no-calibration"),
        (
            f"compress vit out {BLIND} --model-class AutoModelForMaskedLM",
            "--model-class ViTModel or",
        ),
        ("compress vit out --int8", "torchbutterfly optimize"),
        ("quantize vit out", "--no-calibration"),
        ("quantize vit out --no-calibration --device cuda:99", "no device 'cuda:99'"),
        ("estimate vit --calibration empty --device gpu", "no device 'gpu'"),
        ("compare vit vit --samples-from empty --device meta", "no device 'meta'"),
        ("factorize good.npy objects.npy", "--force"),
        ("factorize objects.npy out", "more than numbers"),
        ("factorize cut.npy out", "cut short"),
        ("factorize vit/config.json out", "neither"),
        ("factorize vit/model.safetensors out", "--tensor"),
        ("factorize good.npy out --rank 2", "goes with --family"),
        ("factorize good.npy out --family low-rank", "needs --rank"),
        ("factorize good.npy out --patterns 1,2,3", "write it like"),
        ("factorize good.npy out --family kaleidoscope", "refine"),
        ("inspect vit", "no butterfly layers"),
        ("inspect good.npy", "not a safetensors"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(command, tmp_path, line, message):
    (tmp_path / "empty").mkdir()
    np.save("good.npy", np.ones((8, 8)))
    np.save("objects.npy", np.array([[None]]))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "good.npy").read_bytes()[:-8])
    shutil.copytree("vit", "pickled", ignore=shutil.ignore_patterns("*.safetensors"))
    torch.save({}, "pickled/pytorch_model.bin")
    files = sorted(tmp_path.rglob("*"))
    assert message in command(line, 1)
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.parametrize(
    "name",
    ["optimize", "estimate", "compress", "quantize", "export", "compare", "factorize", "inspect"],
)
def test_each_command_has_its_help(capsys, name):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"usage: torchbutterfly {name}" in capsys.readouterr().out


def test_it_runs_as_a_module():
    done = run(sys.executable, "-m", "torchbutterfly", "inspect", "absent", check=False)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)


@pytest.fixture
def touchy(tmp_path):
    """A classifier of full rank, whose answers change easily."""
    words = [f"w{number}" for number in range(200)]
    sizes = TINY | {"hidden_size": 64, "num_hidden_layers": 2, "initializer_range": 0.22}
    config = hf.BertConfig(vocab_size=205, num_labels=20, **sizes)
    hf.BertForTokenClassification(config).save_pretrained(tmp_path / "bert")
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
    tokenizer = hf.BertTokenizer({word: index for index, word in enumerate(tokens)})
    tokenizer.save_pretrained(tmp_path / "bert")
    lines = np.random.default_rng(0).choice(words, (200, 6))
    (tmp_path / "lines.txt").write_text("\n".join(map(" ".join, lines)))


@pytest.mark.usefixtures("touchy")
def test_a_ruined_model_is_written_only_on_request(command, tmp_path):
    line = "compress bert out --keep 0.1 --effort quick --calibration lines.txt --cache work"
    for rounding in ("", "--int8"):
        assert "nothing was written, as the model is ruined" in command(f"{line} {rounding}", 1)
        assert not (tmp_path / "out").exists()
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "work").iterdir()}
    assert command(f"{line} --write-anyway")["agreement"] < 0.6
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "work").iterdir()} == kept != {}
    assert converted(tb.from_pretrained("out"))


@pytest.mark.usefixtures("bert_and_lines")
def test_a_goal_holds_after_rounding_too(command, tmp_path, monkeypatch):
    def coarsely(model, quantize=tb.quantize, **options):
        report = quantize(model, **options)
        model.embeddings.LayerNorm.bias.data.normal_(std=0.3)
        return report

    monkeypatch.setattr("torchbutterfly.quantize", coarsely)
    line = "compress bert out --min-agreement 0.99 --effort quick --calibration lines.txt --int8"
    assert "nothing was written: the result misses" in command(line, 1)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("touchy")
def test_8_bits_alone_meet_a_goal_that_no_smaller_model_does(command):
    hf.BertModel.from_pretrained("bert", add_pooling_layer=False).save_pretrained("bert")
    line = "compress bert out --min-agreement 0.999 --effort quick --calibration lines.txt"
    assert "torchbutterfly quantize" in command(line, 1)
    report = command(f"{line} --int8")
    assert report["agreement"] >= 0.999
    assert {len(layer["architecture"]) for layer in report["layers"]} == {1}
    assert all(8 in layer["bits"] for layer in report["layers"])


@pytest.mark.usefixtures("bert_and_lines")
def test_quantize(command):
    report = command("quantize bert out --calibration lines.txt --embeddings")
    assert report["model_bytes_after"] < 0.6 * report["model_bytes_before"]
    tokens, dense = torch.arange(10)[None], hf.BertModel.from_pretrained("bert")
    assert_close(tb.from_pretrained("out")(tokens)[0], dense(tokens)[0], atol=0.1, rtol=0)


@pytest.mark.usefixtures("bert_and_lines")
def test_the_result_opens_shrunk(command):
    command("compress bert small --keep 0.5 --effort quick --calibration lines.txt")
    command("quantize small out --no-calibration")
    for name in ("small", "out"):
        models = tb.from_pretrained(name), tb.from_pretrained(name, shrink=False)
        narrow, full = (model.encoder.layer[0].intermediate.dense for model in models)
        assert narrow(torch.ones(32)).numel() < full(torch.ones(32)).numel() == 64
        assert_close(*(model(torch.arange(10)[None])[0] for model in models))


@pytest.mark.usefixtures("vit")
def test_quantize_takes_a_compressed_folder(command):
    command("compress vit small --keep 0.9 --no-calibration")
    command("quantize small out --no-calibration")
    expected, images = tb.from_pretrained("small"), torch.randn(2, 3, 16, 16)
    assert tb.quantize(expected).layers
    model, found = tb.from_pretrained("out", output_loading_info=True)
    assert torch.equal(model(images).logits, expected(images).logits)
    assert not found["unexpected_keys"]
