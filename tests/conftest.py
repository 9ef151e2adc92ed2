import json

import numpy as np
import pytest
import torch
from helpers import tiny_bert, tiny_vit
from hypothesis import HealthCheck, settings

from torchbutterfly._cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def two_threads(_seeded):
    """For tests of code that shares out its work, since `make test` gives each process one."""
    torch.set_num_threads(2)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        """Returns the JSON result, or the last line of a failure."""
        capsys.readouterr()
        found = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert found == status, err
        return json.loads(out) if status == 0 else err.splitlines()[-1]

    return call


@pytest.fixture
def bert_and_lines(tmp_path):
    tiny_bert(tmp_path / "bert")
    words = np.random.default_rng(0).choice(["a", "cafe", "opens", "the", "cat", "sat"], (100, 6))
    (tmp_path / "lines.txt").write_text("\n".join(map(" ".join, words)))


@pytest.fixture
def vit(tmp_path):
    tiny_vit(tmp_path / "vit")
