"""Calibration data in the formats that people have it in."""

import csv
import gzip
import io
import json
import os
import tracemalloc
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import soundfile
import torch
import transformers as hf
from helpers import TINY
from PIL import Image

from torchbutterfly._cli import samples
from torchbutterfly._cli.arguments import parser
from torchbutterfly._cli.columns import read_texts
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.pictures import read_picture
from torchbutterfly._cli.sounds import read_clips

TEXTS = ['a "café" opens, at last', "the cat; it sat\non a mat", "one more line of some text"] * 3
FRAME = pd.DataFrame({"id": range(9), "review": TEXTS, "label": ["good", "bad", "good"] * 3})
RECORDS = FRAME.to_dict("records")


ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
LINES = [f"Order {n} came late, and the box it came in was dented" for n in range(30)]
TITLES = [["Report:", "Reviews"], ["Exported", "2024-03-01"], []]


def table(rows, **options):
    csv.writer(file := io.StringIO(), **options).writerows(rows)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def unquoted(header, form, lines=LINES):
    return "\n".join([*header, *(form.format(n=n, x=x) for n, x in enumerate(lines))])


def short(value):
    return value if isinstance(value, str) and len(value) < 12 else ""


@pytest.fixture
def read(tmp_path):
    def texts(name, content, *columns, encoding=None, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return [" | ".join(x) for x in read_texts(tmp_path / name, encoding, columns, **options)]

    return texts


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(
            ("a.json", FRAME.to_json(orient=x))
            for x in ("records", "split", "columns", "index", "values", "table")
        ),
        ("a.json", json.dumps({"version": 1, "data": RECORDS}, indent=2)),
        ("a.json", json.dumps({"status": "all is well", "data": {"items": RECORDS}})),
        ("a.json", json.dumps([{"title": "Post", "parts": RECORDS[n : n + 3]} for n in (0, 3, 6)])),
        ("a.json", json.dumps([{"id": 1, "data": {"text": x}} for x in TEXTS])),
        ("a.json", "".join(json.dumps(x, indent=2) for x in RECORDS)),
        ("a.json", "\n".join(json.dumps(x | {"score": float("nan")}) for x in RECORDS)),
        ("a.json", json.dumps([x | {"score": float("nan")} for x in RECORDS])),
        ("a.json", json.dumps(FRAME.to_dict("list"))),
        ("a.json", json.dumps({f"q{x['id']}": x for x in RECORDS})),
        ("a.jsonl", "\n".join(json.dumps({"text": x}) for x in [*TEXTS, float("nan")])),
        ("a.jsonl", "\n".join(map(json.dumps, TEXTS))),
        ("a.csv", "\n".join(map(json.dumps, RECORDS))),
        ("a.txt", FRAME.to_csv(sep=";", index=False)),
        ("a.json", json.dumps(TEXTS).encode("utf-16")),
        ("a.jsonl", "\r\n\r\n".join(map(json.dumps, RECORDS))),
        (
            "a.jsonl",
            "\n".join(
                json.dumps({"messages": [{"role": "user", "content": y} for y in x.split("\n")]})
                for x in TEXTS
            ),
        ),
        ("a.jsonl", "\n".join(json.dumps({"tokens": x.split(" ")}) for x in TEXTS)),
        ("a.jsonl", "\n".join(json.dumps({"translation": {"en": x}}) for x in TEXTS)),
        ("a.txt", "\n".join(map(json.dumps, RECORDS))),
        ("a.jsonl.gz", gzip.compress("\n".join(map(json.dumps, RECORDS)).encode())),
        ("a.CSV", FRAME.to_csv().encode("utf-8-sig")),
        ("a.csv", FRAME.to_csv().encode("cp1252")),
        ("a.csv", unicodedata.normalize("NFD", FRAME.to_csv())),
        ("a.csv", FRAME.to_csv().encode("utf-8-sig") + FRAME[:0].to_csv().encode("utf-8-sig")),
        ("a.csv", "sep=;\n" + FRAME.to_csv(sep=";")),
        ("a.csv", "Reviews of May\n\n" + FRAME.to_csv(sep=";", index=False) + ";;\n"),
        ("a.csv", table([*TITLES, *ROWS])),
        ("a.csv", table([*TITLES, *(row[:2] for row in ROWS)])),
        ("a.csv", FRAME.to_csv(header=False)),
        ("a.csv", "Customer,,Rating\n" + FRAME.to_csv(index=False)),
        ("a.csv", table([[x] for x in ["Text", *TEXTS]])),
        ("a.tsv", FRAME.to_csv(sep="\t").encode("utf-16")),
        ("a.txt", FRAME.to_csv(sep="\t").encode("utf-16")),
        ("a.txt", FRAME.rename(columns={"review": "text"}).to_csv()),
        ("a.parquet", FRAME.to_parquet()),
        ("a.parquet", FRAME.assign(review=[x.encode() for x in TEXTS]).to_parquet()),
        ("a.xlsx", workbook(Reviews=[*TITLES, *ROWS])),
        ("a.xlsx", workbook(Notes=[["Made in May"]], Reviews=ROWS, Empty=[])),
    ],
    ids=short,
)
def test_every_format_gives_the_same_texts(read, name, content):
    assert read(name, content) == TEXTS


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \n\n\t\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_lines_as_people_save_them(read, encoding, end):
    lines = [*LINES, "the café costs £5"]
    assert read("lines", end.join(lines).encode(encoding)) == lines


