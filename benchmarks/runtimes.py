"""Hugging Face models as ONNX files, and those files called as the models are."""

import copy
import importlib.metadata
import platform
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import onnx
import torch
from onnxruntime import quantization
from torch import Tensor, nn

import torchbutterfly as tb
from torchbutterfly._deploy import runtime


def _named(*images: Tensor, **inputs: Tensor) -> dict[str, Tensor]:
    return {"pixel_values": images[0]} if images else inputs


def exported(model: nn.Module, batch: Any, path: Path) -> Path:
    """As the export command writes it, but with no shrinking."""
    inputs = _named(batch) if isinstance(batch, Tensor) else dict(batch)
    axes = {0: "batch"} if isinstance(batch, Tensor) else {0: "batch", 1: "tokens"}
    example = {name: torch.cat([values[:1]] * 2) for name, values in inputs.items()}
    (model := copy.deepcopy(model)).set_attn_implementation("eager")
    runtime.write(runtime.NamedTensors(model), example, dict.fromkeys(inputs, axes), path)
    return path


def with_its_own_int8(floats: Path, path: Path) -> Path:
    """By ONNX Runtime's quantizer. Without VNNI, sums saturate unless the weights have 7 bits."""
    quantization.quant_pre_process(floats, path, skip_symbolic_shape=True)
    saturates = platform.machine() == "x86_64" and not tb._C.has_byte_dot_product()
    quantization.quantize_dynamic(
        path, path, ["MatMul", "Gemm"], per_channel=True, reduce_range=saturates
    )
    model = onnx.load(path)
    del model.graph.value_info[:]  # as in our own files, which it makes faster
    onnx.save(model, path)
    return path


class InOnnxRuntime(runtime.Session):
    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        return SimpleNamespace(**super().forward(**_named(*images, **inputs)))


class InOpenVino(nn.Module):
    """It needs `pip install openvino`. It is held to float32, where it might choose bfloat16."""

    def __init__(self, path: Path) -> None:
        import openvino

        super().__init__()
        settings = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "PERFORMANCE_HINT": "LATENCY"}
        settings |= {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_HYPER_THREADING": True}
        settings |= {"ENABLE_CPU_PINNING": False}
        self.compiled = openvino.Core().compile_model(path, "CPU", settings)

    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        given = _named(*images, **inputs)
        outputs = self.compiled(
            {x.any_name: given[x.any_name].numpy() for x in self.compiled.inputs}
        )
        return SimpleNamespace(
            **{name: torch.from_numpy(x) for port, x in outputs.items() for name in port.names}
        )


def openvino_version() -> str:
    return importlib.metadata.version("openvino")
