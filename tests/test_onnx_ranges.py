"""8-bit layers that round their inputs within fixed ranges, as `optimize` exports them."""

import copy
import itertools
import pickle

import onnx
import pytest
import torch
from onnx_files import (
    MAPS,
    Parts,
    Pooled,
    SideBySide,
    exported,
    exported_nodes,
    layer_of,
    nodes_that_run,
    run,
)
from reference import dense_of, relative, wide
from torch import nn

import torchbutterfly as tb
from torchbutterfly import Architecture
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._layers.onnx.emulation import rounding_as_exported
from torchbutterfly._layers.onnx.ranges import pair_sums, with_gains_folded
from torchbutterfly._quantize.ranges import fix_ranges

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
DENSE, LOW_RANK = Architecture([(1, 96, 64, 1)]), Architecture.low_rank(96, 64, 32)


def fixed(model, width, forward=None):
    return fixed_on(model, [torch.randn(16, 8, width) for _ in range(10)], forward)


def fixed_on(model, batches, forward):
    tb.quantize(model.eval(), calibration=batches, forward=forward)
    return fix_ranges(Runner(model, Preserved(forward)), batches, True, {})


class Normed(SideBySide):
    def __init__(self, layers, gains=1):
        super().__init__(layers)
        self.gains = gains

    def inputs(self, x):
        return x / x.square().mean(-1, keepdim=True).sqrt() * self.gains

    def forward(self, x):
        return torch.cat(super().forward(self.inputs(x)), -1)

    def errors(self, x, found):
        """Of each layer, against its matrix in float64."""
        x, parts = wide(self.inputs(x)), found.split([layer.out_features for layer in self], -1)
        aims = [x[..., : each.in_features] @ dense_of(each.matrix).T + each.bias for each in self]
        return list(map(relative, parts, aims))


@pytest.mark.parametrize("dynamo", [True, False])
def test_any_index_maps_and_inputs_of_any_scale(tmp_path, dynamo):
    sides = [*zip(MAPS, MAPS, strict=True), *itertools.pairwise(MAPS)]
    model = Normed([layer_of(chain, *maps) for chain in (DENSE, LOW_RANK) for maps in sides])
    assert fixed(model, 128) == len(model)
    path = exported(model, torch.randn(2, 3, 128), tmp_path / "model.onnx", dynamo)
    x = torch.randn(5, 7, 128) * torch.tensor([0.1, 1, 1, 30, 1e4])[:, None, None]
    (found,) = run(path, x)
    assert max(model.errors(x, found)) < 0.05
    with torch.no_grad(), rounding_as_exported(model):
        assert relative(found, model(x)) < 2e-3
    assert relative(found, model(x)) > 1e-2
    torch.testing.assert_close(run(path, x[1:2])[0], found[1:2])
    assert run(path, x[:0])[0].shape == (0, *found.shape[1:])


def test_the_runtime_multiplies_bytes_and_looks_for_no_ranges(tmp_path):
    model = Normed([layer_of(DENSE), layer_of(LOW_RANK, "few zeros")])
    fixed(model, 64)
    nodes = nodes_that_run(exported(model, torch.randn(2, 3, 64), tmp_path / "model.onnx", True))
    assert nodes["MatMulIntegerToFloat"] == 3
    assert not {"ReduceMin", "ReduceMax", "Gather", "Reshape", "Cast", "Add"} & nodes.keys()


def test_uneven_channels_keep_their_gains(tmp_path):
    gains = torch.ones(64).index_fill(0, torch.tensor([3, 40]), 50)
    dense = nn.Linear(64, 96)
    dense.weight.data /= gains
    model = Normed([dense], gains)
    assert fixed(model, 64) == 1
    assert model[0]._ranges[1]
    x = torch.randn(4, 9, 64)
    (found,) = run(exported(model, x, tmp_path / "model.onnx", True), x)
    assert model.errors(x, found)[0] < 0.06


def test_values_that_follow_the_inputs_scale_get_no_range():
    model = nn.Sequential(
        nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 96), nn.LayerNorm(96), nn.Linear(96, 64)
    )
    assert fixed(model, 64) == 1
    assert model[4]._ranges is not None


def test_nor_do_sums_of_tokens_or_counts():
    def count(model, forward=None):
        return fixed_on(model, list(torch.randint(50, (10, 16, 64))), forward)

    for norm, expected in ((nn.Identity(), 0), (nn.LayerNorm(64), 1)):
        bag = nn.EmbeddingBag(50, 64, mode="sum")
        assert count(nn.Sequential(bag, norm, nn.Linear(64, 96))) == expected
    assert count(nn.Sequential(nn.Linear(64, 96)), lambda model, x: model(x.float())) == 0


def test_nor_do_any_if_the_model_refuses_larger_inputs():
    def forward(model, x):
        if x.max() > 50:
            raise ValueError("out of range")
        return model(x)

    assert fixed(Normed([nn.Linear(64, 96)]), 64, forward) == 0


def test_they_survive_a_copy_but_not_other_weights():
    model = Normed([nn.Linear(64, 96)])
    fixed(model, 64)
    assert copy.deepcopy(model)[0]._ranges == model[0]._ranges is not None
    assert b"onnx" not in pickle.dumps(model[0])
    model.load_state_dict(model.state_dict())
    assert model[0]._ranges is None


def test_folded_gains_cannot_saturate_a_sum_of_two_products():
    values = torch.randint(-64, 64, (1, 1, 200, 33), dtype=torch.int8)
    scales, gains = torch.rand(1, 1, 200), torch.rand(33) + 0.5
    (folded,), (steps,) = with_gains_folded([values], [scales], gains, None)
    assert 255 * pair_sums(folded.int()).abs().max() < 2**15
    assert relative(folded * steps[..., None], values * scales[..., None] * gains) < 0.02


def test_a_classifier_still_skips_its_unread_tokens(tmp_path):
    first = nn.Sequential(nn.LayerNorm(256), layer_of(Architecture.low_rank(256, 256, 64)))
    model = Parts([Pooled(nn.LayerNorm(256), 0, first)])
    assert fixed(model, 256, lambda model, x: model({"x": x})["y0"]) == 1
    exported_nodes(model, path := tmp_path / "model.onnx", 0.05)
    order = [node.op_type for node in onnx.load(path).graph.node]
    assert order.index("Gather") < order.index("QuantizeLinear")
