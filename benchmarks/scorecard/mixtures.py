"""Mixtures whose labels can be exchanged exactly, or nearly."""

from itertools import permutations

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from benchmarks.scorecard.case import (
    Case,
    Moments,
    Probabilities,
    Samples,
    grid,
    log_normal,
    mean_and_sd,
    sites,
)

# Clusters of unit sd are this far apart, so that it is certain which rows belong together.
GAP = 10.0
# The concentration of the stick-breaking prior.
CONCENTRATION = 2.0


def _observe(weights: Tensor, means: Tensor, scales: Tensor | float, y: Tensor) -> None:
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", mixture, obs=y)


def _clusters(sizes: list[int], prior_means: Tensor, prior_sd: float, sticks: bool = False) -> Case:
    """The posterior has one Gaussian mode for each way to label the clusters. They are listed."""
    count = len(sizes)
    clusters = [GAP * (i - (count - 1) / 2) + torch.randn(n) for i, n in enumerate(sizes)]
    y = torch.cat(clusters)

    def model() -> None:
        weights = torch.ones(count) / count
        if sticks:
            prior = dist.Beta(1.0, CONCENTRATION).expand([count - 1]).to_event(1)
            fractions = pyro.sample("fractions", prior)
            left = pad((1 - fractions).cumprod(-1), (1, 0), value=1.0)
            weights = pad(fractions, (0, 1), value=1.0) * left
        means = pyro.sample("means", dist.Normal(prior_means, prior_sd).to_event(1))
        _observe(weights, means, 1.0, y)

    orders = torch.tensor([*permutations(range(count))])  # the cluster of each label
    rows = torch.tensor(sizes).double()[orders]
    centres = torch.stack([cluster.double().mean() for cluster in clusters])[orders]
    log_weights = log_normal(centres, prior_means, (prior_sd**2 + 1 / rows).sqrt()).sum(1)
    if sticks:
        a, b = 1 + rows[:, :-1], CONCENTRATION + len(y) - rows.cumsum(1)[:, :-1]
        log_weights += (a.lgamma() + b.lgamma() - (a + b).lgamma()).sum(1)
    variances = 1 / (rows + prior_sd**-2)
    means = variances * (rows * centres + prior_means / prior_sd**2)
    ascending = (values.gather(1, orders.argsort(1)) for values in (means, variances))

    def labelled(samples: Samples) -> Tensor:
        return one_hot(samples["means"].argsort(1).argsort(1), count).flatten(1)

    labels = log_weights.softmax(0) @ one_hot(orders, count).flatten(1).double()
    positions = Moments(lambda s: s["means"].sort(1).values, *mean_and_sd(log_weights, *ascending))
    return Case(model, [Probabilities(labelled, labels), positions])


def exchangeable() -> Case:
    """Five components with one prior."""
    return _clusters([20] * 5, torch.zeros(5), 20.0)


def unequal_priors() -> Case:
    """Six components, each with its own prior mean."""
    return _clusters([20] * 6, torch.linspace(-8, 8, 6), 20.0)


def stick_breaking() -> Case:
    """Four components, whose prior favours large clusters for the first labels."""
    return _clusters([15, 50, 10, 30], torch.zeros(4), 15.0, sticks=True)


def many_rows() -> Case:
    """Two orders whose log densities differ by 0.4, beside a total of 200,000."""
    return _clusters([50_000] * 2, torch.tensor([-0.5, 0.5]), 5.0)._replace(seconds=120.0)


def tied_data() -> Case:
    """A component can collapse on rounded values. The answer is the proper mode, by quadrature."""
    clusters = [(2 * (centre + torch.randn(40))).round() / 2 for centre in (-GAP / 2, GAP / 2)]
    y = torch.cat(clusters)

    def model() -> None:
        with pyro.plate("components", 2):
            means = pyro.sample("means", dist.Normal(0.0, 8.0))
            scales = pyro.sample("scales", dist.HalfNormal(3.0))
        _observe(torch.ones(2) / 2, means, scales, y)

    def answer(rank: int) -> Moments:
        centre = float(clusters[rank].mean())
        points = grid((centre - 2, centre + 2), (0.3, 3), points=150)
        mean, scale = points.split(1, 1)
        log_density = log_normal(clusters[rank], mean, scale).sum(1)
        log_density += log_normal(mean[:, 0], 0, 8) + log_normal(scale[:, 0], 0, 3)

        def component(samples: Samples) -> Tensor:
            label = samples["means"].argsort(1)[:, rank, None]
            return torch.cat([samples[name].gather(1, label) for name in ("means", "scales")], 1)

        return Moments(component, *mean_and_sd(log_density, points))

    return Case(model, [answer(0), answer(1)], may_warn=True)


def ordered_means() -> Case:
    """Two overlapping components, told apart by their order. Quadrature."""
    weights = torch.tensor([0.35, 0.65])
    y = torch.tensor([-1.0, 1.0])[torch.multinomial(weights, 80, True)] + torch.randn(80)

    def model() -> None:
        support = dist.constraints.ordered_vector
        means = pyro.sample("means", dist.ImproperUniform(support, (), (2,)))
        pyro.factor("prior", dist.Normal(0.0, 3.0).log_prob(means).sum())
        _observe(weights, means, 1.0, y)

    means = grid((-4, 4), (-4, 4), points=250)
    means = means[means[:, 0] < means[:, 1]]
    parts = log_normal(y[:, None], means[:, None], 1.0) + weights.log()
    log_density = parts.logsumexp(2).sum(1) + log_normal(means, 0, 3).sum(1)
    return Case(model, [Moments(sites("means"), *mean_and_sd(log_density, means))])


CASES = [exchangeable, unequal_priors, stick_breaking, many_rows, tied_data, ordered_means]
