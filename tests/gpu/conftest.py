"""check.sh runs these tests without the conftest.py above, whose imports a GPU machine may lack."""

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "on a device",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("on a device")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
