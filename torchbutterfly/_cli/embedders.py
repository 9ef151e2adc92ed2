"""What the files of a sentence-transformers folder put before and after its transformer.

They are read as data. That library would import the classes that they name, and unpickle weights.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._io import reading, saving
from torchbutterfly._io.layout import KEY

_Step = Callable[[Tensor], Tensor]

# How the ways of pooling used to be named, in the order in which their results are joined.
_FLAGS = {
    "cls": "cls_token",
    "max": "max_tokens",
    "mean": "mean_tokens",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean": "weightedmean_tokens",
    "lasttoken": "lasttoken",
}


def _path(source: str, *parts: str) -> str | None:
    from transformers.utils.hub import cached_file, has_file

    name = Path(*parts).as_posix()
    return cached_file(source, name) if has_file(source, name) else None


def _read(source: str, *parts: str) -> Any:
    """Empty if there is no such file."""
    path = _path(source, *parts)
    try:
        return {} if path is None else json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}): copy it again") from None


def _cannot_follow(source: str, what: str) -> ValueError:
    return ValueError(
        f"the command cannot compute what {source} gives, as it has {what}: open it with "
        "sentence-transformers, and call torchbutterfly from Python with your own forward"
    )


@dataclass(frozen=True)
class Embedder:
    """`stages` has the kind and the folder of each module after the transformer."""

    source: str
    stages: list[tuple[str, str]]

    @classmethod
    def of(cls, source: str) -> Embedder | None:
        """None if the folder's output is its transformer's own."""
        try:
            listed = [(x["type"], x["path"]) for x in _read(source, "modules.json")]
            stages = [
                (kind.rpartition(".")[2] if kind.startswith("sentence_transformers.") else kind, at)
                for kind, at in listed
            ]
        except (KeyError, TypeError, AttributeError):
            raise ValueError(f"modules.json of {source} is damaged: copy it again") from None
        if stages and stages[0][1] not in ("", "."):
            raise _cannot_follow(source, f"its first module in the subfolder {stages[0][1]}")
        return cls(source, stages[1:]) if stages[1:] else None

    @property
    def pools(self) -> bool:
        return any(kind == "Pooling" for kind, _ in self.stages)

    @functools.cached_property
    def tokenizing(self) -> dict[str, Any]:
        """It may have `max_seq_length` and `do_lower_case`."""
        return dict(_read(self.source, "sentence_bert_config.json"))

    @functools.cached_property
    def _settings(self) -> dict[str, Any]:
        return dict(_read(self.source, "config_sentence_transformers.json"))

    @property
    def prompt(self) -> str:
        prompts = self._settings.get("prompts") or {}
        return prompts.get(self._settings.get("default_prompt_name")) or ""

    def prepared(self, text: str) -> str:
        text = self.prompt + text
        return text.lower() if self.tokenizing.get("do_lower_case") else text

    def embedding(self) -> Callable[[Tensor, Tensor], Tensor]:
        """From the tokens' last hidden states and their attention mask."""
        (kind, folder), *later = self.stages
        if kind != "Pooling":
            raise _cannot_follow(self.source, f"a {kind} module")
        if not (config := _read(self.source, folder, "config.json")):
            raise FileNotFoundError(f"{self.source} lacks {folder}/config.json: copy it again")
        flagged = [mode for mode, flag in _FLAGS.items() if config.get(f"pooling_mode_{flag}")]
        modes = config.get("pooling_mode") or flagged or "mean"
        modes = [modes] if isinstance(modes, str) else modes
        if unknown := set(modes) - _FLAGS.keys():
            raise _cannot_follow(self.source, f"pooling by {min(unknown)}")
        skipped = 0 if config.get("include_prompt", True) else self._prompt_length()
        steps = [self._step(*stage) for stage in later if stage[0] != "Dropout"]
        width = self._settings.get("truncate_dim")

        def embed(states: Tensor, mask: Tensor) -> Tensor:
            places = mask.cumsum(1) * mask  # from 1, on whichever side the padding is
            places = places.masked_fill(places <= skipped, 0)[..., None]
            vectors = torch.cat([_pooled(states.float(), places, mode) for mode in modes], 1)
            for step in steps:
                vectors = step(vectors)
            return vectors[:, :width]

        return embed

    def _prompt_length(self) -> int:
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(self.source, trust_remote_code=False)
        tokens = tokenizer(self.prepared(""))["input_ids"] if self.prompt else []
        return len(tokens) - bool(tokens and tokens[-1] in tokenizer.all_special_ids)

    def _step(self, kind: str, folder: str) -> _Step:
        config = _read(self.source, folder, "config.json")
        ends = {config.get(f"module_{end}_name") for end in ("input", "output")}
        if kind not in ("Normalize", "Dense", "LayerNorm") or ends - {None, "sentence_embedding"}:
            raise _cannot_follow(self.source, f"the {kind} module in {folder}")
        if kind == "Normalize":
            return functional.normalize
        if not config or (path := _path(self.source, folder, "model.safetensors")) is None:
            raise FileNotFoundError(
                f"{folder} of {self.source} needs a config.json and a model.safetensors: save the "
                "model again with sentence-transformers"
            )
        with torch.device("meta"):
            module = _Dense(config, self.source) if kind == "Dense" else _LayerNorm(config)
        with reading.opened(path) as file:
            if KEY in (file.metadata() or {}):
                saving.load(module, path)
            else:
                read = reading.tensor_reader(file)
                state = {name: read(name, "cpu") for name in reading.shapes_in(file)}
                module.load_state_dict(state, assign=True)
        return module.float().requires_grad_(False)


def _pooled(states: Tensor, places: Tensor, mode: str) -> Tensor:
    """`places` is 0 for the tokens that do not count."""
    counts = places > 0
    if mode == "max":
        return states.masked_fill(~counts, -torch.inf).amax(1)
    if mode in ("cls", "lasttoken"):
        chosen = (counts.long() if mode == "cls" else places).argmax(1, keepdim=True)
        return states.take_along_dim(chosen, 1)[:, 0]
    weights = (places if mode == "weightedmean" else counts).to(states.dtype)
    total = weights.sum(1).clamp(min=1)
    return (states * weights).sum(1) / (total.sqrt() if mode == "mean_sqrt_len_tokens" else total)


class _LayerNorm(nn.Sequential):
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(config["dimension"])


class _Dense(nn.Module):
    def __init__(self, config: dict[str, Any], source: str) -> None:
        super().__init__()
        sizes = config["in_features"], config["out_features"]
        self.linear = nn.Linear(*sizes, bias=config.get("bias", True))
        name = config.get("activation_function", "torch.nn.Tanh")
        short = name.rpartition(".")[2]
        known = (*nn.modules.activation.__all__, "Identity")
        if not name.startswith("torch.") or short not in known:
            raise _cannot_follow(source, f"the activation {name}")
        self.activation_function = getattr(nn, short)()
        self.residual: nn.Module | None = None
        if config.get("use_residual"):
            self.residual = nn.Identity() if sizes[0] == sizes[1] else nn.Linear(*sizes, bias=False)

    def forward(self, vectors: Tensor) -> Tensor:
        found: Tensor = self.activation_function(self.linear(vectors))
        return found if self.residual is None else found + self.residual(vectors)
