"""Calibration data in the formats that people have it in."""

import csv
import gzip
import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
import transformers as hf
from helpers import TINY
from PIL import Image

from torchbutterfly._cli.columns import read_texts
from torchbutterfly._cli.pictures import read_picture
from torchbutterfly._cli.sounds import read_clips

TEXTS = ['a "café" opens, at last', "the cat; it sat\non a mat", "one more line of some text"] * 3
FRAME = pd.DataFrame({"id": range(9), "review": TEXTS, "label": ["good", "bad", "good"] * 3})
RECORDS = FRAME.to_dict("records")


def table(rows, **options):
    csv.writer(file := io.StringIO(), **options).writerows(rows)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(("a.json", FRAME.to_json(orient=x)) for x in ("records", "split", "columns", "index")),
        ("a.json", json.dumps({"version": 1, "data": RECORDS}, indent=2)),
        ("a.json", json.dumps(FRAME.to_dict("list"))),
        ("a.json", json.dumps(TEXTS).encode("utf-16")),
        ("a.jsonl", "\r\n\r\n".join(map(json.dumps, RECORDS))),
        ("a.jsonl", "\n".join(json.dumps({"messages": [{"content": x}]}) for x in TEXTS)),
        ("a.jsonl", "\n".join(json.dumps({"translation": {"en": x}}) for x in TEXTS)),
        ("a.txt", "\n".join([*map(json.dumps, RECORDS), '{"review": "cut sh'])),
        ("a.jsonl.gz", gzip.compress("\n".join(map(json.dumps, RECORDS)).encode())),
        ("a.CSV", FRAME.to_csv().encode("utf-8-sig")),
        ("a.csv", "sep=;\n" + FRAME.to_csv(sep=";")),
        ("a.csv", "Reviews of May\n\n" + FRAME.to_csv(sep=";", index=False) + ";;\n"),
        ("a.csv", FRAME.to_csv(header=False)),
        ("a.csv", "Customer,,Rating\n" + FRAME.to_csv(index=False)),
        ("a.csv", table([[x] for x in ["Text", *TEXTS]])),
        ("a.tsv", FRAME.to_csv(sep="\t").encode("utf-16")),
        ("a.parquet", FRAME.to_parquet()),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_every_format_gives_the_same_texts(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_texts(tmp_path / name, None, []) == [(text,) for text in TEXTS]


def test_lines_from_a_pipe():
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "w") as pipe:
            pipe.write("one line\nand another\n")
        assert read_texts(Path(f"/dev/fd/{reading}"), None, []) == [("one line",), ("and another",)]


def test_quotes_and_commas_that_are_only_text(tmp_path):
    lines = ['"Well, he said', "and then, of course", 'it ended" there']
    (tmp_path / "a.tsv").write_text("sentence\tlabel\n" + "".join(f"{x}\t1\n" for x in lines))
    assert read_texts(tmp_path / "a.tsv", None, []) == [(line,) for line in lines]
    (tmp_path / "a.csv").write_text("text\none, two\nthree, four\nfive, six\n")
    assert read_texts(tmp_path / "a.csv", None, []) == [
        ("one, two",),
        ("three, four",),
        ("five, six",),
    ]


