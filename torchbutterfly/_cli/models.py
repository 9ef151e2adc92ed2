"""A Hugging Face model and what prepares its inputs, from a folder or a hub name."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from torchbutterfly._cli.embedders import Embedder
from torchbutterfly._cli.output import tell
from torchbutterfly._io.pretrained import needed, open_model, read_config, recorded_layout
from torchbutterfly._matrices.text import some_of
from torchbutterfly._model.forward import MISFITS, Forward

_TOKENIZER_FILES = (
    *("tokenizer_config.json", "tokenizer.json", "vocab.txt", "vocab.json"),
    *("spiece.model", "tokenizer.model", "sentencepiece.bpe.model"),
)
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")


class Preprocessors(NamedTuple):
    source: str
    tokenizer: Any = None
    image_processor: Any = None
    audio_processor: Any = None
    embedder: Embedder | None = None

    @classmethod
    def of(cls, model: Any, source: str, *others: str) -> Preprocessors:
        """From the first source that has any."""
        import transformers
        from transformers.utils.hub import has_file

        def read(kind: str, files: tuple[str, ...]) -> Any:
            if not any(has_file(source, name) for name in files):
                return None  # transformers would make up an empty tokenizer
            return getattr(transformers, kind).from_pretrained(source, trust_remote_code=False)

        if model.main_input_name in ("input_features", "input_values"):
            found = cls(source, audio_processor=read("AutoFeatureExtractor", _PROCESSOR_FILES))
        else:
            is_timm = model.config.model_type == "timm_wrapper"  # its config has its preprocessing
            images = read("AutoImageProcessor", ("config.json",) if is_timm else _PROCESSOR_FILES)
            tokenizer = read("AutoTokenizer", _TOKENIZER_FILES)
            found = cls(source, tokenizer, images, None, Embedder.of(source, tokenizer))
        return cls.of(model, *others) if others and all(x is None for x in found[1:]) else found

    def prepared(self, text: str) -> str:
        return text if self.embedder is None else self.embedder.prepared(text)

    @property
    def forward(self) -> Forward | None:
        """None where the model's own output is what its user gets."""
        return None if self.embedder is None else self.embedder.forward()


def _classes_of(config: Any, kind: str = "") -> list[str]:
    """Those that transformers' tables have for this type of model."""
    from transformers.models.auto import modeling_auto

    tables = [x for x in vars(modeling_auto) if x.startswith("MODEL_") and x.endswith("_NAMES")]
    tables = [table for table in tables if kind in table and "BACKBONE" not in table]
    entries = [getattr(modeling_auto, table).get(config.model_type, ()) for table in tables]
    return list(dict.fromkeys(x for e in entries for x in ([e] if isinstance(e, str) else e)))


def _loaded(source: str, config: Any, name: str, **options: Any) -> tuple[Any, Any, Any]:
    """The model, the weights that it lacks, and those of the files that it does not use."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # it would report on each class that is tried
    try:
        model, found = open_model(source, config, name, ignore_mismatched_sizes=True, **options)
    finally:
        logging.set_verbosity(verbosity)
    lacks = needed(found["missing_keys"])
    for key in set(found["missing_keys"]).difference(lacks):  # so that none is used or written
        holder, _, part = key.rpartition(".")
        setattr(model.get_submodule(holder), part, None)
    lacks += [f"{key} of shape {list(shape)}" for key, _, shape in sorted(found["mismatched_keys"])]
    return model, lacks, needed(found["unexpected_keys"])


def _best_fits(source: str, config: Any) -> list[str]:
    """Of the classes that lack no weight, those that leave the fewest unused."""
    counts: dict[str, int] = {}
    for name in _classes_of(config):
        with suppress(*MISFITS, ImportError):  # the config does not suit that class
            _, lacks, unused = _loaded(source, config, name)
            counts |= {} if lacks else {name: len(unused)}
    return [name for name, count in counts.items() if count == min(counts.values())]


def _choice(names: list[str]) -> str:
    return f"pass --model-class {' or '.join(names)}" if names else "copy or save the model again"


def _check_device(name: str) -> None:
    try:
        torch.ones(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise ValueError(f"there is no device {name!r} ({reason}): try --device cpu") from None


def opened(source: str, arguments: argparse.Namespace, to_export: bool = False) -> Any:
    """As the class that its weights are for: none is drawn at random, and no head is dropped."""
    _check_device(arguments.device)
    config, asked = read_config(source), arguments.model_class
    import transformers
    from transformers.utils.hub import has_file

    if has_file(source, "adapter_config.json"):
        raise ValueError(f"{source} holds a PEFT adapter: call merge_and_unload, and save that")
    if asked is not None and not hasattr(getattr(transformers, asked, None), "forward"):
        raise ValueError(f"transformers has no model {asked}: {_choice(_classes_of(config))}")
    if asked is None and Embedder.pools(source):  # that library takes no head
        asked = [*_classes_of(config, "TEXT_ENCODING"), "AutoModel"][0]
    names = [asked] if asked else (config.architectures or [])[:1] or _best_fits(source, config)
    if len(names) != 1:
        raise ValueError(
            f'config.json of {source} has no "architectures", and its weights fit {len(names)} '
            f"classes: {_choice(names)}"
        )
    # Plain attention exports to fewer operators, and lets values be narrower than keys. Runtimes
    # have few operators for 16-bit floats on a CPU.
    options = {"attn_implementation": "eager"} if to_export else {}
    model, lacks, unused = _loaded(source, config, names[0], **options)
    name = type(model).__name__
    if lacks:
        raise ValueError(
            f"{source} lacks weights that a {name} needs, which would be random "
            f"({some_of(lacks)}): {_choice(_best_fits(source, config))}"
        )
    # A head that is found in the files bears the config out.
    has_head = set(model.parameters()) - set(model.base_model.parameters())
    if unused and not (asked or has_head or recorded_layout(config, source)):
        fits = _best_fits(source, config)
        if name not in fits or model.base_model is model:
            other = f"{_choice(fits)} to keep it, or " * (name not in fits)
            raise ValueError(
                f"{source} holds weights that a {name} does not use, and that may be a head "
                f"({some_of(unused)}): {other}{_choice([name])} to go on without it"
            )
    if unused:
        tell(f"a {name} does not use these weights of {source}: {some_of(unused)}")
    return (model.float() if to_export else model).to(arguments.device)
