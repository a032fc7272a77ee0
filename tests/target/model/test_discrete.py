"""sample_discrete draws the summed-out sites from their law given the continuous ones."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.target.zoo import GAPS, PATHS, ZOO, Y, path_log_densities
from torch_bdl.target import sample_discrete

DRAWS = 4000


def assert_shares(found, expected):
    error = (expected * (1 - expected) / DRAWS).sqrt()
    assert ((found - expected).abs() <= 4.5 * error + 2 / DRAWS).all()


def test_each_draw_gets_labels_given_its_own_values():
    runs = []
    m = torch.tensor([2.0, -1.0])
    z = sample_discrete(lambda: runs.append(ZOO["summed_mixture"].model()), {"m": m.repeat(DRAWS)})[
        "z"
    ]
    assert z.shape == (2 * DRAWS, 5)
    odds = 1.5 * (Y**2 / 2 - (Y - m[:, None]) ** 2 / 2).exp()
    assert_shares(z.reshape(DRAWS, 2, 5).mean(0), odds / (1 + odds))
    assert len(runs) < 10


def test_a_hidden_chain_is_drawn_jointly():
    states = sample_discrete(ZOO["hidden_markov"].model, {"m": torch.full((DRAWS,), 1.5)})
    paths = torch.stack([states[f"z{t}"] for t in range(5)], 1)
    found = (paths[:, None] == PATHS).all(-1).float().mean(0)
    assert_shares(found, path_log_densities(torch.tensor([1.5]))[0].softmax(0))


def test_masked_data_leave_the_prior_and_bounds_exclude_states():
    def model(y, *, floors):
        shape = pyro.sample("shape", dist.Gamma(2.0, 1.0))
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Categorical(torch.tensor([0.3, 0.7])))
            with pyro.poutine.mask(mask=~y.isnan()):
                pyro.sample("y", dist.Pareto(floors[z], shape), obs=y)

    samples = {"shape": torch.ones(DRAWS), "unused": torch.ones(3)}
    z = sample_discrete(model, samples, GAPS, floors=torch.tensor([0.1, 1.0]))["z"]
    assert_shares(z.float().mean(0), torch.tensor([0, 0.7, 0.7 / 0.73, 0.7, 0]))


def test_a_one_hot_site_is_drawn():
    def model():
        m = pyro.sample("m", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 5):
            z = pyro.sample("z", dist.OneHotCategorical(torch.tensor([0.4, 0.6])))
            pyro.sample("y", dist.Normal(m * z[..., 1], 1.0), obs=Y)

    z = sample_discrete(model, {"m": torch.ones(DRAWS)})["z"]
    assert z.shape == (DRAWS, 5, 2)
    assert_shares(z[..., 0].mean(0), 1 / (1 + 1.5 * (Y - 0.5).exp()))


def test_a_model_with_no_discrete_site_gives_nothing():
    assert sample_discrete(ZOO["positive"].model, {"rate": torch.ones(3)}) == {}


def test_a_missing_site_is_named():
    with pytest.raises(ValueError, match="samples lacks the site 'm'"):
        sample_discrete(ZOO["summed_mixture"].model, {})
