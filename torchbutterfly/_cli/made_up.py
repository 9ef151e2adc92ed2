"""Random inputs of the kinds and shapes that a Hugging Face model takes."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._cli.batching import Batch
from torchbutterfly._cli.models import Preprocessors

_PICTURE_SIDE = 256
_SOUND_FOR_A_TOKEN = 1000


class MadeUp:
    """Gives batches, and knows which axes of their tensors may have any length."""

    def __init__(self, model: Any, source: str) -> None:
        self._config, self._generator = model.config, torch.Generator().manual_seed(0)
        self._takes = set(inspect.signature(model.forward).parameters)
        self._is_sound = model.main_input_name == "input_values"
        if self._config.is_encoder_decoder and "decoder_input_ids" in self._takes:
            raise ValueError(
                "an encoder-decoder model needs several ONNX files, and the command writes one: "
                "call torchbutterfly.shrink from Python, and torch.onnx.export on each part"
            )
        if not self._is_sound and self._takes.isdisjoint(("input_ids", "pixel_values")):
            raise ValueError(
                f"the command cannot make up this model's {model.main_input_name}: call "
                "torchbutterfly.shrink and torch.onnx.export from Python, with inputs of your own"
            )
        self._preprocessors = None if self._is_sound else Preprocessors.of(model, source)

    def batch(self, samples: int, tokens: int) -> Batch:
        if self._is_sound:
            shape = samples, tokens * _SOUND_FOR_A_TOKEN
            return {"input_values": torch.randn(shape, generator=self._generator)}
        batch = self._text(samples, tokens) if "input_ids" in self._takes else {}
        batch |= self._pictures(samples) if "pixel_values" in self._takes else {}
        return {name: values for name, values in batch.items() if name in self._takes}

    def free_axes(self, batch: Batch) -> dict[str, dict[int, str]]:
        """Under the names that Optimum gives them."""
        images = "image_batch_size" if "input_ids" in batch else "batch_size"
        return {
            name: {0: images} if "pixel" in name else {0: "batch_size", 1: "sequence_length"}
            for name in batch
        }

    def _text(self, samples: int, tokens: int) -> Batch:
        assert self._preprocessors is not None
        config, tokenizer = self._config.get_text_config(), self._preprocessors.tokenizer
        # RoBERTa and its kin keep two of their positions for themselves.
        positions = getattr(config, "max_position_embeddings", None) or 0
        tokens = min(tokens, positions - 2) if positions > 2 else tokens
        ids = torch.randint(config.vocab_size, (samples, tokens), generator=self._generator)
        lengths = torch.linspace(tokens, tokens / 2, samples).ceil()
        batch = {
            "input_ids": ids,
            "attention_mask": (torch.arange(tokens) < lengths[:, None]).long(),
        }
        if "token_type_ids" in getattr(tokenizer, "model_input_names", ()):
            batch["token_type_ids"] = torch.zeros_like(ids)
        return batch

    def _pictures(self, samples: int) -> Batch:
        assert self._preprocessors is not None
        config = getattr(self._config, "vision_config", self._config)
        channels = getattr(config, "num_channels", 3)
        if (processor := self._preprocessors.image_processor) is None:
            sides = torch.tensor(getattr(config, "image_size", _PICTURE_SIDE)).expand(2).tolist()
            return {
                "pixel_values": torch.randn(samples, channels, *sides, generator=self._generator)
            }
        shape = samples, _PICTURE_SIDE, _PICTURE_SIDE, channels
        pictures = torch.randint(256, shape, generator=self._generator, dtype=torch.uint8)
        options = {"return_tensors": "pt", "input_data_format": "channels_last"}
        encoded = processor(images=list(pictures.numpy()), **options)
        return {name: values for name, values in encoded.items() if isinstance(values, Tensor)}
