"""What torch.onnx.export makes of butterfly layers, as ONNX Runtime runs it."""

import itertools

import onnx
import pytest
import torch
from helpers import correlated, mlp
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx_files import MAPS, SideBySide, exported, index_map, layer_of, nodes_that_run, run
from onnxruntime.quantization import quantize_dynamic
from reference import dense_of, relative, wide
from strategies import chains, seeds
from torch import nn
from torch.nn.utils import prune

import torchbutterfly as tb
from torchbutterfly import Architecture

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:the compressed model's agreement"
)
by_either_exporter = pytest.mark.parametrize("dynamo", [True, False])

CHAINS = {
    "low rank": Architecture.low_rank(256, 192, 48),
    "monarch": Architecture.monarch(256, 192, (2, 2), 32),
    "shared bases": Architecture.shared_bases(256, 192, (2, 2), 64),
    "small blocks": Architecture.shared_bases(256, 192, (4, 4), 24),
    "many blocks": Architecture([(1, 18, 18, 65), (65, 18, 18, 1)]),
    "one block": Architecture([(1, 256, 192, 1)]),
}


def stored_bytes(path):
    """Without the exporter's notes on each node."""
    graph = onnx.load(path).graph
    constants = [attribute.t for node in graph.node for attribute in node.attribute]
    return sum(tensor.ByteSize() for tensor in (*graph.initializer, *constants))


def check_layers(layers, path, dynamo, tolerance):
    width = max(layer.in_features for layer in layers)
    exported(SideBySide(layers), torch.randn(2, 3, width), path, dynamo)
    for shape in ((1, 1), (3, 7)):
        x = torch.randn(*shape, width)
        for layer, found in zip(layers, run(path, x), strict=True):
            expected = wide(x[..., : layer.in_features]) @ dense_of(layer.matrix).T + layer.bias
            assert found.shape == expected.shape
            assert relative(found, expected) < tolerance, layer
    for shape in ((2, 0), (0, 3), (0, 0)):
        outputs = run(path, torch.zeros(*shape, width))
        assert [x.shape for x in outputs] == [(*shape, layer.out_features) for layer in layers]


@by_either_exporter
@pytest.mark.parametrize("is_quantized", [False, True])
def test_every_family_with_every_kind_of_map(tmp_path, dynamo, is_quantized):
    pairs = itertools.product(CHAINS.values(), MAPS)
    if dynamo:  # that exporter is slow, and runs the same steps
        pairs = zip(CHAINS.values(), [*MAPS[::-1], "none"], strict=True)
    layers = SideBySide(layer_of(chain, kind, kind) for chain, kind in pairs)
    if is_quantized:
        assert len(tb.quantize(layers).layers) == len(layers)
    check_layers(layers, tmp_path / "model.onnx", dynamo, 0.04 if is_quantized else 1e-5)


@settings(max_examples=40)
@given(chains(), st.sampled_from(MAPS), st.sampled_from(MAPS), seeds, st.booleans())
def test_any_chain(tmp_path_factory, chain, rows, cols, seed, counts_as_large):
    torch.manual_seed(seed)
    path = tmp_path_factory.mktemp("chain") / "model.onnx"
    with pytest.MonkeyPatch.context() as patch:
        if counts_as_large:
            patch.setattr("torchbutterfly._layers.onnx.products._LEAST_WEIGHTS", 1)
        check_layers([layer_of(chain, rows, cols)], path, False, 1e-5)


@by_either_exporter
def test_maps_go_into_the_weights_where_they_can(tmp_path, dynamo):
    layers = [
        layer_of(CHAINS["low rank"], "shuffled", "shuffled"),
        layer_of(CHAINS["shared bases"], "padded", "few zeros"),
    ]
    model = nn.Sequential(layers[0], nn.Linear(256, 195), layers[1])
    path = exported(model, torch.randn(4, 192), tmp_path / "model.onnx", dynamo, ["batch"])
    graph = onnx.load(path).graph
    shapes = {node.output[0] for node in graph.node if node.op_type == "Shape"}
    gathers = [node for node in graph.node if "Gather" in node.op_type]
    assert all(node.input[0] in shapes for node in gathers)
    assert not {"Pad", "ScatterElements", "ScatterND"} & {node.op_type for node in graph.node}


