"""A Hugging Face model and what prepares its inputs, from a folder or a hub name."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchbutterfly._cli.output import tell
from torchbutterfly._integrations.pretrained import open_model, recorded_layout

_TOKENIZER_FILES = (
    *("tokenizer_config.json", "tokenizer.json", "vocab.txt", "vocab.json"),
    *("spiece.model", "tokenizer.model", "sentencepiece.bpe.model"),
)
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
_AUDIO_INPUTS = ("input_features", "input_values")


def _preprocessor(source: str, kind: str, files: tuple[str, ...]) -> Any:
    """None if the model comes without one. transformers would make up an empty tokenizer."""
    import transformers
    from transformers.utils.hub import has_file

    if not any(has_file(source, name) for name in files):
        return None
    return getattr(transformers, kind).from_pretrained(source, trust_remote_code=False)


class Preprocessors(NamedTuple):
    source: str
    tokenizer: Any
    image_processor: Any
    audio_processor: Any = None

    @classmethod
    def of(cls, model: Any, *sources: str) -> Preprocessors:
        """From the first source that has any."""
        is_audio = model.main_input_name in _AUDIO_INPUTS
        for source in sources:
            if is_audio:
                sounds = _preprocessor(source, "AutoFeatureExtractor", _PROCESSOR_FILES)
                found = cls(source, None, None, sounds)
            else:
                tokenizer = _preprocessor(source, "AutoTokenizer", _TOKENIZER_FILES)
                images = _preprocessor(source, "AutoImageProcessor", _PROCESSOR_FILES)
                found = cls(source, tokenizer, images)
            if any(part is not None for part in found[1:]):
                break
        return found


def opened(source: str, config: Any, **options: Any) -> Any:
    is_compressed = recorded_layout(config, source) is not None
    model, found = open_model(source, config, **options)
    missing = sorted(found["missing_keys"])
    if missing and is_compressed:
        raise ValueError(f"{source} lacks the weights {missing[:3]}: save the model again")
    if missing:
        tell(f"{source} lacks {len(missing)} tensors, such as {missing[0]}: they are random")
    return model
