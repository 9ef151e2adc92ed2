"""Labels from class folders or a column, matched to the model's own."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers as hf
from helpers import TINY
from PIL import Image

import torchbutterfly as tb
from torchbutterfly._cli import labels, samples
from torchbutterfly._cli.arguments import parser
from torchbutterfly._cli.columns import read_records
from torchbutterfly._cli.main import main
from torchbutterfly._cli.models import Preprocessors, opened

MOODS = ["NEGATIVE", "POSITIVE"]
IMAGENET = ["tench, Tinca tinca", "Cardigan, Welsh corgi", "cardigan", "crane", "crane", "sea lion"]


def classifier(names, **options):
    config = hf.BertConfig(vocab_size=11, id2label=dict(enumerate(names)), **TINY, **options)
    return hf.BertForSequenceClassification(config)


def arguments(options=""):
    return parser().parse_args(f"quantize in out {options}".split())


def read(names, columns, options="", **config):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    found = labels.of_records(rows, classifier(names, **config), arguments(options))
    return None if found is None else found.tolist()


@pytest.mark.parametrize(
    ("names", "cells", "expected"),
    [
        (MOODS, ["positive", " Negative", "", "N/A"], [1, 0, -100, -100]),
        (MOODS, ["1", "0.0", "01"], [1, 0, 1]),
        (MOODS, ["LABEL_1", "label_0"], [1, 0]),
        (["LABEL_0", "LABEL_1", "LABEL_2"], ["2", "0"], [2, 0]),
        (["1", "10", "2"], ["2", "1"], [2, 0]),
        (["1", "2", "3"], ["0", "2"], [0, 2]),
        (["-1", "0", "1"], ["-1", "1"], [0, 2]),
        (["a", "A"], ["A", "a"], [1, 0]),
        (IMAGENET, ["tinca_tinca", "Cardigan", "cardigan", "Sea-Lion"], [0, 1, 2, 5]),
        (["goldfish", "tench"], ["tench, Tinca tinca", "goldfish"], [1, 0]),
    ],
)
def test_labels_go_by_name_and_then_by_number(names, cells, expected):
    assert read(names, {"label": cells}) == expected


@pytest.mark.parametrize(
    ("names", "cells", "unknown"),
    [
        (MOODS, ["bad", "good"], "'bad', 'good'"),
        (MOODS, ["1", "2"], "'2'"),
        (MOODS, ["-1", "1"], "'-1'"),
        (MOODS, ["negative, positive", "positive"], "'negative, positive'"),
        (["LABEL_0", "LABEL_1"], ["cat", "dog"], "'cat', 'dog'"),
        (IMAGENET, ["crane", "tench"], "'crane'"),
    ],
)
def test_a_mismatch_shows_both_lists(capsys, names, cells, unknown):
    with pytest.raises(ValueError, match=f"goes by {unknown}.*--no-labels") as error:
        read(names, {"label": cells}, "--label-column label")
    assert read(names, {"label": cells}) is None
    for message in (str(error.value), capsys.readouterr().err):
        assert all(repr(name) in message for name in (*names, *cells))


def test_a_column_is_taken_only_where_it_is_plainly_the_labels(capsys):
    words, numbers, others = ["positive", "negative"], ["1", "0"], ["0", "1"]
    assert read(MOODS, {"id": others, "verdict": words}) == [1, 0]
    assert read(MOODS, {"data.Label": numbers, "label_text": words}) == [1, 0]
    assert read(MOODS, {"label": numbers, "category": ["books", "toys"]}) == [1, 0]
    assert read(MOODS, {"label": numbers}, "--label-column label --no-labels") is None
    for columns in ({"id": others}, {"label": ["0", "0"]}, {"label": others, "guess": words}):
        capsys.readouterr()
        assert read(MOODS, columns) is None
        assert "--label-column" in capsys.readouterr().err
    assert read(MOODS, {"label": others, "id": numbers}, "--label-column ID") == [1, 0]
    with pytest.raises(ValueError, match=r"no column 'mood'.*'label'"):
        read(MOODS, {"label": others}, "--label-column mood")
    with pytest.raises(ValueError, match="BertModel gives no class"):
        labels.of_records([], classifier(MOODS).bert, arguments("--label-column label"))


def test_a_regression_takes_scores():
    found = read(["LABEL_0"], {"score": ["2.5", "3,25", "-1", ""]})
    assert (found[:3], math.isnan(found[3])) == ([2.5, 3.25, -1], True)
    for cell in ("high", "1,234"):
        with pytest.raises(ValueError, match="the model gives a number"):
            read(["LABEL_0"], {"score": [cell]}, "--label-column score")


@pytest.mark.parametrize(
    "cells",
    [["spam, ad hominem", "", "rude"], ["[0, 2]", "[]", "[1]"], ["1 0 1", "0 0 0", "0 1 0"]],
)
def test_a_sample_may_have_several(cells):
    options = {"problem_type": "multi_label_classification"}
    found = read(["spam", "rude", "ad hominem"], {"labels": cells}, **options)
    assert found == [[1, 0, 1], [0, 0, 0], [0, 1, 0]]


def test_each_label_may_have_a_column_of_its_own():
    def found(**columns):
        return read(["spam", "ad hominem"], columns, problem_type="multi_label_classification")

    columns = {"id": ["0", "1", "1"], "Ad_Hominem": ["True", "False", "False"]}
    assert found(**columns, spam=["1.0", "0", "1"]) == [[1, 1], [0, 0], [1, 0]]
    assert found(**columns) is None
    assert found(**columns, spam=["1", "", "0"]) is None
    assert found(**columns, spam=["1", "0", "0"], SPAM=["0", "1", "0"]) is None


def test_lists_of_phrases_in_json_are_never_taken_for_no_labels(tmp_path):
    model = classifier(["spam", "ad hominem"], problem_type="multi_label_classification")

    def found(key):
        lists = [["spam"], ["spam", "ad hominem"], []]
        (path := tmp_path / "a.json").write_text(json.dumps([{"text": "a", key: x} for x in lists]))
        rows = [cells for _, cells in read_records(path, None, ["text"], 9)]
        return labels.of_records(rows, model, arguments(f"--label-column {key}"))

    assert found("labels").tolist() == [[1, 0], [1, 1], [0, 0]]
    with pytest.raises(ValueError, match="no column 'tags'"):
        found("tags")


@pytest.mark.parametrize("form", ["{}", "train/{}", "{}/morning"])
def test_each_photo_keeps_its_label_and_the_classes_are_mixed(vit, tmp_path, form):
    config = json.loads((tmp_path / "vit/config.json").read_text())
    config["id2label"] = {0: "white", 1: "black"}
    (tmp_path / "vit/config.json").write_text(json.dumps(config))
    for colour in ("black", "white"):
        (folder := tmp_path / "photos" / form.format(colour.title())).mkdir(parents=True)
        for number in range(60):
            Image.new("RGB", (8, 8), colour).save(folder / f"{number}.png")
    model = opened(name := str(tmp_path / "vit"), arguments())
    batches = samples.batches(
        tmp_path / "photos", arguments(), model, Preprocessors.of(model, name)
    )
    for batch in batches:
        assert batch["labels"].tolist() == (batch["pixel_values"][:, 0, 0, 0] < 0).tolist()
        assert set(batch["labels"].tolist()) == {0, 1}


@pytest.fixture
def reviews(command, bert_and_lines):
    """A classifier, and lines that it labels rightly but for every fifth. They are sorted."""
    model = classifier(MOODS, initializer_range=0.3, max_position_embeddings=12).eval()
    words = ["a", "cafe", "opens", "the", "cat", "sat"]
    rng = np.random.default_rng(0)
    lines = [" ".join(rng.choice(words, 3 + number % 6)) for number in range(200)]
    tokens = hf.AutoTokenizer.from_pretrained("bert")(lines, padding=True, return_tensors="pt")
    with torch.no_grad():
        model.classifier.bias -= model(**tokens).logits.mean(0)
        answers = model(**tokens).logits.argmax(1) ^ (torch.arange(200) % 5 == 0)
    model.save_pretrained("bert")
    rows = sorted(f"{MOODS[n].lower()},{x}" for n, x in zip(answers, lines, strict=True))
    Path("reviews.csv").write_text("\n".join(["label,text", *rows]))
    return tokens, answers


def test_every_verdict_gives_the_score(command, reviews, capsys):
    tokens, answers = reviews
    report = command("compress bert out --keep 0.7 --effort quick --calibration reviews.csv --int8")
    assert report["loss"] == pytest.approx(report["score_before"] - report["score_after"])
    found = command("compare out bert --samples-from reviews.csv")
    right = tb.from_pretrained("out")(**tokens).logits.argmax(1) == answers
    assert found["score_before"] == pytest.approx(80)
    assert found["score_after"] == pytest.approx(100 * float(right.float().mean()), abs=0.5)
    assert found["loss_interval"][0] < found["loss"] < found["loss_interval"][1]
    assert main(["compare", "bert", "bert", "--samples-from", "reviews.csv"]) == 0
    assert "accuracy 80.0 to 80.0" in capsys.readouterr().out


def test_labels_of_another_task_only_cost_the_score(command, reviews):
    Path("other.csv").write_text(Path("reviews.csv").read_text().replace("positive", "sport"))
    line = "quantize bert out --calibration other.csv"
    assert "'sport'" in command(f"{line} --label-column label", 1)
    report = command(line)
    assert (report["loss"], report["agreement"] > 0.8) == (None, True)
