"""Models with 8-bit factors: making, storing, exporting, and what they refuse."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers as hf
from helpers import ROOT, converted, mlp, state_of
from reference import relative
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb

X = torch.randn(20, 96, generator=torch.Generator().manual_seed(0))


def dense_model():
    return mlp(96, 256, 128).eval()


@pytest.fixture
def model():
    """A chain with a float factor in its middle, and a dense layer."""
    model = dense_model()
    model[0] = tb.ButterflyLinear(
        96, 256, architecture=tb.Architecture.shared_bases(256, 96, (2, 2), 40)
    )
    tb.quantize(model)
    return model.eval()


def test_the_verdict_is_true_and_the_file_a_quarter(tmp_path):
    model = mlp(256, 512, 256).eval()
    dense, batches = copy.deepcopy(model), list(torch.randn(400, 256).split(20))
    report = tb.quantize(model, calibration=batches)
    assert converted(model) == [layer.name for layer in report.layers] == ["0", "2"]
    x = torch.randn(200, 256)
    assert 0.001 < report.output_error < 0.04
    assert report.output_error == pytest.approx(relative(model(x), dense(x)), rel=0.2)
    assert f"{report.speedup:.2f} times that of the float model" in str(report)
    for name, one in (("small", model), ("dense", dense)):
        tb.save(one, tmp_path / name)
    assert (tmp_path / "small").stat().st_size < 0.27 * (tmp_path / "dense").stat().st_size


def test_what_stays_in_float(model):
    assert [model[0].get_buffer(f"factor_{i}").dtype for i in range(3)] == [
        torch.int8,
        torch.half,
        torch.int8,
    ]
    assert tb.quantize(model).skipped["0"] == "it is quantized already"
    report = tb.quantize(
        nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 64), nn.Linear(64, 64)), exclude="2"
    )
    assert report.layers == ()
    assert "too small" in report.skipped["0"]
    assert report.agreement is None

    # Its output is a small difference of large, nearly equal inputs.
    delicate = nn.Sequential(nn.Linear(128, 64, bias=False))
    delicate[0].weight.data[:, 64:] = -delicate[0].weight.data[:, :64]
    rows = torch.randn(200, 64).repeat(1, 2) + 1e-3 * torch.randn(200, 128)
    assert "rounding would" in tb.quantize(delicate, calibration=list(rows.split(20))).skipped["0"]


def test_a_failure_changes_nothing():
    model = dense_model()
    before = state_of(model)
    with pytest.raises(ValueError, match=r"NaN|finite"):
        tb.quantize(model, calibration=[X, X * torch.nan, X, X])
    assert state_of(model) == before


@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16, torch.half, torch.double])
def test_other_dtypes_and_files(model, dtype, tmp_path):
    expected = model(X)
    model.to(dtype)
    assert relative(model(X.to(dtype)), expected) < 0.04
    tb.save(model, tmp_path / "file")
    fresh = tb.load(dense_model().to(dtype), tmp_path / "file")
    assert torch.equal(fresh(X.to(dtype)), model(X.to(dtype)))
    twin = copy.deepcopy(model)
    twin.load_state_dict(model.state_dict())
    assert torch.equal(twin(X.to(dtype)), model(X.to(dtype)))


def test_format_3_still_opens():
    model = tb.load(mlp(32, 24), ROOT / "tests" / "data" / "format_3.safetensors")
    expected = json.loads((ROOT / "tests" / "data" / "format_3.json").read_text())
    assert model[0].factor_0.dtype == torch.int8
    assert_close(model(torch.arange(32.0).sin()), torch.tensor(expected["output"]))


@pytest.mark.parametrize("values", [torch.tensor(127, dtype=torch.int8), torch.tensor(1.5)])
def test_factors_that_the_kernel_cannot_take_are_refused(model, values, tmp_path):
    from safetensors import safe_open

    state = model.state_dict()
    state["2.factor_0"] = values.expand(1, 1, 128, 256).contiguous()
    with pytest.raises((TypeError, ValueError), match="factor_0"):
        model.load_state_dict(state)
    tb.save(model, tmp_path / "good")
    with safe_open(tmp_path / "good", "pt") as file:
        save_file(state, tmp_path / "bad", file.metadata())
    fresh = dense_model()
    with pytest.raises((TypeError, ValueError), match="factor_0"):
        tb.load(fresh, tmp_path / "bad")
    assert converted(fresh) == []


@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16])
def test_from_pretrained(tmp_path, dtype):
    config = hf.ViTConfig(
        hidden_size=64,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=128,
        image_size=16,
        patch_size=4,
    )
    model, x = hf.ViTForImageClassification(config).eval(), torch.randn(3, 3, 16, 16)
    tb.compress(model, 0.7, calibration=None)
    names = [layer.name for layer in tb.quantize(model).layers]
    model.save_pretrained(tmp_path)
    for opener in (tb.from_pretrained, hf.AutoModelForImageClassification.from_pretrained):
        fresh = opener(tmp_path, dtype=dtype)
        assert names
        for name in names:
            for key, values in model.get_submodule(name).named_buffers():
                assert_close(fresh.get_buffer(f"{name}.{key}"), values, rtol=0, atol=0)
        error = relative(fresh(x.to(dtype)).logits, model(x).logits)
        assert error == 0 if dtype == torch.float else error < 0.1


def test_a_factors_gradient_is_an_error_and_decompress_the_remedy(model):
    with pytest.raises(RuntimeError, match="decompress"):
        model(X).sum().backward()
    with pytest.raises(RuntimeError, match="decompress"):
        tb.distill(model, dense_model(), [X] * 4)
    expected, dense = model(X), tb.decompress(copy.deepcopy(model))
    assert relative(dense(X), expected) < 0.02
    gradients = []
    for one in (model.requires_grad_(False), dense):
        x = X.clone().requires_grad_()
        gradients += torch.autograd.grad(one(x).sum(), x)
    assert relative(*gradients) < 0.02


@torch.no_grad()
def test_compile_export_and_trace(model):
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(model, (X,), dynamic_shapes=(batch,))
    assert "multiply_rounded" in exported.graph_module.code
    for form in (
        torch.compile(model, fullgraph=True),
        exported.module(),
        torch.jit.trace(model, X),
    ):
        assert relative(form(X[:7]), model(X[:7])) < 1e-3
    with torch.autocast("cpu", torch.bfloat16):
        assert model(X).dtype == torch.bfloat16


def test_onnx_keeps_the_bytes(model, tmp_path):
    import onnx
    import onnxruntime

    path = tmp_path / "model.onnx"
    torch.onnx.export(model, (X,), path, input_names=["x"], external_data=False)
    largest = max(onnx.load(path).graph.initializer, key=lambda x: len(x.raw_data))
    assert (largest.data_type, len(largest.raw_data)) == (onnx.TensorProto.INT8, 128 * 256)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert relative(torch.from_numpy(session.run(None, {"x": X.numpy()})[0]), model(X)) < 0.02


@pytest.mark.parametrize("kernel", [1, 2])
def test_convolutions(kernel):
    model, x = nn.Sequential(nn.Conv2d(48, 64, kernel, kernel)), torch.randn(2, 48, 6, 6)
    expected = model(x)
    tb.quantize(model)
    assert converted(model) == ["0"]
    for images in (x, x.contiguous(memory_format=torch.channels_last)):
        assert relative(model(images), expected) < 0.03


def test_a_layer_is_sampled_however_its_weight_is_used_and_never_on_padding():
    class Model(nn.Module):
        def __init__(self, is_called):
            super().__init__()
            self.layer, self.is_called = nn.Linear(128, 128), is_called

        def forward(self, input, attention_mask):
            if self.is_called:
                return self.layer(input)
            return nn.functional.linear(input, self.layer.weight, self.layer.bias)

    def rounded(is_called, padding):
        torch.manual_seed(0)
        model, rows = Model(is_called), torch.randn(10, 8, 6, 128) * torch.logspace(-1, 1, 128)
        rows[:, :, 4:, 0] = padding
        mask = (torch.arange(6) < 4).expand(8, 6)
        tb.quantize(model, calibration=[{"input": x, "attention_mask": mask} for x in rows])
        return model.state_dict()

    assert rounded(True, 0)["layer.gains"].std() > 0
    assert_close(rounded(False, 1000), rounded(True, 0), rtol=0, atol=0)


@pytest.mark.parametrize("has_samples", [True, False])
@pytest.mark.parametrize("width", [2048, 2000])
def test_inputs_that_are_mostly_zero_are_rotated_and_not_left_in_float(
    width, has_samples, tmp_path
):
    def build():
        return nn.Sequential(nn.Linear(width, 64, bias=False))

    model = build()
    # As after a GELU. The zeros all miss their level alike, and weights with a mean add that up.
    model[0].weight.data += 0.01
    x = torch.randn(800, width) * (torch.rand(800, width) < 0.005)
    expected = model(x)
    (layer,) = tb.quantize(model, calibration=x[:400].split(20) if has_samples else None).layers
    assert layer.bits == (8, 16)
    assert layer.relative_error < 0.03
    assert relative(model(x), expected) < 0.04
    tb.save(model, tmp_path / "file")
    assert torch.equal(tb.load(build(), tmp_path / "file")(x), model(x))
    assert relative(tb.decompress(model)(x), expected) < 0.03


@pytest.mark.parametrize("cause", ["a norm's bias", "a norm's gain", "a layer", "the input"])
@torch.no_grad()
def test_a_few_large_channels_do_no_harm_with_no_samples(cause):
    before = {"a layer": nn.Linear(256, 256), "the input": nn.Identity()}
    model = nn.Sequential(before.get(cause, nn.LayerNorm(256)), nn.Linear(256, 128))
    x, large = torch.randn(64, 256), [5, 90, 200]
    if cause == "the input":
        x[:, large] *= 300
    elif cause == "a norm's gain":
        model[0].weight[large] = 300
    else:
        model[0].bias[large] = 300
    model[1].weight[:, large] /= 300
    expected = model(x)
    tb.quantize(model, include="1")
    assert relative(model(x), expected) < 0.06


def test_a_state_with_another_rotation_is_refused():
    plain, rotated = (nn.Sequential(nn.Linear(2048, 64)) for _ in range(2))
    rotated[0].weight.data += 0.01
    bits = [tb.quantize(model).layers[0].bits for model in (plain, rotated)]
    assert bits == [(8,), (8, 16)]
    for model, other in ((plain, rotated), (rotated, plain)):
        before = state_of(model)
        with pytest.raises(RuntimeError, match="another number of factors for 0"):
            model.load_state_dict(other.state_dict(), strict=False)
        assert state_of(model) == before
        for name, values in model.state_dict().items():  # as shards come
            model.load_state_dict({name: values}, strict=False)


def test_a_failure_after_the_swap_changes_nothing():
    def forward(model, batch):
        if converted(model):
            raise KeyboardInterrupt
        return model(batch)

    model = dense_model()
    before = state_of(model)
    with pytest.raises(KeyboardInterrupt):
        tb.quantize(model, calibration=[X] * 10, forward=forward)
    assert state_of(model) == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_write_to_a_factor_counts(mode):
    def drawn():
        tb.quantize(model := nn.Sequential(nn.Linear(96, 64)))
        return model

    def check(model):
        assert torch.equal(model(X + 3), copy.deepcopy(model)(X + 3))
        assert relative(model(X + 3), tb.decompress(copy.deepcopy(model))(X + 3)) < 0.02

    model, other = drawn(), drawn()
    with mode():
        check(model := copy.deepcopy(model))
        model[0].factor_0.data.neg_()
        check(model)
        state = copy.deepcopy(model.state_dict())
        state["0.factor_0"][0, 0, 5, 1:9] = 0
        for new in (state, other.state_dict()):
            model.load_state_dict(new)
            check(model)
        model[0].factor_0[0, 0, 7, 1:9] = 0
        check(model)
        with ThreadPoolExecutor(2) as pool:
            assert_close(list(pool.map(model, [X] * 4)), [model(X)] * 4, rtol=0, atol=0)
