"""Batches for a Hugging Face model, from a folder of images or sounds, or a file of texts."""

import argparse
import functools
import inspect
import itertools
import math
import random
from pathlib import Path
from typing import Any

import torch

from torchbutterfly._cli import transcripts
from torchbutterfly._cli.batching import Batch, accepted_batches, failure_of, padded
from torchbutterfly._cli.columns import lot, read_texts
from torchbutterfly._cli.folders import files_under, kinds_of
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.output import tell
from torchbutterfly._evaluate.tasks.choice import TASKS
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.forward import MISFITS

HELP = "a folder of images or audio, or texts: plain lines, JSON (Lines), CSV, TSV, xlsx or Parquet"
# A processor that scales the short side up would make a thinner picture enormous.
_WIDEST_RATIO = 64
_MAX_TOKENS, _MAX_SECONDS = 256, 30
# Tokenizing all of a huge line would be slow, and its end is cut anyway.
_MAX_CHARACTERS = 64 * _MAX_TOKENS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", metavar="N", type=int, default=1024, help="the most to use (%(default)s)")
    add("--encoding", help="of the text file, if it is not recognized")
    add(
        "--column",
        metavar="NAME",
        action="append",
        default=[],
        help="the column that holds the text, if that is not plain; twice for pairs of texts",
    )
    add("--task", choices=list(TASKS), help="what the output means, if the model does not show it")


def check(path: Path | None, arguments: argparse.Namespace) -> None:
    if arguments.samples < 1:
        raise ValueError(f"--samples must be at least 1, got {arguments.samples}")
    if len(arguments.column) > 2:
        raise ValueError("--column names one text, or a pair: give it at most twice")
    if arguments.column and (path is None or path.is_dir()):
        raise ValueError("--column is for a file of texts: give one, or leave --column out")
    if path is not None and not path.exists():
        raise FileNotFoundError(f"there is no {path} to take samples from: check the path")


def batches(
    path: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Any]:
    source, tokenizer = preprocessors.source, preprocessors.tokenizer
    processor, audio_processor = preprocessors.image_processor, preprocessors.audio_processor
    if tokenizer is not None and processor is not None:
        raise ValueError(
            "this model takes both images and text, which the command cannot pair: call "
            "torchbutterfly from Python with your own batches"
        )
    if audio_processor is not None and not path.is_dir():
        raise ValueError(
            f"{source} takes audio, and {path} is a file: give a folder of audio files"
        )
    if audio_processor is not None:
        return audio_batches(path, arguments.samples, model, audio_processor)
    if path.is_dir() and processor is not None:
        return image_batches(path, arguments.samples, model, processor)
    if not path.is_dir() and tokenizer is not None:
        return text_batches(path, arguments, model, preprocessors)
    lacks, other = (
        ("an image processor or a feature extractor", "one file of texts")
        if path.is_dir()
        else ("a tokenizer", "a folder of images")
    )
    raise ValueError(f"{path} needs {lacks}, and {source} has none: add it there, or give {other}")


def _shuffled(items: list[Any]) -> list[Any]:
    return random.Random(0).sample(items, len(items))


def _files(folder: Path) -> list[Path]:
    """Other files, such as a cache's, change nothing in the order of the samples."""
    return sorted(files_under(folder), key=lambda path: lot(str(path.relative_to(folder))))


def _tensors(encoded: Any) -> Batch:
    return {name: values for name, values in encoded.items() if isinstance(values, torch.Tensor)}


def _image_sample(path: Path, mode: str, processor: Any) -> Batch | None:
    from torchbutterfly._cli.pictures import read_picture

    picture = read_picture(path, mode)
    if picture is None or max(picture.size) > _WIDEST_RATIO * min(picture.size):
        return None
    try:
        sample = _tensors(processor(images=picture, return_tensors="pt"))
    except (*MISFITS, ZeroDivisionError):
        return None
    return sample if all(values.isfinite().all() for values in sample.values()) else None


def image_batches(folder: Path, count: int, model: Any, processor: Any) -> list[Batch]:
    of_timm = getattr(model.config, "pretrained_cfg", {}).get("input_size", [3])[0]
    mode = "L" if getattr(model.config, "num_channels", of_timm) == 1 else "RGB"
    samples, others = [], []
    for path in tracked(_files(folder), "reading images", None):
        if (sample := _image_sample(path, mode, processor)) is None:
            others.append(path)
            continue
        samples.append(sample)
        if len(samples) == count:
            break
    _account_for(others, folder, bool(samples), "images", "JPEG, PNG or TIFF")
    tell(f"using {len(samples)} images")
    return _with_decoder(model, samples)


