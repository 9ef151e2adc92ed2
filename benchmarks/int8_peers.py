"""Dynamic int8 quantization, as PyTorch's and ONNX Runtime's manuals advise it."""

import copy
import io
import platform
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor, nn

import torchbutterfly as tb


def pytorch_int8(dense: nn.Module) -> tuple[nn.Module, int]:
    """The model and its bytes. With a scale for each output, which costs no time."""
    recipe = {nn.Linear: torch.ao.quantization.per_channel_dynamic_qconfig}
    model = torch.ao.quantization.quantize_dynamic(copy.deepcopy(dense), recipe)
    torch.save(model.state_dict(), file := io.BytesIO())
    return model, file.tell()


class _FirstOutput(nn.Module):
    def __init__(self, model: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.model(**dict(zip(self.names, inputs, strict=True)))[0]


class Session(nn.Module):
    """An ONNX model that is called as the Hugging Face one is."""

    def __init__(self, path: Path, names: list[str]) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Its threads spin within a run, but leave the cores to the next model after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self.session, self.names = onnxruntime.InferenceSession(path, options), names

    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        values = images or [inputs[name] for name in self.names]
        feed = {name: x.numpy() for name, x in zip(self.names, values, strict=True)}
        output = torch.from_numpy(self.session.run(None, feed)[0])
        return SimpleNamespace(logits=output, last_hidden_state=output)


def onnx_runtime_int8(dense: nn.Module, batch: Any, folder: Path) -> tuple[nn.Module, int]:
    """The model and its bytes. Without VNNI, its sums saturate unless the weights have 7 bits."""
    inputs = {"pixel_values": batch} if isinstance(batch, Tensor) else dict(batch)
    axes = {0: "batch"} if isinstance(batch, Tensor) else {0: "batch", 1: "tokens"}
    names, (exported, prepared, small) = list(inputs), (folder / f"{k}.onnx" for k in "abc")
    torch.onnx.export(
        _FirstOutput(dense, names).eval(),
        tuple(inputs.values()),
        exported,
        input_names=names,
        dynamic_axes=dict.fromkeys(names, axes),
        dynamo=False,
    )
    quantization.quant_pre_process(exported, prepared, skip_symbolic_shape=True)
    saturates = platform.machine() == "x86_64" and not tb._C.has_byte_dot_product()
    quantization.quantize_dynamic(
        prepared, small, ["MatMul", "Gemm"], per_channel=True, reduce_range=saturates
    )
    return Session(small, names), small.stat().st_size