@pytest.mark.parametrize(
    ("line", "encoding"),
    [
        ("the café costs £5", "cp1252"),
        ("Посылка пришла позже", "cp1251"),
        ("荷物は遅れて届きました", "cp932"),
        ("café", "utf-8"),
    ],
)
def test_an_encoding_shows_late_in_the_file(read, capsys, line, encoding):
    lines = ["plain words " * 200] * 500 + [line] * 5
    assert read("a.txt", "\n".join(lines).encode(encoding))[-1] == line
    assert ("--encoding" in capsys.readouterr().err) == (encoding != "utf-8")


def test_an_encoding_that_is_named_is_used(read):
    assert read("a.txt", "é è".encode("cp850"), encoding="cp850") == ["é è"]
    with pytest.raises(ValueError, match="unknown encoding: ansii"):
        read("a.txt", "a", encoding="ansii")


def test_lines_from_a_pipe():
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "w") as pipe:
            pipe.write("one line\nand another\n")
        assert read_texts(Path(f"/dev/fd/{reading}"), None, []) == [("one line",), ("and another",)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        (["text"], "{x}"),
        (["review"], "{x}"),
        ([], "{x}"),
        ([], "{n};{x}"),
        (["id, review"], '{n}, "{x}"'),
        (["Reviews, May", "id,review"], '{n},"{x}"'),
        (["id;review"], "{n};{x}"),
        (["Reviews of May", "", "id;review;stars"], "{n};{x};1,5"),
        (["Reviews, May", "", "id;review"], "{n};{x}"),
        (["review\tsentiment"], "{x}\tpositive"),
        ([], "a{n}.wav|{x}"),
    ],
)
def test_commas_that_are_only_text(read, header, form):
    assert read("a.csv", unquoted(header, form)) == LINES


@pytest.mark.parametrize("delimiter", "\t;")
@pytest.mark.parametrize("form", ["{x}\t1", "1\t{x}"])
def test_a_quotation_over_several_rows_swallows_none(read, delimiter, form):
    lines = [*LINES[:3], f'"{LINES[3]}', *LINES[4:20], f'{LINES[20]}"', '"Well" he said at last']
    header = form.format(x="text").replace("1", "label")
    assert read("a.csv", unquoted([header], form, lines).replace("\t", delimiter)) == lines


def test_quotes_swallow_no_rows_that_lack_their_last_cells(read):
    lines = [*LINES[:3], f'"{LINES[3]}', *LINES[4:20], f'{LINES[20]}"', *LINES[21:]]
    assert read("a.tsv", unquoted(["id\ttext\tnote"], "{n}\t{x}", lines) + "\tseen") == lines


def test_a_single_column_may_begin_with_a_quotation(read):
    lines = [*LINES, '"Well" he said at last']
    assert read("a.csv", unquoted(["text"], "{x}", lines)) == lines


@pytest.mark.parametrize("letter", ["Hello\n\nText\n\nBye, Ann", "It came today\nlate, as ever"])
def test_the_lines_of_a_cell_are_neither_rows_nor_a_header(read, letter):
    lines = [letter, *(x.replace(",", "") for x in LINES)]
    assert read("a.csv", table([("id", "review"), *enumerate(lines)])) == lines


def test_a_column_is_weighed_through_the_whole_file(read):
    lines = ["none"] * 200 + [f"{x} {n}" for n in range(30) for x in LINES]
    rows = [(f"Title of number {n}", x) for n, x in enumerate(lines)]
    assert read("a.csv", table([("title", "text"), *rows])) == lines


