"""A Hugging Face model and what prepares its inputs, from a folder or a hub name."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from torchbutterfly._cli.classes import as_its_class, classes_of, headless_class
from torchbutterfly._cli.embedders import Embedder
from torchbutterfly._model.forward import Forward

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
    prepared: Callable[[str], str] = str  # what is done to a text before the tokenizer gets it

    @classmethod
    def of(cls, model: Any, *sources: str) -> Preprocessors:
        """From the first source that has any."""
        is_audio = model.main_input_name in _AUDIO_INPUTS
        # timm keeps its preprocessing in the config.
        is_timm = model.config.model_type == "timm_wrapper"
        for source in sources:
            if is_audio:
                sounds = _preprocessor(source, "AutoFeatureExtractor", _PROCESSOR_FILES)
                found = cls(source, None, None, sounds)
            else:
                tokenizer = _preprocessor(source, "AutoTokenizer", _TOKENIZER_FILES)
                files = ("config.json",) if is_timm else _PROCESSOR_FILES
                images = _preprocessor(source, "AutoImageProcessor", files)
                found = cls(source, tokenizer, images)
            if any(part is not None for part in found[1:4]):
                break
        if found.tokenizer is None or (embedder := Embedder.of(source)) is None:
            return found
        if longest := embedder.tokenizing.get("max_seq_length"):
            found.tokenizer.model_max_length = longest
        return found._replace(prepared=embedder.prepared)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model-class",
        metavar="NAME",
        help="the class of transformers to open the model as, if its files leave that in doubt",
    )


def opened(source: str, config: Any, model_class: str | None = None, **options: Any) -> Any:
    """With every weight from its files."""
    import transformers
    from transformers.utils.hub import has_file

    if has_file(source, "adapter_config.json"):
        raise ValueError(
            f"{source} holds a PEFT adapter: call merge_and_unload, and save that in a new folder"
        )
    if model_class is not None and not hasattr(getattr(transformers, model_class, None), "forward"):
        raise ValueError(
            f"--model-class {model_class} is not a model of transformers: name one such as "
            f"{', '.join(classes_of(config))}"
        )
    if (embedder := Embedder.of(source)) is not None and embedder.pools:
        model_class = model_class or headless_class(config)
    return as_its_class(source, config, model_class, options)


def forward_of(source: str) -> Forward | None:
    """None where the model's own output is what its user gets."""
    if (embedder := Embedder.of(source)) is None:
        return None
    embed = embedder.embedding()
    return lambda model, batch: embed(model(**batch)["last_hidden_state"], batch["attention_mask"])
