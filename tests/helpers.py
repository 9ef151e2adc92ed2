"""Small models, and ways to watch them."""

import copy
import itertools
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbutterfly as tb

ROOT = Path(__file__).resolve().parents[1]
KERNEL_TESTS = (
    "tests/test_multiply.py",
    "tests/test_integer_multiply.py",
    "tests/test_fused_steps.py",
    "tests/test_truncated_svd.py::test_small_blocks",
)
# Runs pytest on the copy of the package in the folder that comes first.
TESTS_ON = """
import sys, pytest, torchbutterfly as tb
assert tb.__file__.startswith(sys.argv[1])
sys.exit(pytest.main(sys.argv[2:]))
"""


def unavailable(reason):
    """CI has everything, so there a missing piece is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(name):
    return shutil.which(name) or unavailable(f"{name} is not installed")


def run(*command, check=True, cwd=None, **variables):
    environment = os.environ | variables
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment,
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def python(code, *arguments, **options):
    return run(sys.executable, "-c", code, *arguments, **options)


def clean_copy(folder):
    """The checkout, with nothing that a build has left in it."""
    built = ".*", "build", "__pycache__", "*.so", "*.egg-info", "_built_for.txt"
    return shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*built))


def mlp(*sizes):
    sizes = sizes or (32, 64, 64, 32)
    layers = [part for n, m in itertools.pairwise(sizes) for part in (nn.Linear(n, m), nn.GELU())]
    return nn.Sequential(*layers[:-1])


TINY = {
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 64,
}


def tiny_vit(folder):
    from transformers import ViTConfig, ViTForImageClassification

    ViTForImageClassification(ViTConfig(image_size=16, patch_size=4, **TINY)).save_pretrained(
        folder
    )
    settings = {"image_processor_type": "ViTImageProcessor", "size": {"height": 16, "width": 16}}
    (folder / "preprocessor_config.json").write_text(json.dumps(settings))


def tiny_bert(folder):
    from transformers import BertConfig, BertModel, BertTokenizer

    words = [
        "[PAD]",
        "[UNK]",
        "[CLS]",
        "[SEP]",
        "[MASK]",
        "a",
        "cafe",
        "opens",
        "the",
        "cat",
        "sat",
    ]
    BertModel(
        BertConfig(vocab_size=len(words), max_position_embeddings=12, **TINY)
    ).save_pretrained(folder)
    BertTokenizer({word: index for index, word in enumerate(words)}).save_pretrained(folder)


def correlated(count, features, batch=16):
    """Batches that lie near a subspace, away from zero, as real activations do."""
    mixing = torch.randn(3, features, generator=torch.Generator().manual_seed(1))
    rows = torch.randn(count * batch, 3) @ mixing / 2
    return list((rows + 0.05 * torch.randn_like(rows) + 1).split(batch))


def noisy(model, noise=0.3):
    model = copy.deepcopy(model)
    for values in model.parameters():
        values.detach().mul_(1 + noise * torch.randn_like(values))
    return model


def converted(model):
    kinds = tb.ButterflyLinear | tb.ButterflyConv2d
    return [name for name, module in model.named_modules() if isinstance(module, kinds)]


def state_of(model):
    """Everything about a model that a failed call must not change."""
    modules = [
        (name, id(m), type(m), m.training, sorted(vars(m)), list(m._forward_hooks))
        for name, m in model.named_modules()
    ]
    tensors = [
        (
            name,
            id(t),
            t.requires_grad,
            t.grad is None or t.grad.tolist(),
            t.is_meta or str(t.tolist()),
        )
        for name, t in (*model.named_parameters(), *model.named_buffers())
    ]
    return modules, tensors


@contextmanager
def operators_called():
    names = []
    with profile(activities=[ProfilerActivity.CPU]) as recorded:
        yield names
    for event in recorded.events():
        # An operator that passes through autograd is recorded twice, one inside the other.
        if event.cpu_parent is None or event.cpu_parent.name != event.name:
            names.append(event.name)
