"""Posteriors with separated modes or with ridges."""

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.scorecard.case import (
    Case,
    Probabilities,
    Samples,
    Simulated,
    grid,
    linear_posterior,
    log_normal,
    sites,
)


def separated() -> Case:
    """Six modes of unequal weight and width in eight dimensions. Closed form."""
    centres, widths = 4 * torch.randn(6, 8), 0.5 + 0.4 * torch.rand(6, 1)
    log_heights, prior_sd = torch.rand(6), 6.0

    def log_parts(x: Tensor) -> Tensor:
        return dist.Normal(centres, widths).log_prob(x.unsqueeze(-2)).sum(-1) + log_heights

    def model() -> None:
        x = pyro.sample("x", dist.Normal(0.0, prior_sd).expand([8]).to_event(1))
        pyro.factor("modes", log_parts(x).logsumexp(-1))

    overlaps = log_normal(centres, 0, (widths.double() ** 2 + prior_sd**2).sqrt()).sum(1)
    weights = (log_heights + overlaps).softmax(0)
    return Case(model, [Probabilities(lambda s: log_parts(s["x"]).softmax(-1), weights)])


def squares() -> Case:
    """Five numbers seen through their squares: 32 modes. Quadrature, one number at a time."""
    prior_mean, y = torch.randn(5), (2 + torch.rand(5)).square()

    def model() -> None:
        x = pyro.sample("x", dist.Normal(prior_mean, 2.5).to_event(1))
        pyro.sample("y", dist.Normal(x**2, 0.4).to_event(1), obs=y)

    x = grid((-5, 5), points=4000)
    weights = (log_normal(x, prior_mean, 2.5) + log_normal(y, x**2, 0.4)).softmax(0)
    return Case(model, [Probabilities(lambda s: s["x"] > 0, (weights * (x > 0)).sum(0))])


def period() -> Case:
    """A wave seen about once a day, so it has aliases. Quadrature over its frequency."""
    times = torch.randperm(40)[:18] + 0.04 * torch.randn(18)
    y = 1.5 * (2 * math.pi * ((0.15 + 0.2 * torch.rand(())) * times + torch.rand(()))).sin()
    y = y + 0.6 * torch.randn(18)

    def waves(frequency: Tensor) -> Tensor:
        phases = 2 * math.pi * frequency * times
        return torch.stack([phases.sin(), phases.cos()], -1)

    def model() -> None:
        frequency = pyro.sample("frequency", dist.Uniform(0.05, 2.0))
        sizes = pyro.sample("sizes", dist.Normal(0.0, 1.5).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(waves(frequency) @ sizes, 0.6).to_event(1), obs=y)

    frequencies, edges = grid((0.05, 2.0), points=20_000), torch.tensor([0.5, 1.0, 1.5])
    weights = linear_posterior(waves(frequencies), y, 0.6, torch.full((2,), 1.5))[0].softmax(0)
    below = weights @ (frequencies < edges).double()
    return Case(model, [Probabilities(lambda s: s["frequency"][:, None] < edges, below)])


def spike_and_slab() -> Case:
    """Each of ten slopes is tiny or large. Enumeration of the 1,024 choices."""
    scales, chances = torch.tensor([0.02, 1.5]), torch.tensor([0.75, 0.25])
    x = torch.randn(40, 10) + 0.7 * torch.randn(40, 1)
    y = x[:, :3] @ torch.tensor([1.2, -0.6, 0.4]) + torch.randn(40)

    def model() -> None:
        with pyro.plate("predictors", 10):
            prior = dist.MixtureSameFamily(dist.Categorical(chances), dist.Normal(0.0, scales))
            slopes = pyro.sample("slopes", prior)
        pyro.sample("y", dist.Normal(x @ slopes, 1.0).to_event(1), obs=y)

    def in_slab(samples: Samples) -> Tensor:
        parts = log_normal(samples["slopes"][..., None], 0, scales) + chances.log()
        return parts.softmax(-1)[..., 1]

    choices = torch.cartesian_prod(*[torch.arange(2)] * 10)
    log_weights = linear_posterior(x, y, 1.0, scales[choices])[0] + chances.log()[choices].sum(1)
    return Case(model, [Probabilities(in_slab, log_weights.softmax(0) @ choices.double())])


def factors() -> Case:
    """Two factors, which any rotation leaves as good. Simulation from the prior."""
    truth = {"loadings": torch.randn(2, 6), "scores": torch.randn(30, 2)}
    truth["noise"] = dist.LogNormal(-0.7, 0.3).sample()
    y = truth["scores"] @ truth["loadings"] + truth["noise"] * torch.randn(30, 6)

    def model() -> None:
        loadings = pyro.sample("loadings", dist.Normal(0.0, 1.0).expand([2, 6]).to_event(2))
        scores = pyro.sample("scores", dist.Normal(0.0, 1.0).expand([30, 2]).to_event(2))
        noise = pyro.sample("noise", dist.LogNormal(-0.7, 0.3))
        pyro.sample("y", dist.Normal(scores @ loadings, noise).to_event(2), obs=y)

    def invariants(samples: Samples) -> Tensor:
        misfit = (samples["scores"] @ samples["loadings"] - y).square().mean((1, 2))
        sizes = samples["loadings"].square().sum(1)
        return torch.column_stack([misfit, samples["noise"], sizes])

    # By symmetry, each loading is as often positive as negative.
    signs = Probabilities(lambda s: sites("loadings")(s) > 0, torch.full((12,), 0.5))
    return Case(model, [Simulated(invariants, truth), signs])


def hidden_markov() -> Case:
    """Two states. Far out a density underflows, and the gradient of its log is NaN. Quadrature."""
    transitions, state, states = torch.tensor([[0.9, 0.1], [0.25, 0.75]]), 0, []
    for _ in range(40):
        states.append(state := int(torch.multinomial(transitions[state], 1)))
    y = torch.tensor([-1.5, 1.5])[states] + torch.randn(40)

    def log_likelihood(means: Tensor) -> Tensor:
        emissions = (-(y[:, None] - means.unsqueeze(-2)).square() / 2).exp().log()
        forward = emissions[..., 0, :]
        for emission in emissions.unbind(-2)[1:]:
            forward = (forward.unsqueeze(-1) + transitions.log()).logsumexp(-2) + emission
        return forward.logsumexp(-1)

    def model() -> None:
        means = pyro.sample("means", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        pyro.factor("y", log_likelihood(means))

    means, edges = grid((-18, 18), (-18, 18), points=360), torch.arange(-2.0, 2.1, 0.5)
    means = means * (359 / 360)  # The middles of cells of width 0.1, so that none spans an edge.
    weights = (log_likelihood(means) + log_normal(means, 0, 5).sum(1)).softmax(0)

    def below(samples: Samples) -> Tensor:
        return (samples["means"][..., None] < edges).flatten(1)

    return Case(model, [Probabilities(below, weights @ below({"means": means}).double())])


CASES = [separated, squares, period, spike_and_slab, factors, hidden_markov]