@by_either_exporter
def test_few_shared_bases_transpose_nothing(tmp_path, dynamo):
    model = nn.Sequential(layer_of(Architecture.shared_bases(768, 384, (3, 3), 96)))
    tb.quantize(model)
    x = torch.randn(4, 9, 384)
    nodes = nodes_that_run(path := exported(model, x, tmp_path / "model.onnx", dynamo))
    assert nodes["MatMulIntegerToFloat"] == 3 + 3
    assert not {"Transpose", "MatMul", "FusedMatMul"} & nodes.keys()
    assert nodes["Add"] == 2  # of the three blocks' outputs, and none for the bias
    assert relative(run(path, x)[0], model(x)) < 0.03


@by_either_exporter
def test_a_file_is_no_larger_than_the_weights(tmp_path, dynamo):
    twice = layer_of(Architecture.shared_bases(512, 512, (4, 4), 96))
    model = nn.Sequential(twice, twice, layer_of(Architecture([(1, 200, 256, 1)]), *MAPS[-1:] * 2))
    path = exported(model, torch.randn(4, 512), tmp_path / "model.onnx", dynamo, ["batch"])
    assert stored_bytes(path) < 1.1 * sum(values.nbytes for values in model.parameters())


@by_either_exporter
def test_a_float_export_takes_the_runtimes_own_quantizer(tmp_path, dynamo):
    chains = (
        Architecture.shared_bases(512, 256, (4, 4), 80),
        Architecture.monarch(256, 512, (2, 2), 40),
    )
    model = nn.Sequential(layer_of(chains[0]), nn.GELU(), layer_of(chains[1], cols="shuffled"))
    x, small = torch.randn(4, 9, 256), tmp_path / "int8.onnx"
    path = exported(model, x, tmp_path / "model.onnx", dynamo)
    for per_channel in (False, True):
        quantize_dynamic(path, small, ["MatMul"], per_channel=per_channel, reduce_range=True)
        assert stored_bytes(small) < 0.3 * stored_bytes(path)
        assert relative(run(small, x)[0], model(x)) < 0.06


@by_either_exporter
def test_8_bits_stay_8_bits_and_the_runtime_fuses_their_products(tmp_path, dynamo):
    model = nn.Sequential(layer_of(Architecture.shared_bases(768, 512, (2, 2), 128)), nn.GELU())
    model.append(nn.Linear(768, 256))
    weights = sum(values.numel() for values in model.parameters())
    tb.quantize(model)
    x = torch.randn(4, 9, 512)
    path = exported(model, x, tmp_path / "model.onnx", dynamo)
    assert stored_bytes(path) < 1.1 * weights
    nodes = nodes_that_run(path)
    assert nodes["MatMulIntegerToFloat"] == 2 + 2 + 1
    assert not {"MatMulInteger", "DequantizeLinear"} & nodes.keys()
    assert relative(run(path, x)[0], model(x)) < 0.005


@by_either_exporter
def test_in_8_bits_a_row_is_rounded_by_itself_as_in_pytorch(tmp_path, dynamo):
    layers = SideBySide(layer_of(CHAINS[name]) for name in ("one block", "monarch", "many blocks"))
    tb.quantize(layers)
    x = torch.randn(6, 18 * 65)
    path = exported(layers, x, tmp_path / "model.onnx", dynamo, ["batch"])
    x[0], x[1], x[2], x[3] = 1e4 * x[0], 0, x[2] + 50, torch.inf
    batch, alone = run(path, x), [run(path, row) for row in x.split(1)]
    for place, expected in enumerate(layers(x)):
        for row in (0, 1, 2, 4, 5):
            assert relative(batch[place][row], alone[row][place][0]) < 1e-5
            assert relative(batch[place][row], expected[row]) < 2e-3


@by_either_exporter
def test_a_bias_that_depends_on_the_input(tmp_path, dynamo):
    class Shifted(nn.ModuleList):
        def forward(self, x):
            return nn.functional.linear(x, self[0].weight, x.sum().expand(256))

    model = Shifted([layer_of(CHAINS["low rank"])])
    path = exported(model, torch.randn(2, 192), tmp_path / "model.onnx", dynamo, ["batch"])
    x = torch.randn(3, 192)
    assert relative(run(path, x)[0], model(x)) < 1e-5