def _account_for(unread: list[Path], folder: Path, has_any: bool, what: str, formats: str) -> None:
    if not has_any:
        raise ValueError(
            f"{folder} holds no {what} that can be read ({kinds_of(unread)}): convert the files "
            f"to {formats}"
        )
    if unread:
        tell(
            f"passed over {len(unread)} files that are not usable {what} ({kinds_of(unread)}), "
            f"such as {min(unread)}. Any that are wanted must be whole files of {formats}"
        )


def _with_decoder(model: Any, samples: list[Batch]) -> list[Batch]:
    takes = inspect.signature(model.forward).parameters
    if not (model.config.is_encoder_decoder and "decoder_input_ids" in takes):
        return accepted_batches(model, samples)
    are_alike = len({sample[model.main_input_name].shape for sample in samples}) == 1
    samples = transcripts.with_transcripts(model, samples)
    return _shuffled(accepted_batches(model, samples, padded if are_alike else None))


def audio_batches(folder: Path, count: int, model: Any, processor: Any) -> list[Batch]:
    from torchbutterfly._cli.sounds import read_clips

    rate, files = processor.sampling_rate, _files(folder)
    paths = list(itertools.islice((path for path in files if read_clips(path, rate, 1, 1)), count))
    seconds = min(getattr(processor, "chunk_length", None) or _MAX_SECONDS, _MAX_SECONDS)
    samples: list[Batch] = []
    others = sorted(set(files) - set(paths)) if len(paths) < count else []
    for number, path in enumerate(tracked(paths, "reading audio", None)):
        if (room := count - len(samples)) == 0:
            break
        clips = read_clips(path, rate, seconds, math.ceil(room / (len(paths) - number)))
        samples += [_tensors(processor(x, sampling_rate=rate, return_tensors="pt")) for x in clips]
        others += [] if clips else [path]
    _account_for(others, folder, bool(samples), "audio", "WAV, FLAC, Ogg or MP3")
    tell(f"using {len(samples)} clips, of at most {seconds} s each, at {rate} Hz")
    return _with_decoder(model, samples)


def _texts(path: Path, arguments: argparse.Namespace, model: Any) -> list[tuple[str, ...]]:
    texts = read_texts(path, arguments.encoding, arguments.column, arguments.samples)
    if len(texts[0]) > 1 and not arguments.column and model.base_model is model:
        tell("a model with no head takes one text at a time: for pairs, give --column twice")
        texts = [(text,) for pair in texts for text in pair]
    chosen = _shuffled(texts)[: arguments.samples]
    return [tuple(text[:_MAX_CHARACTERS] for text in sample) for sample in chosen]


def text_batches(
    path: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Batch]:
    tokenizer = preprocessors.tokenizer
    lines = [tuple(map(preprocessors.prepared, line)) for line in _texts(path, arguments, model)]
    what = "pairs" if len(lines[0]) > 1 else "lines"
    config = model.config.get_text_config()

    def encoded(line: tuple[str, ...], length: int) -> Batch:
        options = {"max_length": length, "return_attention_mask": True, "return_tensors": "pt"}
        return _tensors(tokenizer(*line, truncation=True, **options))

    positions = getattr(config, "max_position_embeddings", None) or _MAX_TOKENS
    limit = min(
        _MAX_TOKENS, tokenizer.model_max_length, positions if positions > 0 else _MAX_TOKENS
    )
    # RoBERTa and its kin keep two of their positions for themselves.
    is_tight = (
        failure_of(model, encoded(max(lines, key=lambda line: len("".join(line))), limit))
        is not None
    )
    longest = max(limit - 2 * is_tight, 1)
    vocabulary = getattr(config, "vocab_size", None) or len(tokenizer)
    samples = [encoded(line, longest) for line in lines]
    samples = [s for s in samples if s["input_ids"].numel() and s["input_ids"].max() < vocabulary]
    if not samples:
        raise ValueError(f"no line of {path} gives tokens that the model has: check its tokenizer")
    tell(f"using {len(samples)} {what}, of at most {longest} tokens each")
    if len(samples) < len(lines):
        tell(f"passed over {len(lines) - len(samples)} {what} with no tokens that the model has")
    # A classifier finds the last token by the config's padding. To others, any token will do.
    known = (getattr(config, "pad_token_id", None), tokenizer.pad_token_id, 0)
    padding = next(token for token in known if token is not None and 0 <= token < vocabulary)
    return _shuffled(accepted_batches(model, samples, functools.partial(padded, token=padding)))