def test_a_long_cell_hides_no_delimiter(read):
    lines = [LINES[0] * 4000, *LINES]
    assert read("a.csv", table([("id", "text"), *enumerate(lines)], delimiter=";")) == lines


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("document;body", "report{n}.pdf;{x}"),
        ("sentence;body", "{n};{x}"),
        ("content;body", "https://example.org/a/long/way/to/page/{n}/of/the/site;{x}"),
        ("prompt;body", "Say in one word how the writer of the following feels about it;{x}"),
        ("text;title", "{x};What I think of order {n} so far"),
    ],
)
def test_a_name_alone_does_not_make_a_column_the_text(read, header, form):
    assert read("a.csv", unquoted([header], form)) == LINES


def test_the_only_column_may_hold_short_texts(read):
    lines = ["red shoes", "blue hat", "warm socks"]
    assert read("a.csv", unquoted(["search"], "{x}", lines)) == lines


def test_a_script_with_no_spaces_is_text(read):
    lines = [f"第{n}个包裹晚了两天才到" for n in range(20)]
    assert read("a.csv", unquoted(["编号,评论"], "order-number-{n},{x}", lines)) == lines


def test_pairs_are_found_or_named(read):
    pairs = list(zip(TEXTS, TEXTS[::-1], strict=True))
    joined = list(map(" | ".join, pairs))
    named = table([("Premise", "hypothesis"), *pairs])
    assert read("a.csv", named) == joined
    assert read("a.csv", named, "premise") == TEXTS
    frame = pd.DataFrame(pairs, columns=["query", "passage"])
    assert read("a.json", frame.to_json()) == joined
    bare = table((*pair, 2.5) for pair in pairs)
    assert read("a.csv", bare, "1", "2") == joined
    with pytest.raises(ValueError, match=r"--column.* '2' \('one more line.* '3' \('2.5'"):
        read("a.csv", bare)


def test_a_sheet_is_chosen_by_its_column(read):
    book = workbook(train=ROWS, test=ROWS[:7])
    with pytest.raises(ValueError, match=r"--column.* 't\w+.review'.* 't\w+.review'"):
        read("a.xlsx", book)
    assert read("a.xlsx", book, "train.review") == TEXTS


