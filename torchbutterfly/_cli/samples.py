"""Batches for a Hugging Face model, from a folder of images or sounds, or a file of texts."""

import argparse
import contextlib
import hashlib
import inspect
import itertools
import math
import os
import random
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._cli import labels
from torchbutterfly._cli.batching import Batch, accepted_batches, failure_of
from torchbutterfly._cli.columns import read_records
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.output import tell
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.forward import MISFITS

# A processor that scales the short side up would make a thinner picture enormous.
_WIDEST_RATIO = 64
_MAX_TOKENS, _MAX_SECONDS, _MAX_TRANSCRIPT = 256, 30, 128
# Tokenizing all of a huge line would be slow, and its end is cut anyway.
_MAX_CHARACTERS = 64 * _MAX_TOKENS


def check(path: Path | None, arguments: argparse.Namespace) -> None:
    if arguments.samples < 1:
        raise ValueError(f"--samples must be at least 1, got {arguments.samples}")
    if len(arguments.column) > 2:
        raise ValueError("--column names one text, or a pair: give it at most twice")
    if (arguments.column or arguments.label_column) and (path is None or path.is_dir()):
        raise ValueError("--column and --label-column are for a file of texts: give one")
    if path is not None and not path.exists():
        raise FileNotFoundError(f"there is no {path} to take samples from: check the path")


def batches(
    path: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Batch]:
    """In a random order, so that each split gets all the classes. They may hold `labels`."""
    source, tokenizer, images, audio, _ = preprocessors
    if tokenizer is not None and images is not None:
        raise ValueError(
            "this model takes both images and text, which the command cannot pair: call "
            "torchbutterfly from Python with your own batches"
        )
    if path.is_dir() and (images is not None or audio is not None):
        return _of_folder(path, arguments, model, preprocessors)
    if not path.is_dir() and tokenizer is not None:
        return _of_texts(path, arguments, model, preprocessors)
    lacks, other = (
        ("an image processor or a feature extractor", "one file of texts")
        if path.is_dir()
        else ("a tokenizer", "a folder of images or audio")
    )
    raise ValueError(f"{path} needs {lacks}, and {source} has none: add it there, or give {other}")


def _shuffled(items: list[Any]) -> list[Any]:
    return random.Random(0).sample(items, len(items))


def _tensors(encoded: Any) -> Batch:
    return {name: values for name, values in encoded.items() if isinstance(values, Tensor)}


def _labelled(samples: list[Batch], found: Tensor | None) -> list[Batch]:
    if found is None:
        return samples
    return [sample | {"labels": own} for sample, own in zip(samples, found.split(1), strict=True)]


def _files(folder: Path) -> list[Path]:
    """Through subfolders and links to them, without what is hidden.

    Their order is random but fixed, and other files, such as a cache's, change nothing in it.
    """
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = os.path.realpath(parent) not in seen
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(parent, name) for name in names if is_new and not name.startswith(".")]
    lots = {x: hashlib.blake2b(bytes(x.relative_to(folder))).digest() for x in found if x.is_file()}
    return sorted(lots, key=lots.__getitem__)


def _images(files: list[Path], model: Any, processor: Any) -> Iterator[tuple[Path, list[Batch]]]:
    from torchbutterfly._cli.pictures import read_picture

    of_timm = getattr(model.config, "pretrained_cfg", {}).get("input_size", [3])[0]
    mode = "L" if getattr(model.config, "num_channels", of_timm) == 1 else "RGB"
    for path in tracked(files, "reading images", None):
        picture, found = read_picture(path, mode), []
        if picture is not None and max(picture.size) <= _WIDEST_RATIO * min(picture.size):
            with contextlib.suppress(*MISFITS, ZeroDivisionError):
                found = [_tensors(processor(images=picture, return_tensors="pt"))]
        yield path, [x for x in found if all(values.isfinite().all() for values in x.values())]


def _clips(files: list[Path], room: int, processor: Any) -> Iterator[tuple[Path, list[Batch]]]:
    """Each recording gets an equal share of the room that is left."""
    from torchbutterfly._cli.sounds import read_clips

    rate = processor.sampling_rate
    seconds = min(getattr(processor, "chunk_length", None) or _MAX_SECONDS, _MAX_SECONDS)
    left = len(list(itertools.islice((x for x in files if read_clips(x, rate, 1, 1)), room)))
    for path in tracked(files, "reading audio", None):
        clips = read_clips(path, rate, seconds, math.ceil(room / max(left, 1)))
        room, left = room - len(clips), left - bool(clips)
        yield path, [_tensors(processor(x, sampling_rate=rate, return_tensors="pt")) for x in clips]


