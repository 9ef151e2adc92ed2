"""Writes tests/data/release_N*: `python tests/pickled.py N`, with that release.

The releases are the commits 56ead5e, f583a00 and f4039c7. The pickles name the classes below, so
those must stay as they are.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import torch
from torch import nn

import torchbutterfly as tb

WIDTH = 32


class RotaryAttention(nn.Module):
    """As transformers' own, whose values alone can be narrowed."""

    def __init__(self):
        super().__init__()
        self.q, self.k, self.v, self.out = (nn.Linear(WIDTH, WIDTH) for _ in range(4))

    def forward(self, x):
        shape = *x.shape[:2], -1, WIDTH
        q, k, v = (layer(x).view(shape).transpose(1, 2) for layer in (self.q, self.k, self.v))
        angles = torch.arange(x.shape[1])[:, None]
        q, k = (y * angles.cos() + y.roll(WIDTH // 2, -1) * angles.sin() for y in (q, k))
        return self.out(((q @ k.mT).softmax(-1) @ v).transpose(1, 2).flatten(2))


class Experts(nn.Module):
    """As transformers' fused ones."""

    def __init__(self):
        super().__init__()
        self.gate_up_proj = nn.Parameter(torch.randn(2, WIDTH, WIDTH) / 4)
        self.down_proj = nn.Parameter(torch.randn(2, WIDTH, WIDTH // 2) / 4)

    def _apply_gate(self, hidden):
        gate, up = hidden.chunk(2, -1)
        return gate.relu() * up

    def forward(self, x, chosen, shares):
        hidden = self._apply_gate(torch.einsum("tkoi,ti->tko", self.gate_up_proj[chosen], x))
        return torch.einsum("tkoi,tki,tk->to", self.down_proj[chosen], hidden, shares)


def samples():
    return list((torch.randn(64, 6, 2) @ torch.randn(2, WIDTH)).split(8))


def of_the_first_release():
    dense, chain = torch.randn(7, 6), tb.Architecture.monarch(8, 8, (2, 2))
    matrix = tb.factorize(dense, chain)
    block = nn.TransformerEncoderLayer(WIDTH, 1, WIDTH, batch_first=True).eval()
    found = {"dense": dense, "matrix": matrix, "product": matrix.to_dense(), "chain": chain}
    found["certificate"] = tb.certify(dense, matrix)
    support = torch.ones(4, 2, dtype=torch.bool)
    found["pair"] = tb.factorize_fixed_support(dense[:4, :4], support, support.T)
    found["report"] = tb.compress(block, 0.3)
    conv = tb.ButterflyConv2d(2, 7, 2, architecture=chain)
    return found, {"attention": (block, samples()[0]), "conv": (conv, torch.randn(1, 2, 4, 4))}


def of_the_second_release():
    batches, experts = samples(), nn.Sequential(Experts())
    dense, small = (nn.Sequential(nn.Linear(WIDTH, WIDTH)) for _ in range(2))
    small.load_state_dict(dense.state_dict())
    found = {"verdict": tb.compress(small, 0.5, calibration=batches)}
    found["comparison"] = tb.compare(small, dense, batches)
    rounded = nn.Sequential(nn.Conv2d(WIDTH, WIDTH, 1), nn.Flatten(), nn.Linear(WIDTH, WIDTH))
    found["rounding"] = tb.quantize(rounded)
    tb.compress(experts, 0.4)
    routed = batches[0][0], torch.tensor([[0, 1]] * 6), torch.rand(6, 2)
    return found, {
        "8 bits": (rounded, torch.randn(2, WIDTH, 1, 1)),
        "experts": (experts[0], *routed),
    }


def of_the_third_release():
    batches, found = samples(), {}
    block = nn.TransformerEncoderLayer(WIDTH, 1, WIDTH, batch_first=True).eval()
    found["estimates"] = tb.estimate(block, calibration=batches, keeps=[0.3])
    rotary = RotaryAttention()
    for model in (block, rotary):
        tb.compress(model, 0.3, calibration=batches)
        found["shrinkage"] = tb.shrink(model, batches[0])
    table = nn.Sequential(nn.Embedding(40, WIDTH), nn.Linear(WIDTH, 40))
    table[1].weight = table[0].weight
    tb.quantize(table, embeddings=True)
    models = {"shrunk": (block, batches[0]), "values": (rotary, batches[0])}
    return found, models | {"table": (table, torch.arange(5))}


def write(release):
    torch.manual_seed(0)
    found, models = {}, {}
    for make in (of_the_first_release, of_the_second_release, of_the_third_release)[:release]:
        more_found, more_models = make()
        found, models = found | more_found, models | more_models
    with torch.no_grad():
        for name, (model, *inputs) in models.items():
            inputs = [x[:2].clone() for x in inputs]
            found[name] = model, inputs, model(*inputs)
    found["printed"] = {name: str(x) for name, x in found.items() if hasattr(x, "to_dict")}
    path = Path(__file__).parent / "data" / f"release_{release}"
    path.with_suffix(".pickle").write_bytes(pickle.dumps(found))
    torch.save(found, path.with_suffix(".pt"))


def write_folder(release):
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "max_position_embeddings": 2}
    sizes |= {"vocab_size": 40, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(initializer_range=0.2, **sizes)
    model = transformers.BertForMaskedLM(config).eval()
    tb.compress(model, 0.3)
    if release == 3:
        tb.quantize(model, embeddings=True)
    model.save_pretrained(folder := Path(__file__).parent / "data" / f"release_{release}")
    logits = model(torch.tensor([[0, 1]])).logits.tolist()
    (folder / "logits.json").write_text(json.dumps(logits))


if __name__ == "__main__":
    import pickled  # so that the pickles do not name __main__

    warnings.simplefilter("ignore")
    pickled.write(int(sys.argv[1]))
    pickled.write_folder(int(sys.argv[1]))
