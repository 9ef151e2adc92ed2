"""Small models for the tests of ONNX, and ways to export them and look into the files."""

import collections

import onnx
import onnxruntime
import torch
from reference import random_factors, relative
from torch import nn

import torchbutterfly as tb
from torchbutterfly._export import runtime


def index_map(kind, size):
    places = torch.arange(size)
    if kind == "few zeros":
        return torch.cat([places[:5], places.new_full((3,), -1), places[5:]])
    if kind == "many zeros":
        return torch.randperm(2 * size).sub(size).clamp_min(-1)
    return {"none": None, "padded": places[: max(size - 3, 1)], "shuffled": torch.randperm(size)}[
        kind
    ]


MAPS = ["none", "padded", "shuffled", "few zeros", "many zeros"]


def layer_of(chain, rows="none", cols="none"):
    maps = map(index_map, (rows, cols), chain.shape)
    matrix = tb.ButterflyMatrix(random_factors(chain, torch.float), *maps)
    return tb.ButterflyLinear.from_matrix(matrix, torch.randn(matrix.shape[0]))


class SideBySide(nn.ModuleList):
    """Many layers in one export, which is slow to start."""

    def forward(self, x):
        return [layer(x[..., : layer.in_features]) for layer in self]


def exported(model, example, path, dynamo, free=("batch", "tokens")):
    axes = {axis: name for axis, name in enumerate(free) if name}
    options = {"dynamic_shapes": (axes,), "external_data": False, "verbose": False}
    options = options if dynamo else {"dynamic_axes": {"x": axes}}
    torch.onnx.export(model.eval(), (example,), path, input_names=["x"], dynamo=dynamo, **options)
    onnx.checker.check_model(path, full_check=True)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    return path


def run(path, x):
    outputs = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})
    return list(map(torch.from_numpy, outputs))


def nodes_that_run(path):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(path.with_name("optimized.onnx"))
    onnxruntime.InferenceSession(path, options)
    graph = onnx.load(options.optimized_model_filepath).graph
    return collections.Counter(node.op_type for node in graph.node)


class Parts(nn.ModuleList):
    """Several cases in one export, which is slow to start."""

    def forward(self, inputs):
        return {f"y{place}": part(inputs["x"]) for place, part in enumerate(self)}


def exported_nodes(model, path, tolerance, **options):
    """It checks the export on other sizes than the example's."""
    example, other = {"x": torch.randn(2, 3, 256)}, {"x": torch.randn(3, 5, 256)}
    runtime.write(model.eval(), example, {"x": {0: "batch", 1: "tokens"}}, path, **options)
    found = runtime.Session(path)(**other)
    for name, expected in model(other).items():
        assert found[name].shape == expected.shape
        assert relative(found[name], expected) < tolerance, name
    return collections.Counter(node.op_type for node in onnx.load(path).graph.node)


class Pooled(nn.Module):
    """One token is read of what an MLP gives, after a `middle` step that may mix the tokens."""

    def __init__(self, middle, token, first):
        super().__init__()
        self.middle, self.token, self.first = middle, token, first

    def forward(self, x):
        mixed = x.cumsum(1)
        return self.middle(mixed + nn.functional.gelu(self.first(mixed)))[:, self.token]
