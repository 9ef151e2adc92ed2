"""ONNX Runtime and OpenVINO: their own int8, and their files called as the models are.

OpenVINO needs `pip install openvino nncf`.
"""

import functools
import platform
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import onnx
import onnxruntime
import torch
from onnxruntime import quantization
from timing import interleaved
from torch import Tensor, nn


def _arrays(*images: Tensor, **inputs: Tensor) -> dict[str, Any]:
    named = {"pixel_values": images[0]} if images else inputs
    return {name: values.numpy() for name, values in named.items()}


def _arrays_of(batch: Any) -> dict[str, Any]:
    return _arrays(batch) if isinstance(batch, Tensor) else _arrays(**batch)


def has_vnni() -> bool:
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_vnni") or capabilities.get("avx_vnni"))


def write_onnx_runtimes_int8(floats: Path, path: Path) -> None:
    """By its dynamic quantizer. Without VNNI, sums saturate unless the weights have 7 bits."""
    quantization.quant_pre_process(floats, path, skip_symbolic_shape=True)
    saturates = platform.machine() == "x86_64" and not has_vnni()
    quantization.quantize_dynamic(
        path, path, ["MatMul", "Gemm"], per_channel=True, reduce_range=saturates
    )
    model = onnx.load(path)
    del model.graph.value_info[:]  # as in our own files, which it makes faster
    onnx.save(model, path)


class InOnnxRuntime(nn.Module):
    def __init__(self, path: Path) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Its threads spin within a run, but leave the cores to the next model after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.inputs = [x.name for x in self.session.get_inputs()]
        self.outputs = [x.name for x in self.session.get_outputs()]

    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        given = _arrays(*images, **inputs)
        results = map(torch.from_numpy, self.session.run(None, {x: given[x] for x in self.inputs}))
        return SimpleNamespace(**dict(zip(self.outputs, results, strict=True)))


def write_openvinos_int8(floats: Path, batches: list[Any], path: Path) -> None:
    """By NNCF's static quantizer, which takes the samples one at a time."""
    import nncf
    import openvino

    model = openvino.Core().read_model(floats)
    names = [port.any_name for port in model.inputs]
    samples = [
        {name: arrays[name][index, None] for name in names}
        for arrays in map(_arrays_of, batches)
        for index in range(len(arrays[names[0]]))
    ]
    options = {"model_type": nncf.ModelType.TRANSFORMER, "subset_size": len(samples)}
    model = nncf.quantize(model, nncf.Dataset(samples), **options)
    openvino.save_model(model, path, compress_to_fp16=False)


class InOpenVino(nn.Module):
    """With an example, it is compiled for that shape. `floats` is for what is not rounded."""

    def __init__(self, path: Path, example: Any = None, floats: str = "f32") -> None:
        import openvino

        super().__init__()
        model = openvino.Core().read_model(path)
        self.inputs = [port.any_name for port in model.inputs]
        if example is not None:
            arrays = _arrays_of(example)
            model.reshape({name: list(arrays[name].shape) for name in self.inputs})
        settings = {
            "INFERENCE_NUM_THREADS": torch.get_num_threads(),
            "INFERENCE_PRECISION_HINT": floats,
            "PERFORMANCE_HINT": "LATENCY",
            "ENABLE_HYPER_THREADING": True,
            "ENABLE_CPU_PINNING": False,
        }
        self.compiled = openvino.Core().compile_model(model, "CPU", settings)

    def forward(self, *images: Tensor, **inputs: Tensor) -> Any:
        given = _arrays(*images, **inputs)
        outputs = self.compiled({name: given[name] for name in self.inputs})
        return SimpleNamespace(
            **{name: torch.from_numpy(x) for port, x in outputs.items() for name in port.names}
        )


def openvino_at_its_fastest(path: Path, example: Any) -> InOpenVino:
    models = {floats: InOpenVino(path, example, floats) for floats in ("f32", "bf16")}
    arrays = _arrays_of(example)
    calls = {
        floats: functools.partial(model.compiled, {name: arrays[name] for name in model.inputs})
        for floats, model in models.items()
    }
    times = interleaved(calls, seconds=0.1)
    return models[min(times, key=times.get)]
