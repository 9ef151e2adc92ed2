"""What the decoder of a model for speech or pictures is given: the text that it writes itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._cli.batching import Batch
from torchbutterfly._matrices.progress import tracked

_MOST_TOKENS = 128


def _written(model: Any, sample: Batch) -> Tensor:
    config = model.config.get_text_config(decoder=True)
    sources = (getattr(model, "generation_config", None), model.config, config)
    starts = (getattr(source, "decoder_start_token_id", None) for source in sources)
    start = torch.tensor([[next((token for token in starts if token is not None), 0)]])
    if not model.can_generate():
        return start
    names = ("max_target_positions", "max_position_embeddings")
    longest = min(_MOST_TOKENS, *(getattr(config, name, None) or _MOST_TOKENS for name in names))
    options = {"num_beams": 1, "do_sample": False, "return_dict_in_generate": True}
    tokens: Tensor = model.generate(**sample, max_length=longest, **options)["sequences"]
    return tokens[:, : min(longest, max(tokens.shape[1] - 1, 1))]  # the last is never read


def with_transcripts(model: Any, samples: Sequence[Batch]) -> list[Batch]:
    found = []
    for sample in tracked(samples, "transcribing", None):
        given = {
            name: x.to(model.dtype) if x.is_floating_point() else x for name, x in sample.items()
        }
        with torch.no_grad():
            tokens = _written(model, given)
        mask = torch.ones_like(tokens)
        found.append(sample | {"decoder_input_ids": tokens, "decoder_attention_mask": mask})
    return found
