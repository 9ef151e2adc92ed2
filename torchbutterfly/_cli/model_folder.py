"""Writes the input folder again, with smaller weights and all else as it was."""

import fnmatch
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from torchbutterfly._cli.output import check_places, tell
from torchbutterfly._fuse.reopening import record_of
from torchbutterfly._io import reading, renaming
from torchbutterfly._io.layout import KEY
from torchbutterfly._matrices.atomic import SCRATCH
from torchbutterfly._model.surgery import butterfly_layers

WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "model-*-of-*.safetensors")
EXPORT = ("model.onnx", "model.onnx_data", "model.onnx.data")
_REPORTS = ("report.json", "report.txt", "report.png")
# Other copies of the dense weights. A program that preferred one would get the dense model.
_COPIES = (
    *("model.*.safetensors", "model.safetensors.index.*.json", "pytorch_model*.bin"),
    *("pytorch_model*.json", "tf_model*", "flax_model*", "rust_model.ot", "consolidated*"),
    *("*.onnx", "*.onnx_data", "*.onnx.data", "*.gguf", "*.tflite", "*.mlpackage/*"),
    *("*.mlmodel", "*openvino_model*", "original/consolidated*"),
)
_BOOKKEEPING = (".git", ".cache", f"{SCRATCH}*")
# Libraries read these wherever they find them, so one of another model would change the results.
_SETTINGS = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("chat_template.*", "*processor_config.json", "generation_config.json", "adapter_config.json"),
    *("modules.json", "sentence_bert_config.json", "config_sentence_transformers.json"),
)


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def has_weights(folder: Path) -> bool:
    return any(folder.glob("*.safetensors")) or any(folder.glob("pytorch_model*.bin"))


def is_export(folder: Path) -> bool:
    return (folder / EXPORT[0]).is_file() and not has_weights(folder)


def _files(folder: Path, above: set[str]) -> Iterator[Path]:
    """A folder that is not entered is listed itself."""
    above = above | {os.path.realpath(folder)}
    for path in sorted(folder.iterdir()):
        is_own = not _matches(path.name, _BOOKKEEPING) and os.path.realpath(path) not in above
        yield from _files(path, above) if path.is_dir() and is_own else [path]


class Source:
    """A model's folder, or its copy from the hub. It checks at once that `out` can take it."""

    def __init__(self, name: str, out: Path, cache: Path | None = None) -> None:
        from huggingface_hub import snapshot_download

        found = name if os.path.isdir(name) else snapshot_download(name, ignore_patterns=[*_COPIES])
        self._folder, self._weights = Path(found), [Path(found, WEIGHTS[0])]
        if not self._weights[0].is_file():
            shards = json.loads(Path(found, WEIGHTS[1]).read_bytes())["weight_map"].values()
            self._weights = [Path(found, shard) for shard in sorted(set(shards))]
        self._carried, self._left_out = [], []
        reports = _REPORTS if Path(found, _REPORTS[0]).is_file() else ()  # of an earlier command
        for path in _files(self._folder, {os.path.realpath(x) for x in (out, cache) if x}):
            relative = path.relative_to(found).as_posix()
            if _matches(relative, _COPIES + reports) or not path.is_file():
                self._left_out.append(relative)
            elif path not in self._weights and not _matches(relative, ("config.json", *WEIGHTS)):
                path.open("rb").close()  # so that one that cannot be read is found before the work
                self._carried.append(relative)
        check_places(out, ["config.json", WEIGHTS[0], *_REPORTS, *self._carried])
        if strays := {x.name for glob in _SETTINGS for x in out.glob(glob)} - set(self._carried):
            raise FileExistsError(
                f"{out} has {', '.join(sorted(strays))}, which {name} has not, and which would "
                "change how the new model is run: remove that, or name another output"
            )

    def copy_to(self, folder: Path, model: Any, record: dict[str, Any] | None = None) -> None:
        """All but the weights. `record` has our entries for the config: an export has none."""
        from torchbutterfly._io.transformers import without_our_entries, write_config

        for name in self._carried:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self._folder / name, folder / name)
        if self._left_out:
            names = ", ".join(self._left_out)
            tell(f"left out, as copies of the dense weights or no part of the model: {names}")
        config = without_our_entries(json.loads((self._folder / "config.json").read_bytes()))
        config["architectures"] = [type(model).__name__]  # the class that the weights are for
        config = {name: entry for name, entry in config.items() if name != KEY} | (record or {})
        if record and KEY not in record:
            write_config(config, folder / "config.json")
        else:
            (folder / "config.json").write_text(f"{json.dumps(config, indent=2)}\n", "utf-8")

    def write(self, model: Any, folder: Path) -> None:
        """The model is spent by this: its tensors go back to their stored dtypes."""
        state, extra = self._state(model)
        model.save_pretrained(folder, state_dict=extra | state, save_original_format=True)
        if butterfly_layers(model):
            saved = json.loads((folder / "config.json").read_bytes())
            record = {"quantization_config": saved["quantization_config"]}
        else:
            record = {KEY: record_of(model)}  # it may be fused all the same
        for path in folder.iterdir():
            if not _matches(path.name, WEIGHTS):
                path.unlink()
        if lost := sorted(extra.keys() - reading.shapes_in_all(folder.glob("*.safetensors"))):
            tell(f"left out or renamed, as transformers does not use them: {', '.join(lost)}")
        self.copy_to(folder, model, record)

    def _state(self, model: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The model's tensors, and the stored ones that it has no use for."""
        state, layers = model.state_dict(keep_vars=True), butterfly_layers(model)
        extra: dict[str, Tensor] = {}
        known = [*state, *(f"{name}.weight" for name in layers)]
        place = renaming.place_in(model, renaming.conversions_of(model), known)
        for path in self._weights:
            with reading.opened(path) as file:
                for name in file.keys():  # noqa: SIM118  (it is not a dict)
                    key, stored = place(name), file.get_tensor(name)
                    if key not in state:
                        extra |= {} if key.rpartition(".")[0] in layers else {name: stored}
                    elif stored.dtype != (own := state[key]).dtype and stored.to(own).equal(own):
                        own.data = stored  # loading has cast it. Tied weights stay one
        return model.state_dict(), extra  # only without keep_vars has a shrunk model its maps
