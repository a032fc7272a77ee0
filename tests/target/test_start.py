"""Starting points follow the prior where it says something about scale, and are all finite."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import model_target
from tests.target.zoo import ZOO, Y, observe

COUNT = 4000


def start(model, generator, **options):
    target = model_target(model, **options)
    x = target.draw_start(COUNT, generator)
    assert x.shape == (COUNT, target.dim)
    assert target(x)[0].isfinite().all()
    return target.constrain(x)


def assert_uniform(levels):
    """Kolmogorov's test, at a level of 1e-5."""
    assert (levels.sort().values - torch.linspace(0, 1, COUNT)).abs().max() < 2.5 / COUNT**0.5


@pytest.mark.parametrize(
    "prior",
    [dist.Normal(3.0, 40.0), dist.Gamma(2.0, 0.1), dist.HalfCauchy(5.0), dist.Uniform(-1.0, 9.0)],
)
@pytest.mark.parametrize("boundaries", ["transform", "reflect"])
def test_a_proper_prior_is_drawn_from(prior, boundaries, generator):
    draws = start(lambda: pyro.sample("x", prior), generator, boundaries=boundaries)
    assert_uniform(prior.cdf(draws["x"]))


@pytest.mark.parametrize(
    "prior",
    [
        dist.Gamma(0.02, 1.0),
        dist.Gamma(0.001, 0.001),
        dist.HalfNormal(100.0).mask(False),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
    ],
)
def test_a_vague_site_starts_near_one_and_its_children_follow(prior, generator):
    draws = start(lambda: pyro.sample("x", dist.Exponential(pyro.sample("rate", prior))), generator)
    assert_uniform((draws["rate"].log() + 2) / 4)
    assert_uniform(1 - (-draws["x"] * draws["rate"]).exp())


def test_a_very_wide_prior_also_starts_near_its_centre(generator):
    x = start(lambda: pyro.sample("x", dist.Normal(0.0, 1e6)), generator)["x"].abs()
    assert (x > 1e6).float().mean() > 0.2
    assert (x < 100).float().mean() > 0.05


def test_a_distant_support_is_found(generator):
    def model():
        top = pyro.sample("top", dist.HalfNormal(1.0).mask(False))
        observe(dist.Uniform(0.0, top), 1000 * Y)

    assert start(model, generator)["top"].min() >= 2400


def test_a_quarter_starts_near_initial_params(generator):
    draws = start(ZOO["conditioned"].model, generator, initial_params={"m": torch.tensor(50.0)})
    assert draws["m"][0] == 50
    assert ((draws["m"] - 50).abs() < 3).sum() == COUNT // 4


def test_the_generator_alone_decides_the_start():
    target = model_target(ZOO["hidden_markov"].model)
    starts = []
    for seed in (1, 1, 2):
        torch.rand(3)
        starts.append(target.draw_start(8, torch.Generator().manual_seed(seed)))
    assert torch.equal(starts[0], starts[1])
    assert not torch.equal(starts[0], starts[2])


@pytest.mark.parametrize("name", ["simplex", "correlation", "hidden_markov", "mixture_prior"])
def test_the_model_is_not_run_for_each_start(name, generator):
    runs = []
    target = model_target(lambda: runs.append(ZOO[name].model()))
    runs.clear()
    assert len(target.draw_start(100, generator).unique(dim=0)) == 100
    assert not runs