def test_a_large_file_is_drawn_from_evenly_in_little_memory(read, tmp_path):
    lines = [f"{n} {'wordiness ' * 400}end" for n in range(2000)]
    frame, drawn = pd.DataFrame({"text": lines, "label": 1}), []
    files = {
        "a.txt": "\n".join(lines),
        "a.csv": frame.to_csv(),
        "a.jsonl": frame.to_json(orient="records", lines=True),
        "a.json": json.dumps({"data": frame.to_dict("records")}),
        "b.json": frame.to_json(orient="records", indent=2),
        "a.parquet": frame.to_parquet(),
    }
    for name, content in files.items():
        drawn.append(read(name, content, most=100))
        tracemalloc.start()
        read_texts(tmp_path / name, "utf-8", [], 100)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < sum(map(len, lines)) / 2, name
    assert all(texts == drawn[0] for texts in drawn)
    quarters = np.bincount([int(text.split()[0]) // 500 for text in drawn[0]])
    assert (quarters.sum(), len(quarters), quarters.min() > 15) == (100, 4, True)


def test_a_large_json_file_that_is_broken_is_refused(read):
    whole = json.dumps({"version": 1.1, "data": [{"text": text} for text in TEXTS * 1000]})
    assert set(read("a.json", whole, most=1000)) == set(TEXTS)
    for broken in (whole[:-1], whole[:-9], whole[:-2] + "?]}"):
        with pytest.raises(ValueError, match="not JSON"):
            read("a.json", broken)


def test_sizes_past_the_limits_are_refused(read, tmp_path):
    with (tmp_path / "large.txt").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="1 GiB"):
        read_texts(tmp_path / "large.txt", None, [])
    with pytest.raises(ValueError, match="line is above 16 MiB"):
        read("a.txt", "word " * 2**22)
    with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.infolist()[0].file_size = 2**29
    with pytest.raises(ValueError, match="256 MiB"):
        read("a.xlsx", book.getvalue())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xlsx", workbook(a=ROWS)[:-99], "cannot be read as an xlsx"),
        ("a.pkl", b"", r"does not read \.pkl"),
        ("a.bin", bytes(range(256)) * 9, "not text"),
        ("a.parquet", b"PAR1 cut", "not a whole Parquet"),
        ("a.json", b'[\n{"text": "a"},\n{"text": ', "line 3 is not JSON"),
        ("a.jsonl", b'{"text": "a"}\n\n{"text": ', "line 3 is not JSON"),
        ("a.json", b"[" * 100_000, "damaged"),
        ("a.json", b"[]", "no text"),
        ("a.csv", b"", "no text"),
        ("a.csv", b"id,text\n", "no text"),
        ("a.jsonl", b'{"input_ids": [1, 2]}', "--column.* 'input_ids'"),
        ("a.csv", b"text,label\n" + b",good\n,bad\n" * 3, r"'label' \('good'\), 'text' \(empty"),
        ("a.jsonl.gz", gzip.compress(b"{}" * 99)[:20], "cut short"),
        ("a.txt", "Посылка пришла позже\n".encode() * 9 + b"caf\xe9 noir", "caf.* --encoding"),
        ("a.csv", b'id,text\n1,"one, two"\n2,"open\n3,more', "quote from line 3"),
        ("a.csv", b"id,text\n1,one\n2,one, two\n3,three", "'one', 'two'] has more than 2 cells"),
        ("a.csv", b"text,stars\nreport.pdf,1\nnotes.txt,2", r"--column.* 'text' \('report"),
    ],
    ids=short,
)
def test_what_cannot_be_read_is_named(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


def test_other_files_in_a_folder_change_no_sample(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(6):
        Image.fromarray(rng.integers(0, 255, (8, 8, 3), np.uint8)).save(tmp_path / f"{number}.png")
        soundfile.write(tmp_path / f"{number}.wav", rng.normal(size=48_000) / 9, 16_000)
    vit = hf.ViTModel(hf.ViTConfig(image_size=8, patch_size=4, **TINY))
    speech = hf.Wav2Vec2Model(wav2vec()[0].config).eval()
    processors = hf.ViTImageProcessor(size=8), hf.Wav2Vec2FeatureExtractor()
    processors[1].chunk_length = 1

    def batches(model, count, **processor):
        arguments = parser().parse_args(["quantize", "in", "out", "--samples", count])
        return samples.batches(tmp_path, arguments, model, Preprocessors("in", **processor))

    def drawn():
        photos = batches(vit, "3", image_processor=processors[0])
        return photos, batches(speech, "9", audio_processor=processors[1])

    before = drawn()
    (tmp_path / "cache").mkdir()
    for number in range(20):
        (tmp_path / "cache" / f"{number}.safetensors").write_bytes(b"kept")
    assert list(map(len, before)) == [3, 9]
    torch.testing.assert_close(drawn(), before, rtol=0, atol=0)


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
        options = "--effort quick --int8 --write-anyway"  # the random model scores every pair alike
        report = command(f"compress bert out --keep 0.5 --calibration pairs.parquet {options}")
    assert (report["task"], set(kinds)) == ("regression", {0, 1})
    line = "compare out bert --samples-from pairs.parquet"
    assert command(f"{line} --column query --task multi-label")["agreement_kind"] == "f1"
    assert "give --column 'query' (" in command(f"{line} --column text", 1)


@pytest.mark.parametrize(
    ("suffix", "rate", "channels"), [("wav", 8000, 1), ("flac", 44100, 2), ("mp3", 48000, 2)]
)
def test_a_tone_keeps_its_pitch_and_loudness(tmp_path, suffix, rate, channels):
    tone = np.sin(2 * np.pi * 440 * np.arange(3 * rate) / rate) / 2
    soundfile.write(path := tmp_path / f"a.{suffix}", np.tile(tone[:, None], channels), rate)
    _, clip = read_clips(path, 16000, 1, 2)
    assert (len(clip), np.abs(np.fft.rfft(clip)).argmax()) == (16000, 440)
    assert clip.std() == pytest.approx(0.5**1.5, rel=0.1)


def test_clips_are_the_sound_of_the_file(tmp_path):
    tone = np.sin(2 * np.pi * 440 * np.arange(48_000) / 16_000) / 3
    soundfile.write(mp3 := tmp_path / "a.mp3", tone, 16_000)
    clips = np.concatenate(read_clips(mp3, 16_000, 1, 3))
    np.testing.assert_allclose(clips, soundfile.read(mp3)[0], atol=1e-3)
    soundfile.write(flac := tmp_path / "a.flac", tone, 16_000)
    content = flac.read_bytes()
    flac.write_bytes(content[:22] + bytes(20) + content[42:])  # no length, as from a pipe
    np.testing.assert_allclose(np.concatenate(read_clips(flac, 16_000, 2, 9)), tone, atol=1e-3)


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
    line = "compress speech out --keep 0.5 --effort quick --calibration clips"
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
