"""Algorithm 1's bias against dimension, beside the default kernel's.

Two Gaussian modes have equal weight and widths 0.5 and 1. The particles start as exact draws, so
any drift of the narrow mode's weight from 1/2 is the sampler's own doing.
"""

import warnings
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from common import COLOURS, panels, parse_options, progress_bar, run_classic, save
from pyro.infer import MCMC
from tqdm import tqdm

from torch_bdl import BirthDeathLangevin, SamplingWarning


def two_modes(dim):
    means = torch.zeros(2, dim)
    means[:, 0] = torch.tensor([-8.0, 8.0])
    modes = dist.Normal(means, torch.tensor([[0.5], [1.0]])).to_event(1)
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), modes)


def model(target):
    pyro.sample("x", target)


def narrow_weight(x):
    return float((x[:, 0] < 0).float().mean())


def classic_weight(target, bandwidth, options, bar):
    """Return the narrow mode's weight over the run's last fifth, and whether the kernel warned."""
    start = {"x": target.sample((options.particles,))}
    keep = range(options.iterations, 4 * options.iterations // 5, -10)
    settings = {"step_size": options.step_size, "bandwidth": bandwidth}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        run = run_classic(partial(model, target), start, keep, bar, **settings)
    warned = any("bandwidth" in str(warning.message) for warning in caught)
    return narrow_weight(torch.cat([run[iteration]["x"] for iteration in keep])), warned


def default_weight(target, options):
    start = {"x": target.sample((options.particles,))}
    kernel = BirthDeathLangevin(partial(model, target), initial_particles=start)
    draws = 10 * options.particles
    mcmc = MCMC(kernel, draws, warmup_steps=options.default_warmup, disable_progbar=True)
    mcmc.run()
    return narrow_weight(mcmc.get_samples()["x"])


def main():
    options = parse_options(
        __doc__,
        dims=([1, 2, 3, 5, 10, 20, 50], [10]),
        bandwidths=([0.1, 0.3, 1.0, 3.0], [0.3]),
        particles=(500, 100),
        step_size=(0.02, 0.02),
        iterations=(500, 100),
        default_warmup=(300, 30),
    )
    targets = [two_modes(dim) for dim in options.dims]
    figure, axis = panels(1, 1, width=6.5, height=3.6)
    print("The narrow mode's weight, truly 0.5; * where the kernel warned.")
    print(f"{'dimension':>20}" + "".join(f"{dim:6} " for dim in options.dims))
    with progress_bar(len(options.bandwidths) * len(targets) * options.iterations) as bar:
        for bandwidth in options.bandwidths:
            results = [classic_weight(target, bandwidth, options, bar) for target in targets]
            label = f"classic, h = {bandwidth:g}"
            axis.plot(options.dims, [weight for weight, _ in results], "o-", label=label)
            cells = (f"{weight:6.2f}{'*' if warned else ' '}" for weight, warned in results)
            bar.write(f"{label:>20}" + "".join(cells))
    weights = [default_weight(target, options) for target in tqdm(targets, unit=" runs")]
    print(f"{'default':>20}" + "".join(f"{weight:6.2f} " for weight in weights))

    axis.plot(options.dims, weights, "s-", color=COLOURS["default"], label="default")
    axis.axhline(0.5, color="black", linestyle=":", label="truth")
    axis.set(xscale="log", xlabel="dimension", ylabel="weight of the narrow mode")
    axis.set_xticks(options.dims, map(str, options.dims))
    axis.legend()
    save(figure, options.output / "bias_against_dimension.png")


if __name__ == "__main__":
    main()
