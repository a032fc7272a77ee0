"""Priors with much of their mass within rounding of an edge."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import StickBreakingTransform

from tests.running import SIGMAS, model_target, sample, share_tolerance
from torch_bdl.target import edges

PRIORS = {
    "beta": lambda: dist.Beta(0.1, 0.05),
    "betas": lambda: dist.Beta(0.1, 0.05).expand([2, 1]).to_event(2),
    "gamma": lambda: dist.Gamma(0.02, 1.0),
    "dirichlet": lambda: dist.Dirichlet(torch.full((3,), 0.05)),
    "dirichlets": lambda: dist.Dirichlet(torch.full((2, 3), 0.05)).to_event(1),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_tails_keep_their_slope_where_the_value_is_rounded(name):
    target = model_target(lambda: pyro.sample("x", PRIORS[name]()))
    x = torch.zeros(4, target.dim)
    x[:, -1] = torch.tensor(
        [-150.0, -20.0, -60.0, -20.0] if name == "gamma" else [-150, -20, 60, 20]
    )
    potentials = target(x)[0]
    low = {"b": 0.1, "g": 0.02, "d": 0.05}[name[0]]
    high = 0.02 if name == "gamma" else 0.05
    assert potentials[0] - potentials[1] == pytest.approx(130 * low, rel=1e-3)
    assert potentials[2] - potentials[3] == pytest.approx(40 * high, rel=1e-3)


@given(st.lists(st.floats(-25, 25), min_size=1, max_size=3))
def test_tiny_shares_are_accurate(free):
    found = edges.to_simplex(torch.tensor(free))
    exact = StickBreakingTransform()(torch.tensor(free).double())
    torch.testing.assert_close(found.double(), exact, rtol=1e-3, atol=1e-37)


@pytest.mark.parametrize("name", PRIORS)
def test_the_probe_of_a_stored_run_still_matches(name, monkeypatch):
    now = model_target(lambda: pyro.sample("x", PRIORS[name]())).probe()
    monkeypatch.setattr("torch_bdl.target.model.survey.may_pile_up", lambda fn: False)
    before = model_target(lambda: pyro.sample("x", PRIORS[name]())).probe()
    torch.testing.assert_close(now, before, rtol=1e-6, atol=0)


def test_a_run_that_was_stored_with_rounded_tails_resumes(monkeypatch, tmp_path):
    def model():
        pyro.sample("x", PRIORS["beta"]())

    with monkeypatch.context() as patch:
        patch.setattr("torch_bdl.target.model.survey.may_pile_up", lambda fn: False)
        first = sample(model, 256, 60, checkpoint=tmp_path / "run.pt")[1]["x"]
    assert torch.equal(sample(model, 512, 60, checkpoint=tmp_path / "run.pt")[1]["x"][:256], first)


def test_a_beta_has_its_whole_upper_tail():
    _, draws = sample(lambda: pyro.sample("x", dist.Beta(0.05, 0.05)), 5120)
    assert abs((draws["x"] > 0.5).double().mean() - 0.5) < share_tolerance(0.5, 5120)


def test_shares_of_categories_that_were_never_seen():
    counts, prior = torch.tensor([4.0, 0, 1, 0, 0, 0]), torch.full((6,), 0.1)

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(prior))
        pyro.sample("counts", dist.Multinomial(5, shares), obs=counts)

    kernel, draws = sample(model, 5120)
    after = prior + counts
    errors = draws["shares"].log().mean(0) - (after.digamma() - after.sum().digamma())
    sds = (after.polygamma(1) - after.sum().polygamma(1)).sqrt()
    assert (errors / sds).abs().max() < SIGMAS * (3 / 5120) ** 0.5
    assert not any("float64" in note for note in kernel.report().notes)
