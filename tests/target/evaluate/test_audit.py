"""The run's own check finds a program that differs from the model, and passes one that does not."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import model_target, sample, share_tolerance
from torch_bdl.program import rules_elementwise
from torch_bdl.program.lower import RULES
from torch_bdl.program.native import functions
from torch_bdl.target.evaluate.shadow import in_float64

# A warm-up audits V about 10 times. One audit in three finds the step beyond the particles, so
# this many miss it once in 10,000.
AUDITS = 24


def stepped(edge, rows, noise=1.0):
    """A step of 0.5 nats at x = edge, beside rows that have nothing to do with x."""
    y = noise * torch.randn(rows)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("step", 0.5 * (x > edge))
        mean = pyro.sample("z", dist.Normal(0.0, noise))
        pyro.sample("y", dist.Normal(mean, noise).expand([rows]).to_event(1), obs=y)

    def draws():
        return torch.stack([torch.randn(256), y.mean() + noise * torch.randn(256) / rows**0.5], 1)

    return model, draws


@pytest.mark.filterwarnings("ignore:The model cannot be batched")
@pytest.mark.parametrize("planted", [True, False])
@pytest.mark.parametrize(
    ("edge", "rows", "noise"),
    [(1.0, 100_000, 1.0), (1.0, 100_000, 1e6), (4.5, 100_000, 1.0), (4.5, 3, 1.0)],
    ids=["many rows", "too large for float32", "beyond the particles", "few rows"],
)
def test_an_error_of_half_a_nat_is_caught(planted, edge, rows, noise, monkeypatch, generator):
    if planted:
        monkeypatch.setitem(
            RULES, "gt", lambda low, node, *_: rules_elementwise._zero(low, node, None)
        )
    model, draws = stepped(edge, rows, noise)
    target = model_target(model)
    for _ in range(AUDITS):
        if target.batched:
            target.audit(draws(), generator)
    assert target.backend == ("loop" if planted else "machine code")
    assert any("gave other values" in note for note in target.notes) == planted


def test_the_draws_are_right_after_the_fallback(monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("step", 0.5 * (1e4 * (x - 0.5)).sigmoid())
        mean = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0).expand([len(y)]).to_event(1), obs=y)

    y = torch.randn(100_000)
    monkeypatch.setitem(functions.NUMBERS, "sigmoid", lambda x: x * 0)
    kernel, samples = sample(model, 1280, 30, num_particles=16, max_tree_depth=2)
    assert any("gave other values" in note for note in kernel.report().notes)
    above = math.exp(0.5) * 0.3085
    share = above / (above + 0.6915)
    assert abs((samples["x"] > 0.5).double().mean() - share) < share_tolerance(share, 1280)


def test_rounding_in_an_ill_conditioned_model_causes_no_fallback(generator):
    counts = torch.poisson(torch.full((300,), 1e6))

    def model():
        rate = pyro.sample("log_rate", dist.Normal(14.0, 1.0)).exp()
        pyro.sample("y", dist.Poisson(rate).expand([300]).to_event(1), obs=counts)

    target = model_target(model)
    for _ in range(AUDITS):
        target.audit(counts.mean().log() + 6e-5 * torch.randn(256, 1), generator)
    assert target.backend == "machine code"


def test_a_function_is_evaluated_in_float64_though_it_sees_float32():
    def function(x):
        assert x.dtype == torch.float32
        buffer = torch.zeros(2)
        buffer[0] = x[0]
        return ((x + 1e9) - 1e9).sum() + buffer.mul_(2).sum()

    x = torch.tensor([1.0, 2.0])
    assert (function(x), in_float64(function, x)) == (2, 5)