def test_an_old_operator_set(tmp_path):
    model, x = nn.Sequential(layer_of(CHAINS["monarch"])), torch.randn(2, 3, 192)
    options = {"f": tmp_path / "model.onnx", "input_names": ["x"], "dynamo": False}
    torch.onnx.export(model, (x,), opset_version=12, **options)
    assert relative(run(options["f"], x)[0], model(x)) < 1e-5
    tb.quantize(model)
    with pytest.raises(ValueError, match="opset_version=13"):
        torch.onnx.export(model, (x,), opset_version=12, **options)


@by_either_exporter
def test_layers_that_share_some_tensors(tmp_path, dynamo):
    chain = CHAINS["low rank"]
    layers = SideBySide([layer_of(chain), layer_of(chain), layer_of(chain, "shuffled")])
    layers[1].factor_0 = layers[2].factor_0 = layers[0].factor_0
    layers[2].factor_1 = layers[0].factor_1
    check_layers(layers, tmp_path / "model.onnx", dynamo, 1e-5)


@pytest.mark.parametrize("cols", MAPS)
def test_the_largest_inputs_do_not_saturate(tmp_path, cols):
    """Large weights, far enough apart for our kernel, which a map could bring side by side."""
    blocks = torch.zeros(1, 64, 128, 1)
    blocks[:, :, ::8] = 1
    places = index_map(cols, 128)
    if cols == "shuffled":
        places = torch.arange(128).view(16, 8).T.flatten()
    model = nn.Sequential(
        tb.ButterflyLinear.from_matrix(tb.ButterflyMatrix([blocks], None, places))
    )
    tb.quantize(model)
    assert model[0].factor_0.max() > 100
    x = 1 / model[0].gains.detach().expand(4, -1).contiguous()
    path = exported(model, x, tmp_path / "model.onnx", False, ["batch"])
    for tensor in onnx.load(path).graph.initializer:  # a CPU with VNNI would not show it
        if tensor.data_type == onnx.TensorProto.INT8:
            values = onnx.numpy_helper.to_array(tensor).astype(int)
            assert 255 * abs(values[:-1:2] + values[1::2]).max() < 2**15
    assert relative(run(path, x)[0], model(x)) < 0.01


@by_either_exporter
def test_convolutions_take_any_number_of_images_of_any_size(tmp_path, dynamo):
    class Each(nn.ModuleList):
        def forward(self, x):
            return [layer(x) for layer in self]

    forms = [(4, 4), (2, 2, 1), (1, 2), ((2, 3), (1, 2), (0, 2), (3, 2))]
    forms += [] if dynamo else [(3, 2), (3, 1, 1)]  # that exporter is slow
    layers = Each(tb.ButterflyConv2d(8, 32, *form) for form in forms)
    layers.append(tb.ButterflyConv2d(8, 32, 3, padding="same", padding_mode="reflect"))
    free = ["batch", None, "height", "width"]
    path = exported(layers, torch.randn(2, 8, 9, 13), tmp_path / "model.onnx", dynamo, free)
    for x in (torch.randn(3, 8, 9, 13), torch.randn(1, 8, 18, 8), torch.randn(0, 8, 9, 9)):
        for layer, found in zip(layers, run(path, x), strict=True):
            torch.testing.assert_close(found, layer.to_conv()(x), rtol=1e-4, atol=1e-5)


@by_either_exporter
def test_a_calibrated_model_in_another_precision(tmp_path, dynamo):
    model, batches = mlp(64, 256, 64), correlated(8, 64)
    tb.compress(model, 0.5, calibration=batches)
    tb.quantize(model.half(), calibration=[batch.half() for batch in batches])
    x = batches[0].half()
    (found,) = run(exported(model, x, tmp_path / "model.onnx", dynamo, ["batch"]), x)
    assert found.dtype == torch.half
    assert relative(found, model(x)) < 0.03


@by_either_exporter
def test_factors_that_the_graph_computes(tmp_path, dynamo):
    layer, x = layer_of(CHAINS["shared bases"], "many zeros", "shuffled"), torch.randn(5, 192)
    prune.l1_unstructured(layer, "factor_0", 0.5)
    path = exported(nn.Sequential(layer), x[:2], tmp_path / "model.onnx", dynamo, ["batch"])
    assert relative(run(path, x)[0], layer(x)) < 1e-5
