"""The rewrites that `export` makes across layers."""

import collections

import onnx
import pytest
import torch
from reference import relative
from torch import nn

import torchbutterfly as tb
from torchbutterfly._export import runtime


class Parts(nn.ModuleList):
    """Several cases in one export, which is slow to start."""

    def forward(self, inputs):
        return {f"y{place}": part(inputs["x"]) for place, part in enumerate(self)}


def exported_nodes(model, path, tolerance):
    """It checks the export on other sizes than the example's."""
    example, other = {"x": torch.randn(2, 3, 256)}, {"x": torch.randn(3, 5, 256)}
    runtime.write(model.eval(), example, {"x": {0: "batch", 1: "tokens"}}, path)
    found = runtime.Session(path)(**other)
    for name, expected in model(other).items():
        assert found[name].shape == expected.shape
        assert relative(found[name], expected) < tolerance, name
    return collections.Counter(node.op_type for node in onnx.load(path).graph.node)


def mlp_of(first_blocks, second_blocks, activation):
    def layer(m, n, blocks):
        chain = tb.Architecture.shared_bases(m, n, (blocks, blocks), 64)
        return tb.ButterflyLinear(n, m, architecture=chain)

    return nn.Sequential(layer(512, 256, first_blocks), activation, layer(256, 512, second_blocks))


@pytest.mark.parametrize("is_quantized", [False, True])
def test_an_mlp_keeps_its_blocks_apart_only_where_that_is_the_same(tmp_path, is_quantized):
    model = Parts([mlp_of(2, 2, nn.GELU()), mlp_of(2, 4, nn.ReLU()), mlp_of(2, 2, nn.Softmax(-1))])
    if is_quantized:
        tb.quantize(
            model,
            calibration=[{"x": torch.randn(8, 4, 256)} for _ in range(4)],
            forward=lambda model, batch: model(batch)["y0"],
        )
    nodes = exported_nodes(model, tmp_path / "model.onnx", 0.04 if is_quantized else 1e-5)
    assert (nodes["Gelu"], nodes["Relu"], nodes["Softmax"]) == (2, 1, 1)


class Masked(nn.Module):
    def __init__(self, visible, copies=()):
        super().__init__()
        self.copies = copies
        self.register_buffer("visible", visible)

    def forward(self, x):
        mask = torch.where(self.visible.expand(*self.copies, x.shape[0], 1, -1), 0.0, -1e4)
        return (x + mask).softmax(-1)


def test_a_mask_goes_only_if_it_changes_nothing(tmp_path):
    everything = torch.ones(256, dtype=torch.bool)
    model = Parts([Masked(everything), Masked(torch.arange(256) > 0), Masked(everything, (2,))])
    assert exported_nodes(model, tmp_path / "model.onnx", 1e-5)["Add"] == 2
