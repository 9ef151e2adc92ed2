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
from torchbutterfly._export import runtime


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


def with_openvinos_int8(floats: Path, batch: Any) -> Any:
    """By NNCF's static quantizer, for that batch's shape. Its levels are for timing alone."""
    import nncf
    import openvino

    inputs = _named(batch) if isinstance(batch, Tensor) else dict(batch)
    model = openvino.Core().read_model(floats)
    sample = {port.any_name: inputs[port.any_name].numpy() for port in model.inputs}
    model.reshape({name: list(values.shape) for name, values in sample.items()})
    kind = nncf.ModelType.TRANSFORMER
    return nncf.quantize(model, nncf.Dataset([sample]), model_type=kind, subset_size=1)


class InOnnxRuntime(runtime.Session):
    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        return SimpleNamespace(**super().forward(**_named(*images, **inputs)))


class InOpenVino(nn.Module):
    """It needs `pip install openvino`. It takes a file, or a model that OpenVINO has read."""

    def __init__(self, model: Any, floats: str = "f32") -> None:
        import openvino

        super().__init__()
        settings = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "PERFORMANCE_HINT": "LATENCY"}
        settings |= {"INFERENCE_PRECISION_HINT": floats, "ENABLE_HYPER_THREADING": True}
        settings |= {"ENABLE_CPU_PINNING": False}
        self.compiled = openvino.Core().compile_model(model, "CPU", settings)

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
