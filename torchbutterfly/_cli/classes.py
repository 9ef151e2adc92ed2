"""Opens a model as the class that its weights are for, or says what leaves that in doubt."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from torchbutterfly._cli.output import tell
from torchbutterfly._io.pretrained import needed, open_model, recorded_layout
from torchbutterfly._matrices.text import some_of
from torchbutterfly._model.forward import MISFITS


def _classes(config: Any, *tables: str) -> list[str]:
    """Those that transformers' tables have for this kind of model."""
    from transformers.models.auto import modeling_auto

    entries = [getattr(modeling_auto, table).get(config.model_type, ()) for table in tables]
    return list(dict.fromkeys(x for e in entries for x in ([e] if isinstance(e, str) else e)))


def classes_of(config: Any) -> list[str]:
    from transformers.models.auto import modeling_auto

    tables = [x for x in vars(modeling_auto) if x.startswith("MODEL_") and x.endswith("_NAMES")]
    return _classes(config, *(table for table in tables if "BACKBONE" not in table))


def _headless(config: Any) -> list[str]:
    return _classes(config, "MODEL_FOR_TEXT_ENCODING_MAPPING_NAMES", "MODEL_MAPPING_NAMES")


def headless_class(config: Any) -> str:
    """The one that sentence-transformers takes, whatever the config names."""
    return [*_classes(config, "MODEL_FOR_TEXT_ENCODING_MAPPING_NAMES"), "AutoModel"][0]


class _Loaded(NamedTuple):
    model: Any
    lacks: list[str]
    unused: list[str]


def _loaded(source: str, config: Any, name: str | None, options: dict[str, Any]) -> _Loaded:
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
    return _Loaded(model, lacks, needed(found["unexpected_keys"]))


def _best_fits(source: str, config: Any, options: dict[str, Any]) -> tuple[list[str], int]:
    """Of the classes that lack no weight, those that leave the fewest unused, and how many."""
    unused = {}
    for name in classes_of(config):
        with suppress(*MISFITS, ImportError):  # the config does not suit that class
            if not (loaded := _loaded(source, config, name, options)).lacks:
                unused[name] = len(loaded.unused)
    fewest = min(unused.values(), default=0)
    return [name for name, count in unused.items() if count == fewest], fewest


def _has_own_head(model: Any) -> bool:
    return bool(set(model.parameters()) - set(model.base_model.parameters()))


def as_its_class(source: str, config: Any, asked: str | None, options: dict[str, Any]) -> Any:
    model, lacks, unused = _loaded(source, config, asked, options)
    name, is_named = type(model).__name__, bool(asked or config.architectures)
    # A head that is found in the files bears the config out. So does nothing being left over.
    is_settled = asked or (is_named and recorded_layout(config, source) is not None)
    is_settled = is_settled or (is_named and (not unused or _has_own_head(model)))
    if lacks or not is_settled:
        fits, fewest = _best_fits(source, config, options)
        choice = f"pass --model-class {' or '.join(fits)}"
        if lacks and (is_named or not fits):
            remedy = f"{choice}, which the weights fit" if fits else "copy or save the model again"
            raise ValueError(
                f"{source} lacks weights that a {name} needs, which would be random "
                f"({some_of(lacks)}): {remedy}"
            )
        if not is_named and len(fits) > 1:
            raise ValueError(
                f'config.json of {source} has no "architectures", and the weights fit several '
                f"classes, with different heads: {choice}"
            )
        if not is_named and fits != [name]:
            tell(f'config.json has no "architectures": the weights are those of a {fits[0]}')
            return as_its_class(source, config, fits[0], options)
        if unused and (fewest < len(unused) or name in _headless(config)):
            other = f"{choice} to keep it, or " * (fewest < len(unused))
            raise ValueError(
                f"{source} holds weights that a {name} does not use, and that may be a head "
                f"({some_of(unused)}): {other}pass --model-class {name} to go on without it"
            )
    if unused:
        tell(f"a {name} does not use these weights of {source}: {some_of(unused)}")
    return model
