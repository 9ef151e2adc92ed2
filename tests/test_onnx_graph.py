"""The rewrites that `export` makes across layers."""

import onnx
import onnxruntime
import pytest
import torch
from onnx_files import Parts, Pooled, exported_nodes, nodes_that_run
from torch import nn

import torchbutterfly as tb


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


def test_keys_are_transposed_by_the_product(tmp_path):
    class Scores(nn.Module):
        def forward(self, x):
            queries, keys = (y.unflatten(2, (4, -1)).transpose(1, 2) for y in (x, x.sin()))
            return queries @ keys.mT

    class ChannelsLast(nn.Module):
        def forward(self, x):
            return x.unflatten(2, (4, -1)).permute(0, 2, 3, 1).cumsum(-1)

    nodes = exported_nodes(Parts([Scores(), ChannelsLast()]), path := tmp_path / "model.onnx", 1e-5)
    assert nodes["Transpose"] == 3 + 1
    assert nodes_that_run(path)["FusedMatMul"] == 1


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


def test_only_the_token_that_is_read_goes_through_the_last_mlp(tmp_path):
    chain = tb.Architecture.low_rank(256, 256, 64)
    rounded = nn.Sequential(tb.ButterflyLinear(256, 256, architecture=chain))
    tb.quantize(rounded)
    by_token = [
        Pooled(nn.LayerNorm(256), 0, rounded),
        Pooled(lambda x: x - x.mean(-1, keepdim=True), -1, nn.Linear(256, 256)),
    ]
    steps = (
        lambda x: x - x.mean(1, keepdim=True),
        lambda x: x.transpose(0, 1).reshape(-1, 256).relu().view(x.shape),
        lambda x: nn.functional.pad(x, (0, 0, 1, -1)),
        lambda x: x * torch.arange(x.shape[1])[:, None],
    )
    mixing = [Pooled(step, 1, nn.Linear(256, 256)) for step in steps]
    # The blocks of shared bases lay their rows out otherwise.
    mixing.append(Pooled(mlp_of(2, 2, nn.ReLU()), 1, nn.Linear(256, 256)))
    exported_nodes(Parts(by_token + mixing), path := tmp_path / "model.onnx", 0.02)
    graph = (file := onnx.load(path)).graph
    neurons = [node.output[0] for node in graph.node if node.op_type == "Gelu"]
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in neurons)
    session = onnxruntime.InferenceSession(file.SerializeToString())
    found = session.run(neurons, {"x": torch.randn(3, 5, 256).numpy()})
    assert [values.shape[1] for values in found] == [1] * len(by_token) + [5] * len(mixing)
