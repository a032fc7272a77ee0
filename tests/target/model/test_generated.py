import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

from tests.running import SIGMAS
from torch_bdl.program import Program
from torch_bdl.target import TargetOptions
from torch_bdl.target.evaluate.checked import checked_map
from torch_bdl.target.model.generated import Generated
from torch_bdl.target.model.outline import outline_model

DRAWS = 2000


def generate(model, x):
    """Return the deterministic sites and the replicated data at these draws of the site "x"."""
    outline = outline_model(model, {"x": x[0]})
    generated = Generated(model, {"x": x}, TargetOptions())
    new = generated.replicated(list(outline.observed))
    return generated.deterministic(outline.deterministic) if outline.deterministic else {}, new


def assert_standard_normal(errors):
    """Each column is standard normal, and unrelated to the others."""
    errors = errors.reshape(len(errors), -1)
    error = SIGMAS / math.sqrt(len(errors))
    assert (errors.mean(0).abs() < error).all()
    covariance = errors.T @ errors / len(errors)
    assert ((covariance - torch.eye(len(covariance))).abs() < math.sqrt(2) * error).all()


def test_data_are_drawn_in_a_batch_and_feed_later_sites():
    runs = []

    def model():
        runs.append(1)
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        first = pyro.sample("first", dist.Normal(x, 1.0), obs=torch.tensor([9, 9, 9]))
        pyro.deterministic("gap", first - x)
        pyro.sample("second", dist.Normal(3 * first, 1.0).to_event(1), obs=torch.zeros(3))
        pyro.sample("count", dist.Poisson(x.exp()), obs=torch.tensor([[1], [2]]))
        pyro.sample("constraint", dist.Normal(0.0, 1.0), obs=2 * x)
        pyro.factor("penalty", -x.square())

    x = torch.randn(DRAWS)
    sites, new = generate(model, x)
    assert len(runs) < 40
    assert set(new) == {"first", "second", "count"}
    assert new["count"].shape == (DRAWS, 2, 1)
    assert new["count"].dtype == torch.long
    assert_standard_normal(
        torch.cat([new["first"] - x[:, None], new["second"] - 3 * new["first"]], 1)
    )
    torch.testing.assert_close(sites["gap"], 9 - x[:, None].expand(-1, 3))


def test_discrete_sites_are_drawn_given_the_data_or_from_their_prior_if_masked():
    y, runs = torch.tensor([0.5, -9.0, math.nan]), []

    def model():
        runs.append(1)
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3), poutine.mask(mask=~y.isnan()):
            z = pyro.sample("z", dist.Bernoulli(0.2))
            mean = pyro.deterministic("mean", x * (2 * z - 1), event_dim=0)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    sites, new = generate(model, torch.ones(DRAWS))
    assert len(runs) < 100
    exact = torch.tensor([1 / (1 + 4 / math.e), 0.0, 0.2])
    shares = (sites["mean"] > 0).float().mean(0)
    assert ((shares - exact).abs() <= SIGMAS * (exact * (1 - exact) / DRAWS).sqrt()).all()
    assert_standard_normal(new["y"] - sites["mean"])


class NumpyNormal(dist.Normal):
    def __init__(self, loc, source):
        super().__init__(loc, 1.0)
        self.source = source

    def rsample(self, sample_shape=()):
        return self.loc + float(self.source.normal())


@pytest.mark.parametrize("kind", ["item", "numpy", "own generator"])
def test_what_cannot_be_batched_is_looped_over(kind, seed):
    source = np.random.default_rng(seed) if kind == "own generator" else np.random

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        law = dist.Normal(x.item(), 1.0) if kind == "item" else NumpyNormal(x, source)
        pyro.sample("y", law, obs=torch.tensor(0.0))

    x = 3 * torch.randn(200)
    assert_standard_normal(generate(model, x)[1]["y"] - x)


def test_a_trace_that_differs_from_the_function_is_not_used(monkeypatch):
    monkeypatch.setattr(Program, "__call__", lambda _, rows: (rows + 1,))
    rows = torch.randn(9, 2)
    (found,), batched = checked_map(lambda row: (2 * row,), rows)
    assert not batched
    assert torch.equal(found, 2 * rows)


def test_reparameterised_sites_are_kept_and_changing_ones_are_not():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        decentred = poutine.reparam(config={"w": LocScaleReparam(0.0)})
        with poutine.condition(data={"w_decentered": x}), decentred:
            pyro.sample("w", dist.Normal(1.0, 2.0))
        if x > 0:
            pyro.deterministic("sometimes", x)
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.0))

    x = torch.tensor([1.0, -1.0, 2.0])
    sites, _ = generate(model, x)
    assert list(sites) == ["w"]
    assert torch.equal(sites["w"], 1 + 2 * x)


def test_a_distribution_that_cannot_be_sampled_is_named():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.ImproperUniform(dist.constraints.real, (), ()), obs=torch.ones(()))

    with pytest.raises(ValueError, match="'y' cannot be replicated"):
        generate(model, torch.zeros(3))
