"""The paper's Example 3: the posterior of a three-part Gaussian mixture, with six equal modes.

Tamed ULA and Algorithm 1 run with reflection from the paper's start, and the default kernel runs
on the same data with no settings. The paper's step is very short: try --step-size 1.5e-4 as well.
"""

import itertools
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from common import (
    COLOURS,
    SAMPLERS,
    panels,
    parse_options,
    progress_bar,
    run_classic,
    save,
    scatter_with_marginals,
)
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin

TRUE_WEIGHTS, TRUE_MEANS = torch.tensor([0.2, 0.6, 0.2]), torch.tensor([-5.0, 1.0, 6.0])
MODES = TRUE_MEANS[torch.tensor(list(itertools.permutations(range(3))))]
# Each figure's site, of which it shows the first two entries: the symbol and the range.
VIEWS = {"mu": ("μ", (-8, 9)), "w": ("w", (0, 1))}


def mixture_model(y):
    span = y.max() - y.min()
    w = pyro.sample("w", dist.Dirichlet(torch.ones(3)))
    beta = pyro.sample("beta", dist.Gamma(0.02, 1 / span**2))
    with pyro.plate("components", 3):
        mu = pyro.sample("mu", dist.Normal(y.mean(), span / 2))
        precision = pyro.sample("precision", dist.Gamma(2.0, beta))
    # The appendix's likelihood, with the data on the last axis, where sums are quickest.
    log_heights = w.log() + precision.log() / 2
    terms = log_heights[:, None] - precision[:, None] / 2 * (y - mu[:, None]) ** 2
    pyro.factor("y", terms.logsumexp(0).sum())


def papers_start(size):
    return {
        "w": dist.Dirichlet(torch.ones(3)).sample((size,)),
        "mu": dist.Uniform(3.0, 7.0).sample((size, 3)),
        "precision": dist.Uniform(0.5, 2.5).sample((size, 3)),
        "beta": dist.Uniform(0.5, 1.5).sample((size,)),
    }


def describe(particles):
    """Say what share of the particles has all three means within 1 of each true mode's."""
    shares = ((particles["mu"][:, None] - MODES).abs() < 1).all(2).float().mean(0)
    return f"{shares.sum():.1%} in a true mode; by mode " + " ".join(f"{s:.3f}" for s in shares)


def draw(site, y, runs, default_draws):
    symbol, span = VIEWS[site]
    figure, axes = panels(2, 1 + len(runs["ULA"]), width=2.4)

    def show(axis, particles, colour, title):
        scatter_with_marginals(axis, particles[site][:, :2], (span, span), colour, title)
        axis.set(xlabel=f"{symbol}₁", ylabel=f"{symbol}₂")

    axes[0, 0].hist(y.numpy(), bins=40, color="grey")
    axes[0, 0].set_title("data", fontsize=10)
    show(axes[1, 0], runs["ULA"][0], "grey", "start")
    for row, (sampler, run) in zip(axes, runs.items(), strict=True):
        for axis, iteration in zip(row[1:], list(run)[1:], strict=False):
            show(axis, run[iteration], COLOURS[sampler], f"{sampler}, iteration {iteration:,}")
    show(axes[1, -1], default_draws, COLOURS["default"], "default kernel")
    axes[0, -1].axis("off")
    return figure


def main():
    options = parse_options(
        __doc__,
        particles=(2000, 60),
        step_size=(1.5e-6, 1.5e-6),
        bandwidth=(1.1, 1.1),
        iterations=(20_000, 20),
        default_warmup=(500, 20),
    )
    y = TRUE_MEANS[dist.Categorical(TRUE_WEIGHTS).sample((200,))] + torch.randn(200)
    model, start = partial(mixture_model, y), papers_start(options.particles)

    shown = [max(1, options.iterations // part) for part in (10, 2, 1)]
    settings = {"step_size": options.step_size, "bandwidth": options.bandwidth}
    settings |= {"dynamics": "tamed_ula", "boundaries": "reflect"}
    with progress_bar(2 * options.iterations) as bar:
        runs = {}
        for sampler in ("ULA", "BDLS"):
            runs[sampler] = run_classic(model, start, shown, bar, **settings, **SAMPLERS[sampler])
            for iteration in shown:
                bar.write(f"{sampler}, iteration {iteration}: {describe(runs[sampler][iteration])}")

    kernel = BirthDeathLangevin(model)
    mcmc = MCMC(kernel, num_samples=options.particles, warmup_steps=options.default_warmup)
    mcmc.run()
    draws = mcmc.get_samples()
    print(f"default kernel, {kernel.report().gradients} gradients: {describe(draws)}")
    for site in VIEWS:
        name = f"example3_{site}_step_{options.step_size:g}.png"
        save(draw(site, y, runs, draws), options.output / name)


if __name__ == "__main__":
    main()