def _of_folder(
    folder: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Batch]:
    if preprocessors.audio_processor is None:
        what, formats = "images", "JPEG, PNG or TIFF"
        read = _images(_files(folder), model, preprocessors.image_processor)
    else:
        what, formats = "audio clips", "WAV, FLAC, Ogg or MP3"
        read = _clips(_files(folder), arguments.samples, preprocessors.audio_processor)
    samples, paths, unread = [], [], []
    for path, found in read:
        samples += found
        paths += [path.relative_to(folder)] * len(found)
        unread += [] if found else [path]
        if len(samples) >= arguments.samples:
            break
    counts = Counter(path.suffix.lower() or "with no suffix" for path in unread).most_common(4)
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts) or "no files"
    if not samples:
        raise ValueError(f"{folder} holds no {what} ({kinds}): convert the files to {formats}")
    if unread:
        tell(
            f"passed over {len(unread)} files that are not usable {what} ({kinds}), such as "
            f"{min(unread)}. Any that are wanted must be whole files of {formats}"
        )
    tell(f"using {len(samples)} {what}")
    samples, padding = _labelled(samples, labels.of_files(paths, model, arguments)), None
    takes = inspect.signature(model.forward).parameters
    if model.config.is_encoder_decoder and "decoder_input_ids" in takes:
        padding = 0 if len({x[model.main_input_name].shape for x in samples}) == 1 else None
        samples = [x | _transcript(model, x) for x in tracked(samples, "transcribing", None)]
    return _shuffled(accepted_batches(model, samples, padding))


@torch.no_grad()
def _transcript(model: Any, sample: Batch) -> Batch:
    """What a decoder for speech or pictures is given: the text that it writes itself."""
    config = model.config.get_text_config(decoder=True)
    if model.can_generate():
        names = ("max_target_positions", "max_position_embeddings")
        longest = min(_MAX_TRANSCRIPT, *(getattr(config, x, None) or math.inf for x in names))
        given = {
            name: x.to(model.device, model.dtype if x.is_floating_point() else x.dtype)
            for name, x in sample.items()
        }
        options = {"num_beams": 1, "do_sample": False, "return_dict_in_generate": True}
        tokens = model.generate(**given, max_length=longest, **options)["sequences"].cpu()
        tokens = tokens[:, : min(longest, max(tokens.shape[1] - 1, 1))]  # the last is never read
    else:
        tokens = torch.tensor([[getattr(config, "decoder_start_token_id", None) or 0]])
    return {"decoder_input_ids": tokens, "decoder_attention_mask": torch.ones_like(tokens)}


def _of_texts(
    path: Path, arguments: argparse.Namespace, model: Any, preprocessors: Preprocessors
) -> list[Batch]:
    records = read_records(path, arguments.encoding, arguments.column, arguments.samples)
    if len(records[0][0]) > 1 and not arguments.column and model.base_model is model:
        tell("a model with no head takes one text at a time: for pairs, give --column twice")
        records = [((text,), cells) for pair, cells in records for text in pair]
    records = _shuffled(records)[: arguments.samples]
    lines = [[preprocessors.prepared(x[:_MAX_CHARACTERS]) for x in texts] for texts, _ in records]
    tokenizer, config = preprocessors.tokenizer, model.config.get_text_config()

    def encoded(line: list[str], length: int) -> Batch:
        options = {"max_length": length, "return_attention_mask": True, "return_tensors": "pt"}
        return _tensors(tokenizer(*line, truncation=True, **options))

    positions = getattr(config, "max_position_embeddings", None) or 0
    longest = min(x for x in (_MAX_TOKENS, tokenizer.model_max_length, positions) if x > 0)
    if failure_of(model, encoded(max(lines, key=lambda line: len("".join(line))), longest)):
        longest = max(longest - 2, 1)  # RoBERTa and its kin keep two positions for themselves
    found = labels.of_records([cells for _, cells in records], model, arguments)
    samples = _labelled([encoded(line, longest) for line in lines], found)
    vocabulary = getattr(config, "vocab_size", None) or len(tokenizer)
    samples = [s for s in samples if s["input_ids"].numel() and s["input_ids"].max() < vocabulary]
    if not samples:
        raise ValueError(f"no line of {path} gives tokens that the model has: check its tokenizer")
    tell(f"using {len(samples)} samples, of at most {longest} tokens each")
    if len(samples) < len(lines):
        tell(f"passed over {len(lines) - len(samples)} with no tokens that the model has")
    # A classifier finds the last token by the config's padding. To others, any token will do.
    known = (getattr(config, "pad_token_id", None), tokenizer.pad_token_id, 0)
    padding = next(token for token in known if token is not None and 0 <= token < vocabulary)
    return _shuffled(accepted_batches(model, samples, padding))
