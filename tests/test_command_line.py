import json
import shutil
import sys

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
from torchbutterfly._cli.columns import read_texts
from torchbutterfly._cli.main import main
from torchbutterfly._cli.pictures import read_picture

LINES = ["a café opens", "the cat sat", "a cat opens the café"]


def read_lines(path, encoding):
    return [line for (line,) in read_texts(path, encoding, [])]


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

    report = command("compress vit out --keep 0.3 --calibration photos")
    assert report == json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["output_error"] is not None
    names = [layer["name"] for layer in report["layers"]]
    assert converted(tb.from_pretrained("out")) == names
    assert (tmp_path / "out" / "preprocessor_config.json").exists()
    assert [layer["name"] for layer in command("inspect out")["layers"]] == sorted(names)

    (tmp_path / "out" / "mine.txt").write_text("kept")
    assert len({path.stat().st_mode for path in (tmp_path / "out").iterdir()}) == 1
    (tmp_path / "out" / "model.safetensors").chmod(0o640)
    assert "--force" in command("compress vit out", 1)
    assert command("compress vit out --force --keep 0.2")["params_after"] < report["params_after"]
    assert (tmp_path / "out" / "mine.txt").read_text() == "kept"
    assert (tmp_path / "out" / "model.safetensors").stat().st_mode & 0o777 == 0o640
    assert "compressed already" in command("compress out again", 1)


@pytest.mark.usefixtures("bert_and_lines")
def test_int8_is_judged_against_the_dense_model(command):
    plain = command("compress bert plain --keep 0.9 --calibration lines.txt")
    report = command("compress bert out --keep 0.9 --calibration lines.txt --int8")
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
    message = command("compress vti out", 1)
    assert "no folder vti" in message
    assert "no connection" in message


def test_compress_on_a_text_file(command, tmp_path):
    tiny_bert(tmp_path / "bert")
    (tmp_path / "lines.txt").write_text("\n".join([*LINES, "cat " * 50_000]), encoding="utf-16")
    assert command("compress bert out --calibration lines.txt")["output_error"] is not None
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


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \n\n\t\n"])
def test_text_as_people_save_it(tmp_path, encoding, end):
    (tmp_path / "lines").write_bytes(end.join(LINES).encode(encoding))
    assert read_lines(tmp_path / "lines", None) == LINES


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "lines").write_bytes("\n".join(LINES[::-1][1:]).encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2 .* --encoding"):
        read_lines(tmp_path / "lines", None)
    assert read_lines(tmp_path / "lines", "cp1252") == LINES[::-1][1:]


def test_a_stray_nul_is_not_taken_for_utf16(tmp_path):
    (tmp_path / "lines").write_bytes(b"a cat\0\nsat")
    with pytest.raises(ValueError, match="NUL"):
        read_lines(tmp_path / "lines", None)


def test_a_few_odd_lines_are_passed_over(tmp_path, capsys):
    content = "\n".join(LINES * 3).encode()
    (tmp_path / "lines").write_bytes(content + b"\ncaf\xe9\na\0b")
    assert read_lines(tmp_path / "lines", None) == LINES * 3
    assert "passed over 2 lines" in capsys.readouterr().err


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
        assert main(["compress", "vit", str(out), "--include", "*layer*"]) == 0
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
    assert command("compress vit out --force")["layers"]


def test_an_audio_model(command, tmp_path):
    hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(conv_dim=(16,) * 7, **TINY)).save_pretrained("speech")
    hf.Wav2Vec2FeatureExtractor().save_pretrained("speech")
    assert command("compress speech out")["layers"]
    assert type(hf.AutoFeatureExtractor.from_pretrained("out")) is hf.Wav2Vec2FeatureExtractor
    assert "no audio" in command("compress speech other --calibration out", 1)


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
    assert command("compress model out --keep 0.5 --calibration lines.txt")["layers"]
    assert command("compare out model --samples-from lines.txt")["samples"] == 40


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
        ("compress ./absent out", "no folder"),
        ("compress empty out", "config.json"),
        ("compress vit out --keep 25", "at most 1"),
        ("compress vit vit --force", "is the input"),
        ("compress vit absent/out", "create the folder"),
        ("compress vit out --calibration empty", "no images"),
        ("compress vit out --calibration good.npy", "needs a tokenizer"),
        ("compress vit out --include nothing", "selects no layer"),
        ("compress pickled out", "safetensors"),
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


def test_it_runs_as_a_module():
    assert "factorize" in run(sys.executable, "-m", "torchbutterfly", "--help").stdout
    done = run(sys.executable, "-m", "torchbutterfly", "inspect", "absent", check=False)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)


@pytest.mark.usefixtures("vit")
def test_the_default_size_is_warned_of_before_the_work(tmp_path, capsys):
    assert main(["compress", str(tmp_path / "vit"), str(tmp_path / "out")]) == 0
    assert "torchbutterfly estimate" in capsys.readouterr().err.splitlines()[0]
    assert main(["compress", str(tmp_path / "vit"), str(tmp_path / "other"), "--keep", "0.25"]) == 0
    assert "estimate`" not in capsys.readouterr().err
