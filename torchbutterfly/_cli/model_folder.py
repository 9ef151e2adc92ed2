"""Writes the input folder again, with smaller weights and all else as it was."""

from __future__ import annotations

import fnmatch
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from torchbutterfly._cli.output import check_places, tell
from torchbutterfly._io import reading, renaming
from torchbutterfly._matrices.atomic import SCRATCH
from torchbutterfly._model.surgery import butterfly_layers

REPORT = "report.json"
# Other copies of the dense weights. A program that preferred one would get the dense model.
_COPIES_ON_TOP = (
    *("model.*.safetensors", "model.*-of-*.safetensors", "model.safetensors.index.*.json"),
    *("pytorch_model*.bin", "pytorch_model*.json", "tf_model*", "flax_model*", "rust_model.ot"),
    "consolidated*",
)
_COPIES_ANYWHERE = (
    *("*.onnx", "*.onnx_data", "*.onnx.data", "*.gguf", "*.tflite", "*.mlpackage/*"),
    *("*.mlmodel", "*openvino_model*", "original/consolidated*"),
)
WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "model-*-of-*.safetensors")
_BOOKKEEPING = (".git", ".cache", f"{SCRATCH}*")
# Libraries read these wherever they find them, so one of another model would change the results.
_SETTINGS = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("chat_template.*", "*processor_config.json", "generation_config.json", "adapter_config.json"),
    *("modules.json", "sentence_bert_config.json", "config_sentence_transformers.json"),
)


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def _is_copy(name: str) -> bool:
    return _matches(name, _COPIES_ANYWHERE) or ("/" not in name and _matches(name, _COPIES_ON_TOP))


class Companions:
    """All but the weights and the config, in a model's folder or in its copy from the hub."""

    def __init__(self, name: str, out: Path, cache: Path | None = None) -> None:
        self._left_out: list[str] = []
        self.folder = Path(name) if os.path.isdir(name) else self._downloaded(name)
        self._carried = []
        for relative in self._files(self.folder, {os.path.realpath(x) for x in (out, cache) if x}):
            if _is_copy(relative) or relative == REPORT or not (self.folder / relative).is_file():
                self._left_out.append(relative)
            elif "/" in relative or not _matches(relative, ("config.json", *WEIGHTS)):
                self._carried.append(relative)
        self.weight_files = self._weight_files()
        for relative in self._carried:  # so that one that cannot be read is found before the work
            (self.folder / relative).open("rb").close()
        check_places(out, ["config.json", *self._carried])
        strays = {path.name for glob in _SETTINGS for path in out.glob(glob)} - set(self._carried)
        if strays:
            raise FileExistsError(
                f"{out} has {', '.join(sorted(strays))}, which {name} has not, and which would "
                "change how the new model is run: remove that, or name another output"
            )

    def _downloaded(self, name: str) -> Path:
        import huggingface_hub as hub

        try:
            names = hub.list_repo_files(name)
        except (OSError, hub.errors.HfHubHTTPError, hub.errors.OfflineModeIsEnabled):
            tell(
                f"the hub gave no list of the files of {name}: those in its cache are carried over"
            )
            return Path(hub.hf_hub_download(name, "config.json")).parent
        self._left_out += filter(_is_copy, names)
        files = {n: hub.hf_hub_download(name, n) for n in names if not _is_copy(n)}
        return Path(files["config.json"]).parent

    def _files(self, folder: Path, above: set[str]) -> Iterator[str]:
        above = above | {os.path.realpath(folder)}
        for path in sorted(folder.iterdir()):
            relative = path.relative_to(self.folder).as_posix()
            if not path.is_dir():
                yield relative
            elif _matches(path.name, _BOOKKEEPING) or os.path.realpath(path) in above:
                self._left_out.append(f"{relative}/")
            else:
                yield from self._files(path, above)

    def _weight_files(self) -> list[Path]:
        whole, index = (self.folder / name for name in WEIGHTS[:2])
        if whole.is_file():
            return [whole]
        names = set(json.loads(index.read_bytes())["weight_map"].values())
        self._carried = [name for name in self._carried if name not in names]
        return [self.folder / name for name in sorted(names)]

    def copy_to(self, folder: Path) -> None:
        for name in self._carried:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.folder / name, folder / name)
        if self._left_out:
            names = ", ".join(dict.fromkeys(self._left_out))
            tell(f"left out, as copies of the dense weights or no part of the model: {names}")


class Source(Companions):
    """With the weights. Make it before the model is changed."""

    def __init__(self, name: str, out: Path, model: Any, cache: Path | None) -> None:
        super().__init__(name, out, cache)
        check_places(out, [REPORT, WEIGHTS[0]])
        # Where each stored tensor went in the model. Some models leave some of them out.
        state = model.state_dict(keep_vars=True)
        place = renaming.place_in(model, renaming.conversions_of(model), state)
        shapes = reading.shapes_in_all(self.weight_files)
        places = {name: place(name) for name in shapes}
        layers = butterfly_layers(model)
        self._extra = {
            name
            for name, key in places.items()
            if key not in state and key.rpartition(".")[0] not in layers
        }
        # Loading casts all of them to one dtype.
        self._same = {
            name: (key, state[key])
            for name, key in places.items()
            if key in state and state[key].shape == shapes[name]
        }

    def _state(self, model: Any) -> dict[str, Tensor]:
        state, extra = model.state_dict(keep_vars=True), {}
        for path in self.weight_files:
            with reading.opened(path) as file:
                for name in file.keys():  # noqa: SIM118  (it is not a dict)
                    key, loaded = self._same.get(name, ("", None))
                    if name in self._extra:
                        extra[name] = file.get_tensor(name)
                    elif loaded is not None and state.get(key) is loaded:
                        stored = file.get_tensor(name)
                        if stored.dtype != loaded.dtype and stored.to(loaded.dtype).equal(loaded):
                            loaded.data = stored  # so that tied weights stay one
        return {**extra, **model.state_dict()}  # only this has a shrunk model's full shapes

    def write(self, model: Any, folder: Path) -> None:
        """The model is spent by this: its tensors go back to their stored dtypes."""
        from torchbutterfly._io.transformers import write_config

        model.save_pretrained(folder, state_dict=self._state(model), save_original_format=True)
        saved, config = (
            json.loads((f / "config.json").read_bytes()) for f in (folder, self.folder)
        )
        for path in folder.iterdir():
            if not _matches(path.name, WEIGHTS):
                path.unlink()
        if butterfly_layers(model):
            config["architectures"] = saved["architectures"]  # the class that the weights are for
            config["quantization_config"] = saved["quantization_config"]
            write_config(config, folder / "config.json")
        else:
            shutil.copyfile(self.folder / "config.json", folder / "config.json")
        written = reading.shapes_in_all(folder.glob("*.safetensors"))
        self.copy_to(folder)
        if lost := sorted(self._extra - written.keys()):
            tell(f"left out or renamed, as transformers does not use them: {', '.join(lost)}")
