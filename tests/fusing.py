"""Small transformers, and a check that fusing one changes nothing but its speed."""

import copy
from contextlib import contextmanager
from unittest import mock

import torch
import transformers
from reference import relative

import torchbutterfly as tb
from torchbutterfly._model.batches import tensors_in

TOKENS = 50


@torch.no_grad()
def randomized(model):
    """Fresh norms and biases would hide a step that is left out."""
    for values in model.parameters():
        values.add_(torch.randn_like(values) / (3 if values.ndim == 1 else 10))
    return model.eval()


def text_model(kind, attention="sdpa", **more):
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    sizes["hidden_dim" if kind == "distilbert" else "intermediate_size"] = 96
    config = transformers.AutoConfig.for_model(kind, vocab_size=TOKENS, **sizes, **more)
    return randomized(transformers.AutoModel.from_config(config, attn_implementation=attention))


def texts(count, length, seed=0):
    """Padded on the right."""
    generator = torch.Generator().manual_seed(seed)
    ends = torch.randint(length, (count, 1), generator=generator)
    return {
        "input_ids": torch.randint(3, TOKENS, (count, length), generator=generator),
        "attention_mask": (torch.arange(length) <= ends).long(),
    }


@torch.no_grad()
def outputs(model, batch):
    return tensors_in(model(**batch) if isinstance(batch, dict) else model(batch))[0]


@contextmanager
def block_calls():
    """The operator's calls that gave a result."""
    calls, run_block = [], tb._matrices.ops.run_block

    def counted(*arguments):
        calls.append(run_block(*arguments))
        return calls[-1]

    with mock.patch.object(tb._matrices.ops, "run_block", counted):
        yield calls


def checked_fuse(model, batches, kinds, tolerance=1e-5):
    """Fuses on the first batch. On each, every fused module must be one call of the operator."""
    plain = copy.deepcopy(model)
    fusion = tb.fuse(model, batches[0])
    assert [part.kind for part in fusion.fused.values()] == kinds, fusion
    for batch in batches:
        with block_calls() as calls:
            found = outputs(model, batch)
        expected = outputs(plain, batch)
        assert len(calls) == len(kinds)
        assert found.shape == expected.shape
        assert relative(found, expected) < tolerance
    return fusion
