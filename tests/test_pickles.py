"""What earlier releases pickled opens, and gives the values that they computed."""

import copy
import json
import pickle

import pytest
import torch
from helpers import ROOT
from reference import relative
from torch.testing import assert_close

import torchbutterfly as tb

MODELS = [["attention", "conv"], ["8 bits", "experts"], ["shrunk", "values", "table"]]


@pytest.fixture(params=[f"{n}.{kind}" for n in (1, 2, 3) for kind in ("pickle", "pt")])
def stored(request):
    """pickled.py wrote them."""
    path = ROOT / "tests" / "data" / f"release_{request.param}"
    is_plain = path.suffix == ".pickle"
    found = pickle.loads(path.read_bytes()) if is_plain else torch.load(path, weights_only=False)
    return found | {"release": int(request.param[0])}


def test_matrices(stored):
    matrix, dense, product = stored["matrix"], stored["dense"], stored["product"]
    assert isinstance(matrix, tb.ButterflyMatrix)
    assert matrix.architecture == stored["chain"] == tb.Architecture.monarch(8, 8, (2, 2))
    assert_close(matrix @ dense.T, product @ dense.T)
    assert stored["certificate"].error == pytest.approx(float((dense - product).norm()), rel=1e-4)
    assert f"{stored['certificate'].error:.2f}"[:3] in str(stored["certificate"])
    left, right = stored["pair"]
    assert_close((left @ right - dense[:4, :4]).norm(), dense[:4, :4].svd().S[2:].norm())


@torch.no_grad()
def test_models_run_save_and_decompress(stored, tmp_path):
    for name in (name for names in MODELS[: stored["release"]] for name in names):
        model, inputs, expected = stored[name]
        tolerance = 0.03 if name in ("8 bits", "table") else 1e-5
        assert relative(model(*inputs), expected) < tolerance / 10, name
        if name != "conv":  # a bare layer cannot be swapped
            tb.save(model, tmp_path / name)
            dense = tb.decompress(copy.deepcopy(model))
            assert relative(dense(*inputs), expected) < tolerance, name
            assert relative(tb.load(dense, tmp_path / name)(*inputs), expected) < tolerance, name


def test_reports(stored):
    printed = stored["printed"]
    for name in printed:
        assert json.loads(json.dumps(stored[name].to_dict()))
    report = stored["report"]
    assert isinstance(report, tb.Report)
    assert (report.params_before, report.agreement) == (6 * 32 * 32, None)
    for layer in report.layers:
        assert f"{layer.relative_error:.4f}" in printed["report"]
        assert f"{layer.relative_error:.4f}" in str(report)
    for name in printed.keys() & {"verdict", "comparison"}:
        assert f"{stored[name].agreement:.3f}" in printed[name]
        assert f"{stored[name].agreement:.3f}" in str(stored[name])
    if stored["release"] == 3:
        assert f"{stored['estimates'][0].agreement:.2f}" in str(stored["estimates"])
        assert stored["shrinkage"].narrowed["v"][0] == (32, 32)
        assert "32x32" in str(stored["shrinkage"])
