import pytest
import torch
from torch import nn

from tests.running import network_target
from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.engines import choose_engine
from torch_bdl.network.chains.engine import NetworkChains
from torch_bdl.pyro_kernel import options_of
from torch_bdl.warmup.engines import ModeSearch


@pytest.mark.parametrize(
    ("inputs", "batch_size", "dynamics", "expected"),
    [
        (2, None, "kinetic", ModeSearch),
        (20, None, "kinetic", NetworkChains),
        (2, 4, "kinetic", NetworkChains),
        (2, None, "mclmc", NetworkChains),
    ],
)
def test_a_small_network_on_full_batches_is_sampled_as_any_model(
    inputs, batch_size, dynamics, expected
):
    model = BayesianNetwork(nn.Linear(inputs, 1), batch_size=batch_size)
    target = network_target(model, torch.randn(10, inputs), torch.randn(10))
    options = options_of(BirthDeathLangevin(model, dynamics=dynamics))
    assert type(choose_engine(target, options)) is expected
