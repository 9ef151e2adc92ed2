"""Which attentions become one node, and that the file still computes the same."""

import onnx
import pytest
import torch
import transformers as hf
from helpers import TINY
from onnx_files import Parts, exported_nodes
from torch import nn

import torchbutterfly as tb
from torchbutterfly._export import runtime


def by_head(x):
    return x.unflatten(2, (4, -1)).transpose(1, 2)


def joined(x):
    return x.transpose(1, 2).flatten(2)


def unchanged(x):
    return x


class Attention(nn.Module):
    """Any of its steps may be replaced."""

    def __init__(self, **steps):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(256, width) for width in (32, 32, 64))
        usual = {"context": unchanged, "queries": by_head, "keys": by_head, "scores": unchanged}
        vars(self).update(usual | {"weights": nn.Softmax(-1), "join": joined} | steps)

    def forward(self, x):
        query, key, value = self.layers
        context = self.context(x)
        scores = self.scores(self.queries(query(x)) @ self.keys(key(context)).mT)
        return self.join(self.weights(scores) @ by_head(value(context)))


def distances(scores):
    places = torch.arange(scores.shape[2]).float()
    return (places[:, None] - places)[None, None].abs()


def test_plain_attentions_become_one_node_each(tmp_path):
    plain = [
        Attention(),
        Attention(scores=lambda x: x * 0.3),
        Attention(scores=lambda x: x / 3),
        Attention(scores=lambda x: x / 2 + distances(x)),
        Attention(scores=lambda x: x + distances(x) * torch.arange(4.0)[:, None, None]),
        Attention(context=lambda x: torch.cat([x, x.sin()], 1)),
    ]
    path = tmp_path / "model.onnx"
    nodes = exported_nodes(Parts(plain), path, 1e-5, joins_attentions=True)
    assert (nodes["Attention"], nodes["Softmax"], nodes["Transpose"]) == (len(plain), 0, 0)
    onnx.checker.check_model(path, full_check=True)
    assert exported_nodes(Parts(plain[:1]), path, 1e-5)["Softmax"] == 1


def test_it_stands_between_8_bit_layers(tmp_path):
    """Their outputs have widths that the runtime cannot work out when it opens the file."""
    model = Parts([nn.Sequential(Attention(), nn.Linear(64, 256))])
    assert len(tb.quantize(model).layers) == 4
    nodes = exported_nodes(model, tmp_path / "model.onnx", 0.05, joins_attentions=True)
    assert nodes["Attention"] == 1


def test_any_other_stays_and_needs_no_newer_runtime(tmp_path):
    def read_twice(scores):
        return (weights := scores.softmax(-1)) * weights.amax(-1, keepdim=True)

    others = [
        Attention(queries=lambda x: by_head(x).roll(1, -1)),
        Attention(queries=lambda x: x.unflatten(2, (-1, 4)).permute(0, 3, 1, 2)),
        Attention(queries=lambda x: x.view(-1, x.shape[0], 4, 8).permute(1, 2, 0, 3)),
        Attention(keys=lambda x: x[..., :8].unflatten(2, (1, 8)).transpose(1, 2)),
        Attention(scores=lambda x: x * -1),
        Attention(scores=lambda x: x * torch.arange(4.0)[:, None, None]),
        Attention(scores=lambda x: (x + distances(x)) * 0.5),
        Attention(scores=lambda x: x + distances(x)[:, :, :1]),
        Attention(weights=nn.Softmax(2)),
        Attention(weights=read_twice),
        Attention(join=lambda x: x.transpose(1, 2).flatten(1, 2)),
        Attention(join=lambda x: x.permute(0, 2, 3, 1).flatten(2)),
    ]
    path = tmp_path / "model.onnx"
    nodes = exported_nodes(Parts(others), path, 1e-5, joins_attentions=True)
    assert (nodes["Attention"], nodes["Softmax"]) == (0, len(others))
    assert onnx.load(path).opset_import[0].version < 23


@pytest.mark.parametrize("padding", [slice(None, 3), slice(-3, None)])
def test_padding_stays_hidden(tmp_path, padding):
    config = hf.BertConfig(
        vocab_size=50, initializer_range=0.3, attn_implementation="eager", **TINY
    )
    model = runtime.NamedTensors(hf.BertForTokenClassification(config).eval())

    def batch(*shape):
        mask = torch.ones(shape, dtype=torch.long)
        mask[0, padding] = 0
        return {"input_ids": torch.randint(50, shape), "attention_mask": mask}

    free = {name: {0: "batch", 1: "tokens"} for name in batch(2, 5)}
    runtime.write(model, batch(2, 5), free, path := tmp_path / "model.onnx", joins_attentions=True)
    assert "Softmax" not in {node.op_type for node in onnx.load(path).graph.node}
    inputs = batch(3, 9)
    torch.testing.assert_close(runtime.Session(path)(**inputs), model(inputs), atol=1e-4, rtol=1e-4)
