"""Every example, and every Python snippet of the manual."""

import itertools
import random
import re
import runpy
import sys
import time

import pytest
import torch
from helpers import ROOT, TINY, tiny_bert, tiny_vit
from PIL import Image
from safetensors.torch import load_file
from transformers import AutoModelForSequenceClassification, Dinov2Config, Dinov2Model

import torchbutterfly as tb
from torchbutterfly._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = r"```python\n((?s:.*?))```"
# Those on a model that has a stand-in. A search in ONNX exports each size, which takes too long.
COMMAND = r"^torchbutterfly (?!.*--runtime)((?:\w+ (?:google|distilbert|my-vit|fast)|export).*)"


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        path = ROOT / "examples" / name
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


def test_the_demo(example, tmp_path):
    """A small random model stands in. With one patch, its features are enough to read digits."""
    config = Dinov2Config(image_size=56, patch_size=56, **TINY)
    Dinov2Model(config).save_pretrained(tmp_path / "facebook" / "dinov2-small")
    printed = example("optimize_digits.py")
    before, after = map(float, re.search(r"accuracy ([\d.]+) to ([\d.]+)", printed).groups())
    assert before > 85
    assert after > before - 2


def test_the_toy_vit(example):
    printed = example("compress_vit.py")
    assert "toy" in printed
    dense, _, _, automatic, calibrated, _, _, monarch = percentages(printed)
    assert dense > 90
    assert min(automatic, calibrated, monarch) > dense - 8


@pytest.mark.parametrize("options", [(), ("--data", "photos")])
def test_any_vit(example, tmp_path, options):
    tiny_vit(tmp_path / "vit")
    for index in range(10):
        (folder := tmp_path / "photos" / str(index % 2)).mkdir(parents=True, exist_ok=True)
        Image.effect_noise((9, 9), 50 + index).save(folder / f"{index}.PNG")
    printed = example("compress_vit.py", "vit", *options)
    dense, *others = (
        int(x.replace(",", "")) for x in re.findall(r"([\d,]+) +[\d.]+% +[\d.]+%", printed)
    )
    assert dense == sum(map(torch.numel, load_file("vit/model.safetensors").values()))
    assert len(others) == 3
    assert max(others) < 0.75 * dense
    assert options or percentages(printed)[0] == 100  # with no labels, the dense model is the truth


def test_training_from_scratch(example):
    assert min(percentages(example("train_from_scratch.py", "--epochs", "6"))) > 75


def test_training_a_language_model(example, tmp_path, monkeypatch):
    """One of 16 letters and then its capital take 2 bits a byte, or 5 with no regard to order."""
    for seed, (name, count) in enumerate({"train": 50_000, "test": 2000}.items()):
        letters = random.Random(seed).choices("abcdefghijklmnop", k=count)
        (tmp_path / name).write_text("".join(letter + letter.upper() for letter in letters))
    monkeypatch.setattr(time, "process_time", itertools.count().__next__)  # a second a step
    printed = example("train_language_model.py", "train", "test", "--seconds", "60")
    dense, butterfly = map(float, re.findall(r"([\d.]+) bits", printed))
    assert 1.99 < dense < 2.2
    assert 1.99 < butterfly < 2.2


def test_a_text_encoder(example, tmp_path):
    tiny_bert(tmp_path / "bert")
    (tmp_path / "lines").write_text(
        "\n".join("a cat " * (i % 4) + "sat " * (1 + i % 3) for i in range(100))
    )
    assert float(example("compress_text_encoder.py", "bert", "lines").split()[-1]) > 0.99


def test_the_nonuniform_fourier_transform(example):
    *errors, solved = map(
        float, re.findall(r"\S+e-\d+", example("nonuniform_fourier.py", "--bits", "10"))
    )
    assert len(errors) == 4
    assert errors == sorted(errors, reverse=True)
    assert max(errors[-1], solved) < 1e-3


def test_the_pictures_of_the_concepts(example, tmp_path):
    example("draw_concepts.py")
    shown = re.findall(r"figures/(\S+png)", (ROOT / "docs" / "concepts.md").read_text("utf-8"))
    assert set(shown) == {path.name for path in tmp_path.iterdir()}


def test_the_papers_experiments(example, tmp_path):
    errors = re.findall(r": (\S+),", example("paper/hadamard.py", "--quick"))
    assert len(errors) == 4
    assert max(map(float, errors[:2])) < 1e-6
    without, plain, refined = (
        float(line.split()[-2]) for line in example("paper/noise.py", "--quick").splitlines()
    )
    assert refined < plain < min(0.1, without)
    lines = example("paper/orders.py", "--quick").splitlines()
    assert len(lines) == 3
    for lower, error, upper in (map(float, line.split()[-5::2]) for line in lines):
        assert lower < error < upper
    assert {path.stem for path in tmp_path.glob("*.png")} == {"hadamard", "noise", "orders"}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_manuals_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A folder of a model's name stands in for it, so that the snippets run as they are written.
    tiny_vit(tmp_path / "google" / "vit-base-patch16-224")
    tiny_vit(tmp_path / "my-vit")
    tiny_bert(folder := tmp_path / "distilbert" / "distilbert-base-uncased-finetuned-sst-2-english")
    AutoModelForSequenceClassification.from_pretrained(folder).save_pretrained(folder)
    (tmp_path / "photos").mkdir()
    for index in range(20):
        Image.effect_noise((9, 9), 50 + index).save(tmp_path / "photos" / f"{index}.jpg")
    words = itertools.product(["a", "the", "cat", "sat", "cafe", "opens"], repeat=4)
    lines = [f"{' '.join(each)}\t{int('cat' in each)}" for each in words]
    for start, name in enumerate(("train", "dev", "test")):
        (tmp_path / f"{name}.tsv").write_text("\n".join(["sentence\tlabel", *lines[start::13]]))
    names = {}
    for snippet, command in re.findall(f"{SNIPPET}|{COMMAND}", page.read_text("utf-8"), re.M):
        exec(snippet, names)
        assert not command or main(command.split()) == 0
    assert names["tb"] is tb


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for name, part in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if part:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert part in anchors, (page.name, name, part)


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in (*tb.__all__, *tb.transforms.__all__, *tb.interop.__all__):
        assert re.search(rf"`(\w+\.)?{name}\b", page), name
