"""Mixtures whose copies differ in weight, against the closed form for far clusters."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import SIGMAS, finish, sample, share_tolerance
from torch_bdl import BirthDeathLangevin, plots

SIZES, PLACES = torch.tensor([14, 9, 6, 4]), torch.tensor([-18.0, -6.0, 6.0, 18.0])
Y = PLACES.repeat_interleave(SIZES)
CENTRES, PRIOR_SD, CONCENTRATION = torch.tensor([-6.0, -2.0, 2.0, 6.0]), 15.0, 2.0
ORDERS = torch.tensor(list(itertools.permutations(range(4))))  # the cluster of each label


def observe(weights, centres):
    means = pyro.sample("means", dist.Normal(centres, PRIOR_SD).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 1.0))
    pyro.sample("y", law.expand(Y.shape).to_event(1), obs=Y)


def unequal_priors():
    observe(pyro.sample("weights", dist.Dirichlet(torch.ones(4))), CENTRES)


def stick_breaking():
    fractions = pyro.sample("fractions", dist.Beta(torch.ones(3), CONCENTRATION).to_event(1))
    left = torch.cat([torch.ones(1), (1 - fractions).cumprod(0)])
    observe(left * torch.cat([fractions, torch.ones(1)]), torch.zeros(4))


def log_masses(model):
    sizes, centres = SIZES[ORDERS].double(), CENTRES * (model is unequal_priors)
    marginal = dist.Normal(centres.double(), (PRIOR_SD**2 + 1 / sizes).sqrt())
    logs = (
        marginal.log_prob(PLACES[ORDERS]) - (sizes.log() + (sizes - 1) * math.log(2 * math.pi)) / 2
    )
    if model is unequal_priors:
        return (logs + (1 + sizes).lgamma()).sum(1) + math.lgamma(4) - math.lgamma(4 + len(Y))
    own, later = 1 + sizes[:, :3], CONCENTRATION + len(Y) - sizes.cumsum(1)[:, :3]
    breaks = own.lgamma() + later.lgamma() - (own + later).lgamma() + math.log(CONCENTRATION)
    return logs.sum(1) + breaks.sum(1)


def orders_of(means):
    clusters = (means.unsqueeze(2) - PLACES).abs().argmin(2)
    return (clusters.unsqueeze(1) == ORDERS).all(2).double().argmax(1)


@pytest.mark.parametrize("model", [unequal_priors, stick_breaking], ids=lambda m: m.__name__)
def test_each_copy_gets_its_weight_and_the_copies_are_one_solution(model):
    kernel, samples = sample(model, 5120)
    report, logs, orders = kernel.report(), log_masses(model), orders_of(samples["means"])
    shares = torch.bincount(orders, minlength=24) / 5120
    for share, weight in zip(shares.tolist(), logs.softmax(0).tolist(), strict=True):
        assert abs(share - weight) < share_tolerance(max(weight, 0.002), 5120)
    assert abs(report.log_evidence - logs.logsumexp(0)) < SIGMAS * report.log_evidence_error
    assert (report.solutions[0].copies, report.warnings) == (24, [])
    assert report.solutions[0].weight > 0.99

    modes = kernel.assign_modes(samples)
    heaviest = orders_of(report.modes[0].mean["means"].unsqueeze(0))
    assert ((modes == 0) == (orders == heaviest)).double().mean() > 0.99
    assert report.modes[0].weight == pytest.approx(float(shares[heaviest]), abs=0.005)
    relabelled = kernel.relabel(samples)["means"]
    assert (relabelled - report.solutions[0].mean["means"]).abs().quantile(0.99) < 2
    assert "means[k]" in [panel.get_xlabel() for panel in plots.components(kernel, samples)]


def test_a_run_resumes_exactly(tmp_path):
    whole = sample(stick_breaking, 600, seed=0)[1]
    sample(stick_breaking, 300, seed=0, checkpoint=tmp_path / "run.pt")
    rest = finish(BirthDeathLangevin(stick_breaking, checkpoint=tmp_path / "run.pt"), 600)
    assert torch.equal(rest.get_samples()["means"], whole["means"])


def test_a_large_potential_does_not_hide_unequal_priors():
    def model():
        means = pyro.sample("means", dist.Normal(torch.tensor([-0.5, 0.5]), 5.0).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(means, 1.0))
        pyro.sample("y", law.expand([80]).to_event(1), obs=torch.tensor([-3.0, 3.0]).repeat(40))
        pyro.factor("many_other_rows", torch.tensor(-2e5))

    kernel, samples = sample(model, 10_240)
    assert abs((samples["means"][:, 0] < 0).double().mean() - 0.56) < share_tolerance(0.56, 10_240)
    assert kernel.report().warnings == []
