"""An exported folder, opened by Optimum and sentence-transformers, which never import us."""

import sys

import torch
from helpers import python, run
from safetensors.torch import load_file
from sentence_transformers import SentenceTransformer
from torch.testing import assert_close

import torchbutterfly as tb

# Optimum needs an older transformers than we do, so these go in front of the environment's own.
PEERS = [
    *("optimum-onnx==0.1.*", "optimum==2.1.*", "sentence-transformers==5.1.*"),
    *("transformers==4.57.*", "tokenizers==0.22.*", "huggingface-hub==0.36.*"),
]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
LINES = ["A café opens.", "The cat sat on the mat, and would not move for anyone."]
USER = """
import sys, torch
sys.modules.update(dict.fromkeys(["diffusers", "peft", "torchao", "torchbutterfly"]))  # not there
from optimum.onnxruntime import ORTModelForImageClassification
from safetensors.torch import save_file
from sentence_transformers import SentenceTransformer

embeddings = SentenceTransformer("text", backend="onnx").encode(sys.argv[1:])
logits = ORTModelForImageClassification.from_pretrained("image")(torch.ones(3, 3, 16, 16)).logits
save_file({"embeddings": torch.tensor(embeddings), "logits": logits}, "found")
"""


def test_exported_folders_open(command, vit, tmp_path):
    peers = tmp_path / "peers"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", peers, *PEERS)
    options = "--no-calibration --portable --include encoder.layer.0.*"
    command(f"compress {MINILM} encoder --keep 0.7 {options}")
    command("compress vit classifier --keep 0.5 --no-calibration")
    command("export encoder text")
    command("export classifier image")
    python(USER, *LINES, cwd=tmp_path, PYTHONPATH=str(peers))

    found, classifier = load_file(tmp_path / "found"), tb.from_pretrained("classifier")
    expected = SentenceTransformer("encoder").encode(LINES, convert_to_tensor=True)
    assert_close(found["embeddings"], expected, atol=1e-4, rtol=0)
    assert_close(found["logits"], classifier(torch.ones(3, 3, 16, 16)).logits, atol=1e-4, rtol=0)
