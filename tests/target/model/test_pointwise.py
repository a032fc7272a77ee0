"""The log likelihood for leave-one-out, when discrete sites are summed out."""

import itertools
import math

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.running import finish
from torch_bdl import BirthDeathLangevin, to_arviz
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.pointwise import log_likelihoods, observed_sites

Y = torch.tensor([[0.3, -1.2, 2.0], [1.1, 0.4, -0.6]])
COUNTS = torch.tensor([0.0, 3.0, 0.0, 1.0])
MOVES = torch.tensor([[0.8, 0.2], [0.3, 0.7]])
DRAWS = {"a": torch.tensor([0.5, -1.3, 2.0])}


def slope():
    return pyro.sample("a", dist.Normal(0.0, 1.0))


def coin(name="z"):
    return pyro.sample(name, dist.Bernoulli(0.3))


def zero_inflated(counts=COUNTS):
    rate = slope().exp()
    with pyro.plate("rows", len(counts)):
        pyro.sample("y", dist.Poisson(rate * (1 - coin())), obs=counts)


def zero_inflated_by_hand(counts=COUNTS):
    law = dist.ZeroInflatedPoisson(slope().exp(), gate=torch.tensor(0.3))
    with pyro.plate("rows", len(counts)):
        pyro.sample("y", law, obs=counts)


def switch_that_one_row_decides():
    rate = slope().exp() * coin()
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Poisson(rate), obs=COUNTS[:3])


def switch_over_two_plates():
    mean = slope() * coin()
    with pyro.plate("columns", 3), pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)


def nested_plates():
    a, switch = slope(), coin("switch")
    with pyro.plate("groups", 2):
        group = coin("group")
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(a * group + switch - coin(), 1.0), obs=Y[:, :2])


def plate_of_one():
    mean = slope() * coin()
    with pyro.plate("columns", 3), pyro.plate("rows", 1):
        pyro.sample("y", dist.Normal(mean + coin("own"), 1.0), obs=Y[:1])


def hidden_markov():
    a, state = slope(), 0
    with pyro.plate("sequences", 2):
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"z{t}", dist.Categorical(MOVES[state]))
            pyro.sample(f"y{t}", dist.Normal(a * state, 1.0), obs=Y[:, t])


def sequential_plate():
    a, switch = slope(), coin()
    for i in pyro.plate("rows", 3):
        pyro.sample(f"y{i}", dist.Normal(a * coin(f"z{i}") + switch, 1.0), obs=Y[0, i])


def several_sites():
    a = slope()
    pyro.sample("plain", dist.Normal(a, 1.0), obs=Y[0, 0])
    with pyro.plate("rows", 3):
        z = coin()
        pyro.deterministic("mean", a * z)
        pyro.factor("tilt", a * z / 2)
        pyro.sample("first", dist.Normal(a * z, 1.0), obs=Y[0])
        pyro.sample(
            "pair", dist.Normal(z.unsqueeze(-1).expand(*z.shape, 2), 1).to_event(1), obs=Y.T
        )


def masked_and_scaled():
    a, switch, seen = slope(), coin("switch"), torch.tensor([True, False, True])
    with pyro.plate("rows", 3):
        mean = a * coin() + switch
        with poutine.mask(mask=seen), poutine.scale(scale=torch.tensor([2.0, 1.0, 0.5])):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[0].where(seen, 0))


def prior_that_depends_on_the_class():
    z = pyro.sample("z", dist.OneHotCategorical(MOVES[0]))[..., 1]
    a = pyro.sample("a", dist.Normal(2 * z, 1.0))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(a + z, 1.0), obs=Y[0])


