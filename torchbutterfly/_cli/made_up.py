"""Random texts, photos and sounds, as a model's own processor gives them to it."""

import contextlib
import inspect
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbutterfly._cli.batching import Batch, padded
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._export.proof import fresh
from torchbutterfly._export.runtime import NamedTensors, as_input, cannot_export, summary_of
from torchbutterfly._model.forward import MISFITS


class _Size(NamedTuple):
    """Of a batch. Its last text or sound is half as long as its first."""

    samples: int
    tokens: int
    seconds: float = 1
    photos: tuple[tuple[int, int], ...] = ()  # taken in turn; by default the model's own size
    padding_side: str = "right"


# The first that the model takes is traced, and the last is timed.
_USUAL = (_Size(2, 7, 0.5), _Size(4, 32, 1.5, ((240, 320), (300, 200))), _Size(1, 32, 2))
_UNUSUAL = (
    _Size(3, 13, 0.8, ((333, 217),), "left"),
    _Size(1, 3, 0.2, ((96, 200),)),
    _Size(1, 1024, 12, ((480, 640),)),
)
_PHOTO_SIDE, _SOUND_RATE = 256, 16000


class MadeUp:
    """Batches of many sizes. Those that the model refuses are left out, and `refusal` says why."""

    def __init__(self, model: Any, preprocessors: Preprocessors) -> None:
        self._model, self._preprocessors = model, preprocessors
        self._takes = inspect.signature(model.forward).parameters
        self._has_choices = type(model).__name__.endswith("ForMultipleChoice")
        self._random = np.random.default_rng(0)
        self._blanks: Batch | None = None
        self.refusal = ""
        if model.config.is_encoder_decoder and "decoder_input_ids" in self._takes:
            raise cannot_export("an encoder-decoder needs several ONNX files")
        self.usual = self._accepted(_USUAL)
        if not self.usual:
            raise cannot_export(
                f"it takes none of the inputs that were made up for it ({self.refusal}). They come "
                "from the tokenizer, image processor or feature extractor, if its folder has one"
            )
        self.unusual = self._accepted(_UNUSUAL)
        self.example = self.usual[0]

    def completed(self, batch: Batch) -> Batch:
        """With what the model reads for each token, and fills in where it is not given."""
        return batch | {
            name: blank.expand(*batch["input_ids"].shape, *blank.shape).contiguous()
            for name, blank in (self._blanks or {}).items()
            if name not in batch
        }

    def longer_than(self, lengths: Iterable[int]) -> list[Batch]:
        """A text just past each length, if the model's texts can be that long."""
        return self._accepted(_Size(1, n + 1) for n in lengths if n < self._most_tokens())

    def free_axes(self) -> dict[str, dict[int, str]]:
        """Those whose lengths differ between batches, under the names that Optimum gives them."""
        return {
            name: {
                axis: self._axis_name(name, axis)
                for axis in range(values.ndim)
                if len({batch[name].shape[axis] for batch in self.usual + self.unusual}) > 1
            }
            for name, values in self.example.items()
        }

    def left_out(self) -> list[str]:
        """The tensors that `forward` could take too."""
        tensors = (name for name, x in self._takes.items() if "Tensor" in str(x.annotation))
        return [name for name in tensors if name not in self.example and name != "logits_to_keep"]

    def _axis_name(self, name: str, axis: int) -> str:
        if not name.startswith("pixel"):
            return ("batch_size", *["num_choices"] * self._has_choices, "sequence_length")[axis]
        if axis == 0:
            return "image_batch_size" if "input_ids" in self.example else "batch_size"
        sides = {1: "width", 2: "height"}
        return sides.get(self.example[name].ndim - axis, f"{name}_{axis}")

    def _accepted(self, sizes: Iterable[_Size]) -> list[Batch]:
        batches = []
        for size in sizes:
            try:
                batches.append(self._tried(self._batch(size), size.samples))
            except (*MISFITS, AssertionError) as error:
                self.refusal = self.refusal or summary_of(error)
        return batches

    def _tried(self, batch: Batch, samples: int) -> Batch:
        """Runs the model on it. The first run shows what else the model reads for each token."""
        shape = (samples, -1) if self._has_choices else (-1,)
        tokens = batch["input_ids"].shape if "input_ids" in batch else ()
        batch = {name: values.unflatten(0, shape) for name, values in batch.items()}
        model = fresh(self._model)
        passed = _arguments_passed_in(model) if self._blanks is None else {}
        with torch.no_grad():
            NamedTensors(model)(batch)
        if self._blanks is None:
            names = [name for name in self._takes if name in passed and name not in batch]
            # Whether a text has token types is for its tokenizer to say.
            named = getattr(self._preprocessors.tokenizer, "model_input_names", ())
            names = [name for name in names if name != "token_type_ids" or name in named]
            self._blanks = {n: passed[n][0, 0] for n in names if _is_blank(passed[n], tokens)}
        return self.completed(batch)

    def _batch(self, size: _Size) -> Batch:
        encoded: dict[str, Any] = {}
        if "input_ids" in self._takes:
            encoded |= self._texts(size)
        if "pixel_values" in self._takes:
            encoded |= self._photos(size)
        if self._preprocessors.audio_processor is not None or "input_values" in self._takes:
            encoded |= self._sounds(size)
        given = (name for name in self._takes if isinstance(encoded.get(name), Tensor))
        return {name: as_input(encoded[name]) for name in given}

    def _most_tokens(self) -> int:
        config, tokenizer = self._model.config.get_text_config(), self._preprocessors.tokenizer
        # RoBERTa and its kin keep two of their positions for themselves.
        positions = (getattr(config, "max_position_embeddings", None) or 0) - 2
        limits = (positions, getattr(tokenizer, "model_max_length", 0))
        return min((limit for limit in limits if limit > 0), default=torch.iinfo(torch.int).max)

    def _texts(self, size: _Size) -> Batch:
        count = size.samples * (1 + size.samples if self._has_choices else 1)
        longest = min(size.tokens, self._most_tokens())
        texts = [self._text(round(n)) for n in np.linspace(longest, longest / 2, count)]
        token = getattr(self._model.config.get_text_config(), "pad_token_id", None) or 0
        return padded(texts, max(token, 0), size.padding_side)

    def _text(self, length: int) -> Batch:
        config, tokenizer = self._model.config.get_text_config(), self._preprocessors.tokenizer
        vocabulary = getattr(config, "vocab_size", None) or len(tokenizer)
        known = vocabulary if tokenizer is None else min(vocabulary, len(tokenizer))
        ids = torch.from_numpy(self._random.integers(known, size=(1, 2 * length)))
        text = {"input_ids": ids[:, :length]}
        # Some tokenizers take no plain text, but words with their boxes, or a table.
        with contextlib.suppress(*MISFITS, AssertionError):
            options = {"max_length": length, "truncation": True, "padding": False}
            text = dict(tokenizer(tokenizer.decode(ids[0]), return_tensors="pt", **options))
        ids = text["input_ids"] % vocabulary
        return text | {"input_ids": ids, "attention_mask": torch.ones_like(ids)}

    def _photos(self, size: _Size) -> Any:
        from PIL import Image

        config = getattr(self._model.config, "vision_config", self._model.config)
        channels, frames = getattr(config, "num_channels", 3), getattr(config, "num_frames", None)
        own = np.broadcast_to(getattr(config, "image_size", None) or _PHOTO_SIDE, 2).tolist()
        if (processor := self._preprocessors.image_processor) is None:
            shape = size.samples, *([frames] if frames else []), channels, *own
            return {"pixel_values": torch.from_numpy(self._random.normal(size=shape))}

        def photo(sides: Any) -> Any:
            pixels = self._random.integers(256, size=(*sides, channels), dtype=np.uint8)
            return Image.fromarray(pixels.squeeze()) if channels in (1, 3) else pixels

        sides = ((size.photos or (own,)) * size.samples)[: size.samples]
        photos = [[photo(x) for _ in range(frames)] if frames else photo(x) for x in sides]
        return processor(photos, return_tensors="pt")

    def _sounds(self, size: _Size) -> Any:
        extractor = self._preprocessors.audio_processor
        rate = getattr(extractor, "sampling_rate", _SOUND_RATE)
        noise = self._random.standard_normal((size.samples, int(size.seconds * rate)), np.float32)
        if extractor is None:
            return {"input_values": torch.from_numpy(noise)}
        shares = np.linspace(1, 0.5, size.samples)
        clips = [x[: int(share * len(x))] / 10 for x, share in zip(noise, shares, strict=True)]
        options = {"sampling_rate": rate, "return_tensors": "pt"}
        try:
            return extractor(clips, **options)
        except ValueError:  # it does not bring clips to one length by itself
            return extractor(clips, padding=True, **options)


def _arguments_passed_in(model: nn.Module) -> dict[str, Any]:
    """It fills with the first tensor that any of the modules is given under each name."""
    passed: dict[str, Any] = {}

    def note(module: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        named = dict(zip(inspect.signature(module.forward).parameters, args, strict=False))
        for name, value in (named | kwargs).items():
            if isinstance(value, Tensor):
                passed.setdefault(name, value)

    for module in model.modules():
        module.register_forward_pre_hook(note, with_kwargs=True)
    return passed


def _is_blank(values: Tensor, tokens: tuple[int, ...]) -> bool:
    """Whether the model has put one value for every token where it was given none, as for boxes."""
    is_for_each_token = bool(tokens) and values.shape[:2] == tokens
    return is_for_each_token and not values.is_floating_point() and len(values.unique()) == 1
