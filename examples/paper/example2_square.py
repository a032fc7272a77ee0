"""The paper's Example 2: four thin Gaussians that form a square, from a start on its top edge."""

import math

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

MEANS = torch.tensor([[0.0, 8.0], [0.0, 2.0], [-3.0, 5.0], [3.0, 5.0]])
VARIANCES = torch.tensor([[1.2, 0.01], [1.2, 0.01], [0.01, 2.0], [0.01, 2.0]])
EDGES = dist.Normal(MEANS, VARIANCES.sqrt())
TARGET = dist.MixtureSameFamily(dist.Categorical(torch.ones(4)), EDGES.to_event(1))
LIMITS = ((-5, 5), (0, 10))

SQUARE_WEIGHTS = torch.tensor([1 / 3, 1 / 5])
BOX = torch.tensor([[-5.0, 1.2], [5.0, 2.8]])  # the corners of the region where χ is 1
# Each observable of points (N, 2), and its exact mean.
OBSERVABLES = {
    "x": (lambda points: points[:, 0], MEANS[:, 0].mean()),
    "y": (lambda points: points[:, 1], MEANS[:, 1].mean()),
    "χ(x, y)": (
        lambda points: ((points >= BOX[0]) & (points <= BOX[1])).all(1).float(),
        (EDGES.cdf(BOX[1]) - EDGES.cdf(BOX[0])).prod(1).mean(),
    ),
    "x²/3 + y²/5": (
        lambda points: points**2 @ SQUARE_WEIGHTS,
        ((MEANS**2 + VARIANCES) @ SQUARE_WEIGHTS).mean(),
    ),
}


def model():
    pyro.sample("x", TARGET)


def weights(points):
    """Return the share of points on the top, bottom, left and right edges."""
    return EDGES.log_prob(points[:, None]).sum(2).softmax(1).mean(0)


def draw_particles(runs, shown):
    figure, axes = panels(2, 1 + len(shown), width=2.5, sharex=True, sharey=True)
    scatter_with_marginals(axes[0, 0], TARGET.sample((5000,)), LIMITS, "black", "target")
    scatter_with_marginals(axes[1, 0], runs["ULA"][0]["x"], LIMITS, "grey", "start")
    for row, (sampler, run) in zip(axes, runs.items(), strict=True):
        for axis, iteration in zip(row[1:], shown, strict=True):
            title = f"{sampler}, iteration {iteration:,}"
            scatter_with_marginals(axis, run[iteration]["x"], LIMITS, COLOURS[sampler], title)
    return figure


def draw_errors(runs):
    figure, axes = panels(1, 4)
    for axis, (name, (observable, exact)) in zip(axes, OBSERVABLES.items(), strict=True):
        for sampler, run in runs.items():
            errors = [abs(observable(state["x"]).mean() - exact) for state in run.values()]
            axis.semilogy(list(run), errors, color=COLOURS[sampler], linewidth=0.8, label=sampler)
        axis.set(title=f"error in E[{name}]", xlabel="iteration")
        axis.ticklabel_format(axis="x", scilimits=(0, 3))
    axes[0].legend()
    return figure


def main():
    # The paper gives all but the bandwidth.
    options = parse_options(
        __doc__,
        particles=(1000, 100),
        step_size=(1e-3, 1e-3),
        bandwidth=(0.1, 0.1),
        iterations=(200_000, 100),
    )
    last = options.iterations
    shown = [iteration for iteration in (1000, 4000, 10_000) if iteration < last] + [last]
    keep = [*shown, *range(400, last, 400)]
    start = {"x": MEANS[0] + math.sqrt(0.3) * torch.randn(options.particles, 2)}
    settings = {"step_size": options.step_size, "bandwidth": options.bandwidth}
    with progress_bar(2 * last) as bar:
        runs = {
            sampler: run_classic(model, start, keep, bar, **settings, **SAMPLERS[sampler])
            for sampler in ("ULA", "BDLS")
        }

    print("Weights of the top, bottom, left and right edges, each truly 0.25:")
    for sampler, run in runs.items():
        for iteration in shown:
            shares = " ".join(f"{weight:.2f}" for weight in weights(run[iteration]["x"]))
            print(f"  {sampler}, iteration {iteration}: {shares}")
        close = [at for at, state in run.items() if (weights(state["x"]) - 0.25).abs().max() < 0.05]
        print(f"  {sampler} first has all within 0.05 at iteration: {min(close, default='none')}")
    save(draw_particles(runs, shown), options.output / "example2_particles.png")
    save(draw_errors(runs), options.output / "example2_errors.png")


if __name__ == "__main__":
    main()
