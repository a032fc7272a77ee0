"""The batched form of a stable density is Pyro's, also where Pyro interpolates."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.running import model_target
from tests.target.test_model import assert_equals_pyro
from torch_bdl.program import is_recording
from torch_bdl.target.model.stable import with_batchable_stable

VALUES = torch.tensor([-40.0, -2.0, -0.3, -0.004, 0.0, 0.007, 0.2, 1.0, 9.0], dtype=torch.float64)


@given(st.floats(0.3, 1.99) | st.floats(0.94, 1.06), st.floats(-0.99, 0.99), st.booleans())
def test_its_value_and_gradient_are_pyros(alpha, beta, one_for_each_value):
    parameters = torch.tensor([alpha, beta], dtype=torch.float64, requires_grad=True)
    stability, skew = parameters
    if one_for_each_value:
        stability = stability * torch.linspace(0.9, 1, len(VALUES), dtype=torch.float64)
    # With this location, the middle values are in the gap where the integral fails.
    law = dist.Stable(stability, skew, 1.0, skew * (math.pi / 2 * stability).tan().clamp(-9, 9))
    results = []
    for each in (with_batchable_stable(law), law):
        log_prob = each.log_prob(VALUES)
        results.append(
            (log_prob, *torch.autograd.grad(log_prob.sum(), parameters, retain_graph=True))
        )
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda law: law.mask(torch.tensor([True, False])).to_event(1),
        lambda law: dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), law).expand([2]),
    ],
)
def test_it_is_batched_inside_other_distributions(wrap, generator):
    def model():
        stability = pyro.sample("stability", dist.Uniform(0.8, 2.0))
        law = wrap(dist.Stable(stability, 0.3, torch.tensor([1.0, 2.0])))
        pyro.sample("y", law.to_event(), obs=torch.tensor([0.1, -3.0]))

    target = model_target(model)
    assert target.backend == "machine code"
    assert not is_recording()
    assert_equals_pyro(target, model, torch.tensor([[-1.6], [0.0], [2.0]]))
