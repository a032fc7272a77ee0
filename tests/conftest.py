import os

import pyro
import pytest
import torch
from hypothesis import settings

from torch_bdl.warmup.numbers import WARMUP

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The suite runs one process a core.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seed():
    """Seed every test. TEST_SEED=n checks that the statistical tests pass on other seeds."""
    value = int(os.environ.get("TEST_SEED", "0"))
    pyro.set_rng_seed(value)
    pyro.clear_param_store()
    return value


@pytest.fixture
def set_number(monkeypatch):
    """Change one of warm-up's tuning numbers for this test."""
    return lambda name, value: monkeypatch.setitem(vars(WARMUP), name, value)


@pytest.fixture
def generator(seed):
    # Offset, so that its stream is not the global generator's.
    return torch.Generator().manual_seed(seed + 1_000_003)
