"""What a folder of sentence-transformers puts before and after its transformer.

That library's own loader is not used: it would import the classes that the files name.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchbutterfly._model.forward import Forward

_WITH_WEIGHTS = ("Dense", "LayerNorm")


def _read(source: str, *parts: str) -> Any:
    """Empty if there is no such file."""
    from transformers.utils.hub import cached_file, has_file

    name = Path(*parts).as_posix()
    path = cached_file(source, name) if has_file(source, name) else None
    try:
        return {} if path is None else json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}): copy it again") from None


def _stages(source: str) -> list[tuple[str, str]]:
    """The kind and the folder of each module after the transformer."""
    try:
        listed = [(x["type"], x["path"]) for x in _read(source, "modules.json")][1:]
    except (KeyError, TypeError):
        raise ValueError(f"modules.json of {source} is damaged: copy it again") from None
    is_theirs = "sentence_transformers."
    return [(x.rpartition(".")[2] if x.startswith(is_theirs) else x, at) for x, at in listed]


class Embedder:
    def __init__(self, source: str, tokenizer: Any) -> None:
        self._source, self._tokenizer = source, tokenizer
        self._settings = _read(source, "config_sentence_transformers.json")
        self._settings |= _read(source, "sentence_bert_config.json")
        if longest := self._settings.get("max_seq_length"):
            tokenizer.model_max_length = longest

    @classmethod
    def of(cls, source: str, tokenizer: Any) -> Embedder | None:
        return cls(source, tokenizer) if tokenizer is not None and _stages(source) else None

    @staticmethod
    def pools(source: str) -> bool:
        return any(kind == "Pooling" for kind, _ in _stages(source))

    def prepared(self, text: str) -> str:
        prompts = self._settings.get("prompts") or {}
        text = (prompts.get(self._settings.get("default_prompt_name")) or "") + text
        return text.lower() if self._settings.get("do_lower_case") else text

    def forward(self) -> Forward:
        """It gives the sentences' embeddings."""
        stages = nn.Sequential(*(self._module(*stage) for stage in _stages(self._source)))
        stages.float().eval().requires_grad_(False)
        prompt = self._tokenizer(self.prepared(""))["input_ids"] if self.prepared("") else []
        length = len(prompt) - bool(prompt and prompt[-1] in self._tokenizer.all_special_ids)
        width = self._settings.get("truncate_dim")

        def embed(model: Any, batch: dict[str, Tensor]) -> Any:
            batch = {name: x.to(getattr(model, "device", "cpu")) for name, x in batch.items()}
            states = model(**batch)["last_hidden_state"].float()
            features = batch | {"token_embeddings": states, "prompt_length": length}
            return stages.to(states.device)(features)["sentence_embedding"][:, :width]

        return embed

    def _module(self, kind: str, folder: str) -> Any:
        from sentence_transformers.sentence_transformer import modules
        from transformers.utils.hub import has_file

        source = self._source
        activation = _read(source, folder, "config.json").get("activation_function", "torch.nn.")
        if kind not in ("Pooling", "Normalize", "Dropout", *_WITH_WEIGHTS):
            problem = f"the {kind} module"
        elif kind in _WITH_WEIGHTS and not has_file(source, f"{folder}/model.safetensors"):
            problem = f"no model.safetensors in {folder}"  # the library would unpickle another file
        elif not activation.startswith("torch.nn."):
            problem = f"the activation {activation}"
        else:
            return getattr(modules, kind).load(source, subfolder=folder)
        raise ValueError(
            f"the command cannot compute what {source} gives, as it has {problem}: open it with "
            "sentence-transformers, and call torchbutterfly from Python with your own forward"
        )