def by_brute_force(model, draw):
    """Run the model once for each joint value of its discrete sites."""
    model = poutine.condition(model, draw)
    nodes = poutine.trace(model).get_trace().nodes
    options = {}
    for name, site in nodes.items():
        if getattr(site.get("fn"), "has_enumerate_support", False) and not site["is_observed"]:
            fn = site["fn"]
            values = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
            choices = itertools.product(values, repeat=fn.batch_shape.numel())
            options[name] = [torch.stack(each).reshape(fn.shape()) for each in choices]
    table = []
    for values in itertools.product(*options.values()):
        trace = poutine.trace(poutine.condition(model, dict(zip(options, values, strict=True))))
        trace = poutine.util.prune_subsample_sites(trace.get_trace())
        trace.compute_log_prob()
        terms = {name: s["log_prob"] for name, s in trace.nodes.items() if "log_prob" in s}
        table.append(torch.cat([term.flatten() for term in terms.values()]).double())
    table = torch.stack(table)
    without = table.unsqueeze(1).where(~torch.eye(table.shape[1], dtype=torch.bool), 0).sum(2)
    results = table.sum(1).logsumexp(0) - without.logsumexp(0)
    parts = results.float().split([term.numel() for term in terms.values()])
    return {name: part.view(terms[name].shape) for name, part in zip(terms, parts, strict=True)}


@pytest.mark.parametrize(
    "model",
    [
        zero_inflated,
        switch_that_one_row_decides,
        switch_over_two_plates,
        nested_plates,
        plate_of_one,
        hidden_markov,
        sequential_plate,
        several_sites,
        masked_and_scaled,
        prior_that_depends_on_the_class,
    ],
)
def test_each_observation_gets_its_density_given_the_others(model, monkeypatch):
    monkeypatch.setattr(Rowwise, "loop", lambda *_: pytest.fail("It looped over the draws."))
    found = log_likelihoods(model, DRAWS)
    assert list(found) == list(observed_sites(model, {"a": DRAWS["a"][0]}))
    expected = by_brute_force(model, {"a": DRAWS["a"][1]})
    for name, values in found.items():
        torch.testing.assert_close(values[1], expected[name])


def test_rows_with_their_own_values_match_the_model_summed_out_by_hand():
    found = log_likelihoods(zero_inflated, DRAWS)
    torch.testing.assert_close(found, log_likelihoods(zero_inflated_by_hand, DRAWS))


def test_masked_rows_may_hold_nan():
    def model(y):
        mean = slope() * coin()
        with pyro.plate("rows", len(y)), poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    found = log_likelihoods(lambda: model(torch.tensor([1.0, math.nan, 2.0])), DRAWS)["y"]
    expected = log_likelihoods(lambda: model(torch.tensor([1.0, 2.0])), DRAWS)["y"]
    torch.testing.assert_close(found[:, ::2], expected)
    assert not found[:, 1].any()


def test_a_value_that_many_rows_share_costs_no_precision():
    y = torch.linspace(1, 5, 20_000)

    def model():
        mean = slope() + 3 * coin()
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    found = log_likelihoods(model, {"a": torch.zeros(2)})["y"]
    torch.testing.assert_close(found[0], dist.Normal(3.0, 1.0).log_prob(y))


def test_a_site_that_is_observed_for_only_some_discrete_values_is_refused():
    def model():
        a = slope()
        with pyro.plate("rows", 3):
            z = coin()
            pyro.sample("near", dist.Normal(a, 1.0).mask(z == 0), obs=Y[0])
            pyro.sample("far", dist.Cauchy(a, 1.0).mask(z == 1), obs=Y[0])

    with pytest.raises(ValueError, match=r"'near' has no log likelihood.*mask depends"):
        log_likelihoods(model, DRAWS)


@pytest.mark.filterwarnings("ignore")
def test_loo_of_an_enumerated_model_is_that_of_refitting_without_each_row():
    counts = COUNTS.repeat(10)
    data = to_arviz(finish(BirthDeathLangevin(zero_inflated), args=[counts]), log_likelihood=True)
    grid = torch.linspace(-4, 4, 801).double().unsqueeze(1)
    terms = dist.ZeroInflatedPoisson(grid.exp(), gate=grid.new_tensor(0.3)).log_prob(counts)
    joint = terms.sum(1, keepdim=True) - grid**2 / 2
    exact = (joint.logsumexp(0) - (joint - terms).logsumexp(0)).sum()
    loo = arviz.loo(data)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Its Monte Carlo error is about √(parameters / ESS) = 0.03.
    assert elpd == pytest.approx(float(exact), abs=0.2)
