"""Batches for a Hugging Face model, from a folder of images or a text file."""

import argparse
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence

from torchbutterfly._cli.batching import Batch, accepted_batches, failure_of
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.output import tell
from torchbutterfly._cli.sentences import read_lines
from torchbutterfly._models.forward import MISFITS
from torchbutterfly._progress import tracked

# A processor that scales the short side up would make a thinner picture enormous.
_WIDEST_RATIO = 64
_MAX_TOKENS = 256
# Tokenizing all of a huge line would be slow, and its end is cut anyway.
_MAX_CHARACTERS = 64 * _MAX_TOKENS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", metavar="N", type=int, default=1024, help="the most to use (%(default)s)")
    add("--encoding", help="of the text file, if it is not UTF-8, UTF-16 or UTF-32")


def check(path: Path | None, arguments: argparse.Namespace) -> None:
    if arguments.samples < 1:
        raise ValueError(f"--samples must be at least 1, got {arguments.samples}")
    if path is not None and not path.exists():
        raise FileNotFoundError(f"there is no {path} to take samples from: check the path")


def batches(
    path: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Any]:
    source, tokenizer, processor = preprocessors
    if tokenizer is not None and processor is not None:
        raise ValueError(
            "this model takes both images and text, which the command cannot pair: call "
            "torchbutterfly from Python with your own batches"
        )
    if path.is_dir() and processor is not None:
        return image_batches(path, arguments.samples, model, processor)
    if not path.is_dir() and tokenizer is not None:
        return text_batches(path, arguments.samples, arguments.encoding, model, tokenizer)
    lacks, other = (
        ("an image processor", "a text file")
        if path.is_dir()
        else ("a tokenizer", "a folder of images")
    )
    raise ValueError(f"{path} needs {lacks}, and {source} has none: add it there, or give {other}")


def _shuffled(items: list[Any]) -> list[Any]:
    return random.Random(0).sample(items, len(items))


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
    from torchbutterfly._cli.pictures import files_under

    mode = "L" if getattr(model.config, "num_channels", 3) == 1 else "RGB"
    samples, others = [], []
    for path in tracked(_shuffled(files_under(folder)), "reading images", None):
        if (sample := _image_sample(path, mode, processor)) is None:
            others.append(path)
            continue
        samples.append(sample)
        if len(samples) == count:
            break
    if not samples:
        raise ValueError(f"{folder} holds no images: give a folder with JPEG or PNG files, say")
    tell(f"using {len(samples)} images")
    if others:
        tell(f"passed over {len(others)} files that are not usable images, such as {min(others)}")
    return accepted_batches(model, samples)


def text_batches(
    path: Path, count: int, encoding: str | None, model: Any, tokenizer: Any
) -> list[Batch]:
    lines = [line[:_MAX_CHARACTERS] for line in _shuffled(read_lines(path, encoding))[:count]]
    config = model.config.get_text_config()

    def encoded(line: str, length: int) -> Batch:
        options = {"max_length": length, "return_attention_mask": True, "return_tensors": "pt"}
        return _tensors(tokenizer(line, truncation=True, **options))

    positions = getattr(config, "max_position_embeddings", None) or _MAX_TOKENS
    limit = min(
        _MAX_TOKENS, tokenizer.model_max_length, positions if positions > 0 else _MAX_TOKENS
    )
    # RoBERTa and its kin keep two of their positions for themselves.
    is_tight = failure_of(model, encoded(max(lines, key=len), limit)) is not None
    longest = max(limit - 2 * is_tight, 1)
    vocabulary = getattr(config, "vocab_size", None) or len(tokenizer)
    samples = [encoded(line, longest) for line in lines]
    samples = [s for s in samples if s["input_ids"].numel() and s["input_ids"].max() < vocabulary]
    if not samples:
        raise ValueError(f"no line of {path} gives tokens that the model has: check its tokenizer")
    tell(f"using {len(samples)} lines, of at most {longest} tokens each")
    if len(samples) < len(lines):
        tell(f"passed over {len(lines) - len(samples)} lines with no tokens that the model has")
    # A classifier finds the last token by the config's padding. To others, any token will do.
    known = (getattr(config, "pad_token_id", None), tokenizer.pad_token_id, 0)
    padding = next(token for token in known if token is not None and 0 <= token < vocabulary)

    def padded(part: Sequence[Batch]) -> Batch:
        return {
            name: pad_sequence([s[name][0] for s in part], True, padding * (name == "input_ids"))
            for name in part[0]
        }

    return _shuffled(accepted_batches(model, samples, padded))