def test_pairs_are_found_or_named(tmp_path):
    pairs, path = list(zip(TEXTS, TEXTS[::-1], strict=True)), tmp_path / "a.csv"
    path.write_text(table([("Premise", "hypothesis"), *pairs]), newline="")
    assert read_texts(path, None, []) == pairs
    assert read_texts(path, None, ["premise"]) == [(text,) for text in TEXTS]
    path.write_text(table((*pair, 2.5) for pair in pairs), newline="")
    assert read_texts(path, None, ["1", "2"]) == pairs
    with pytest.raises(ValueError, match=r"several columns .* --column"):
        read_texts(path, None, [])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xlsx", b"PK", "spreadsheet .* CSV"),
        ("a.pkl", b"", "pickle"),
        ("a.parquet", b"PAR1 cut", "not a whole Parquet"),
        ("a.json", b'[\n{"text": "a"},\n{"text": ', "line 3 .* not JSON"),
        ("a.json", b"[" * 100_000, "nested too deeply"),
        ("a.json", b"[]", "no records"),
        ("a.jsonl", b'{"input_ids": [1, 2]}', "no column .* holds text"),
        ("a.csv", b"text,label\n" + b",good\n,bad\n" * 3, "'label' looks like labels"),
        ("a.jsonl.gz", gzip.compress(b"{}" * 99)[:20], "cut short"),
        ("a.csv", "text\ncafé".encode("cp1252"), "line 2 .* --encoding"),
        ("a.csv", b'id,text\n1,"open\n2,more', "never closed"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_texts(tmp_path / name, None, [])


@pytest.mark.usefixtures("bert_and_lines")
def test_a_reranker_on_pairs(command, tmp_path):
    config = hf.BertConfig(vocab_size=11, max_position_embeddings=12, num_labels=1, **TINY)
    hf.BertForSequenceClassification(config).save_pretrained("bert")
    lines = (tmp_path / "lines.txt").read_text().splitlines()
    pd.DataFrame({"query": lines, "passage": lines[::-1]}).to_parquet("pairs.parquet")
    kinds = []

    def note(module, inputs):
        if isinstance(module, torch.nn.Embedding) and module.num_embeddings == 2:
            kinds.extend(inputs[0].unique().tolist())

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        report = command("compress bert out --keep 0.5 --calibration pairs.parquet --int8")
    assert (report["task"], set(kinds)) == ("regression", {0, 1})
    line = "compare out bert --samples-from pairs.parquet"
    assert command(f"{line} --column query --task multi-label")["agreement_kind"] == "f1"
    assert "'query', 'passage'" in command(f"{line} --column text", 1)


@pytest.mark.parametrize(
    ("suffix", "rate", "channels"), [("wav", 8000, 1), ("flac", 44100, 2), ("mp3", 48000, 2)]
)
def test_a_tone_keeps_its_pitch_and_loudness(tmp_path, suffix, rate, channels):
    tone = np.sin(2 * np.pi * 440 * np.arange(3 * rate) / rate) / 2
    soundfile.write(path := tmp_path / f"a.{suffix}", np.tile(tone[:, None], channels), rate)
    _, clip = read_clips(path, 16000, 1, 2)
    assert (len(clip), np.abs(np.fft.rfft(clip)).argmax()) == (16000, 440)
    assert clip.std() == pytest.approx(0.5**1.5, rel=0.1)


def whisper():
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 64}
    config = hf.WhisperConfig(
        **{f"{side}_{name}": n for side in ("encoder", "decoder") for name, n in sizes.items()},
        **{f"{name}_token_id": 1 for name in ("pad", "bos", "eos")},
        **dict.fromkeys(["suppress_tokens", "begin_suppress_tokens"]),
        vocab_size=30,
        d_model=32,
        decoder_start_token_id=2,
        max_source_positions=50,
        max_target_positions=8,
    )
    return hf.WhisperForConditionalGeneration(config), hf.WhisperFeatureExtractor(chunk_length=1)


def wav2vec():
    config = hf.Wav2Vec2Config(conv_dim=(16,) * 7, **TINY)
    return hf.Wav2Vec2ForCTC(config), hf.Wav2Vec2FeatureExtractor()


@pytest.mark.parametrize("build", [whisper, wav2vec])
def test_a_speech_model_on_a_folder_of_audio(command, tmp_path, build):
    for part in build():
        part.save_pretrained("speech")
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips" / "voice.m4a").write_bytes(b"not read")
    line = "compress speech out --keep 0.5 --calibration clips"
    assert "1 .m4a): convert the files to WAV" in command(line, 1)
    for number in range(20):
        noise = np.random.default_rng(number).normal(size=3000 + 100 * number) / 9
        soundfile.write(tmp_path / "clips" / f"{number}.wav", noise, 8000)
    report = command(line)
    assert report["task"] == "classification"
    assert not any("never reached" in reason for reason in report["skipped"].values())
    assert command("compare out speech --samples-from clips")["samples"] == 20


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [
        *((np.uint16, 0, 2**bits - 1) for bits in (8, 10, 12, 16)),
        (np.int32, -1024, 3000),
        (np.int32, 0, 2**30),
        (np.float32, 0, 1),
        (np.float32, -1, 1),
        (np.float32, 0, 4095),
    ],
)
def test_pictures_of_any_depth_keep_their_contrast(tmp_path, dtype, black, white):
    Image.fromarray(np.linspace(black, white, 6)[None].astype(dtype)).save(tmp_path / "a.tif")
    levels = np.asarray(read_picture(tmp_path / "a.tif", "L"))[0]
    assert levels == pytest.approx(np.linspace(0, 255, 6), abs=1)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_every_orientation_is_undone_once(tmp_path, suffix):
    upright = np.kron(
        np.array([[0, 50, 100], [150, 200, 250]], np.uint8), np.ones((8, 8), np.uint8)
    )
    turned = upright.T, np.rot90(upright), upright[::-1, ::-1].T, np.rot90(upright, -1)
    mirrored = upright, upright[:, ::-1], upright[::-1, ::-1], upright[::-1]
    for orientation, stored in enumerate((*mirrored, *turned), 1):
        (exif := Image.Exif())[0x112] = orientation
        Image.fromarray(stored).save(path := tmp_path / f"a.{suffix}", exif=exif)
        assert np.abs(np.asarray(read_picture(path, "L"), float) - upright).mean() < 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("exif", [b"Exif\0\0junk", b"Exif\0\0II*\0\x08\0\0\0\xff\xff"])
def test_odd_metadata_is_ignored(tmp_path, exif):
    Image.new("RGB", (5, 3)).save(tmp_path / "a.jpg", exif=exif)
    assert read_picture(tmp_path / "a.jpg", "RGB").size == (5, 3)
