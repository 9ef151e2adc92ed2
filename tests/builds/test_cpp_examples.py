"""LibTorch programs, from one build. Its assembler lacks VNNI, as binutils 2.35 does in part."""

import subprocess
import sys

import pytest
import torch
from helpers import ROOT, run, tool
from transformers import ViTConfig, ViTForImageClassification

import torchbutterfly as tb

EXAMPLES = ROOT / "examples" / "cpp"
OLD_ASSEMBLER = """#!/bin/sh
for source; do :; done
! grep -q vpdpbusd "$source" && exec {} "$@"
"""


@pytest.fixture
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    (folder / "as").write_text(OLD_ASSEMBLER.format(tool("as")))
    (folder / "as").chmod(0o755)
    options = f"-DPython_EXECUTABLE={sys.executable}", f"-DCMAKE_CXX_FLAGS=-B{folder}"
    # A build that only has to work takes half the time without optimization.
    options += ("-DTORCHBUTTERFLY_ONLY=avx2", "-DCMAKE_BUILD_TYPE=None")
    done = run(tool("cmake"), "-S", EXAMPLES, "-B", folder / "build", *options)
    assert "ASSEMBLES_AVX_VNNI - Failed" in done.stdout
    run("cmake", "--build", folder / "build", "--parallel", "2")
    return folder / "build"


def test_the_programs(programs, tmp_path):
    """One test, so that processes which share the suite do not each make the build."""
    assert run(programs / "hadamard").stdout.startswith("8 factors, relative error")

    sizes = {"hidden_size": 64, "num_attention_heads": 2, "intermediate_size": 128}
    config = ViTConfig(image_size=16, patch_size=4, num_hidden_layers=2, num_labels=5, **sizes)
    model, batches = ViTForImageClassification(config).eval(), list(torch.randn(4, 16, 3, 16, 16))
    tb.compress(model, 0.5, calibration=batches)
    assert tb.quantize(model, calibration=batches, include="*.1.*").layers  # both operators run
    model.save_pretrained(tmp_path / "vit")
    run(sys.executable, EXAMPLES / "trace_model.py", tmp_path / "vit", tmp_path / "vit.pt")
    called = {node.kind() for node in torch.jit.load(tmp_path / "vit.pt").inlined_graph.nodes()}
    assert {"torchbutterfly::multiply", "torchbutterfly::multiply_rounded"} <= called

    pixels = torch.randn(3, 3, 16, 16)  # it was traced on one image
    command = [programs / "run_model", tmp_path / "vit.pt", *map(str, pixels.shape)]
    done = subprocess.run(command, input=pixels.numpy().tobytes(), capture_output=True, env={})
    assert done.returncode == 0, done.stderr
    found = torch.tensor([float(line) for line in done.stdout.split()]).view(3, 5)
    with torch.no_grad():
        torch.testing.assert_close(found, model(pixels).logits, atol=1e-3, rtol=0)

    short = subprocess.run(command, input=b"1234", capture_output=True)
    assert (short.returncode, b"input is shorter" in short.stderr) == (1, True)
