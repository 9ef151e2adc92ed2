"""nn.MultiheadAttention and nn.Transformer, against PyTorch's own on the same values."""

import copy

import pytest
import torch
from helpers import converted, operators_called
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb

flag = st.booleans()


@given(
    options=st.fixed_dictionaries(
        {"bias": flag, "add_bias_kv": flag, "add_zero_attn": flag, "batch_first": flag}
    ),
    source=st.sampled_from(["self", "memory", "two", "other sizes"]),
    mask=st.sampled_from([None, "bool", "float", "per head", "causal"]),
    call=st.fixed_dictionaries({"need_weights": flag, "average_attn_weights": flag}),
    is_padded=flag,
    is_batched=flag,
)
@pytest.mark.filterwarnings("ignore:Support for mismatched")
def test_attention(options, source, mask, call, is_padded, is_batched):
    kdim, vdim = (12, 20) if source == "other sizes" else (16, 16)
    attention = nn.MultiheadAttention(16, 2, kdim=kdim, vdim=vdim, **options)
    for values in attention.parameters():
        nn.init.normal_(values, std=0.3)
    assert not tb.compress(attention, 0.5, calibration=None).skipped
    original = tb.decompress(copy.deepcopy(attention))
    assert type(original) is nn.MultiheadAttention

    def sequence(length, width):
        x = torch.randn(3, length, width)
        return x[0] if not is_batched else x if options["batch_first"] else x.transpose(0, 1)

    length, query = 4 if source == "self" else 6, sequence(4, 16)
    key = query if source == "self" else sequence(length, kdim)
    value = key if source in ("self", "memory") else sequence(length, vdim)
    future = torch.ones(4, length).triu(1).bool()
    heads = torch.randn(6 if is_batched else 2, 4, length)
    masks = {None: None, "bool": future, "causal": future, "float": heads[0], "per head": heads}
    padding = torch.arange(length) >= torch.tensor([[3], [2], [9]])
    call |= {"attn_mask": masks[mask], "is_causal": mask == "causal"}
    call["key_padding_mask"] = (padding if is_batched else padding[0]) if is_padded else None
    assert_close(attention(query, key, value, **call), original(query, key, value, **call))


@pytest.mark.parametrize("include", [None, "layers.1.linear1", "layers.0.self_attn"])
@pytest.mark.parametrize("is_padded", [False, True])
def test_the_fast_path_cannot_bypass_the_layers(include, is_padded):
    model = nn.TransformerEncoder(
        nn.TransformerEncoderLayer(32, 2, 64, 0, batch_first=True), 2
    ).eval()
    x = torch.randn(3, 5, 32)
    padding = torch.arange(5) >= torch.tensor([[3], [2], [5]]) if is_padded else None
    report = tb.compress(
        model,
        0.3,
        calibration=[x] * 2,
        forward=lambda model, x: model(x, src_key_padding_mask=padding),
        include=include,
    )
    assert not any("reached" in reason for reason in report.skipped.values())
    with torch.no_grad(), operators_called() as names:
        found = model(x, src_key_padding_mask=padding)
    assert names.count("torchbutterfly::multiply") == len(converted(model)) > 0
    assert_close(found, model.train()(x, src_key_padding_mask=padding))


def test_a_layer_swapped_by_hand_runs_too():
    layer, x = nn.TransformerEncoderLayer(32, 2, 64, 0, batch_first=True), torch.randn(3, 5, 32)
    layer.linear1 = tb.ButterflyLinear(32, 64)
    expected = layer(x)
    with torch.no_grad():
        assert_close(layer.eval()(x), expected)


def test_a_subclass_is_left_whole():
    class Own(nn.MultiheadAttention):
        pass

    report = tb.compress(nn.ModuleList([Own(16, 2)]), 0.5, calibration=None)
    assert (report.layers, list(report.skipped)) == ((), ["0", "0.out_proj"])
