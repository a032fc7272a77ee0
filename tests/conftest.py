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


@pytest.fixture(scope="session")
def run_seed():
    """TEST_SEED=n checks that the statistical tests pass on other seeds."""
    return int(os.environ.get("TEST_SEED", "0"))


@pytest.fixture(autouse=True)
def seed(run_seed):
    """Seed every test."""
    pyro.set_rng_seed(run_seed)
    pyro.clear_param_store()
    return run_seed


@pytest.fixture
def set_number(monkeypatch):
    """Change one of warm-up's tuning numbers for this test."""
    return lambda name, value: monkeypatch.setitem(vars(WARMUP), name, value)


@pytest.fixture
def generator(seed):
    # Offset, so that its stream is not the global generator's.
    return torch.Generator().manual_seed(seed + 1_000_003)
