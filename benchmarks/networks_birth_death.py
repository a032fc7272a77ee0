"""Does birth-death help a network? One tanh layer of growing width, on a 1-D regression.

The kernel chooses its regime by the number of weights. This script overrides that choice, so it
reaches into the package. Times are CPU seconds of one thread.
"""

import argparse
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import pyro
import torch
from pyro.infer import MCMC
from torch import nn

from torch_bdl import BayesianNetwork, BirthDeathLangevin, SamplingWarning
from torch_bdl.network import target as network_target
from torch_bdl.sampler.warmup.tune.chains import Chains

# Hidden units, and what to try with them. "on" and "off" fit a mixture of Gaussians to the modes.
PLAN = [(1, "on"), (1, "off"), (2, "on"), (2, "off"), (4, "on")]
PLAN += [(width, variant) for width in (4, 32) for variant in ("chains", "chains, stuck replaced")]


def data(rows):
    x = 4 * torch.rand(rows, 1) - 2
    return x, torch.sin(2.5 * x[:, 0]) + 0.3 * x[:, 0] + 0.1 * torch.randn(rows)


def replace_stuck(ensemble, scales, length, then=Chains.begin):
    """After the descent, the quarter of the chains with the highest V copy the lowest quarter."""
    order = ensemble.potentials.argsort()
    order[-len(order) // 4 :] = order[: len(order) // 4].clone()
    return then(ensemble.take(order), scales[order], length)


def block_acceptance(model, x, y, samples, particles, site="2.weight"):
    """The chance that a birth in one site alone is accepted, the other sites staying as they are.

    The offspring come from a Gaussian kernel density of the other particles' values there.
    """
    target = model._target((x, y), {})
    now = {name: draws[-particles:] for name, draws in samples.items()}
    block, others = now[site].flatten(1), ~torch.eye(particles, dtype=torch.bool)
    width = 0.5 * block.std(0)

    def beta(values):
        kernels = -((values.unsqueeze(1) - block) / width).square().sum(2) / 2
        moved = target.unconstrain(now | {site: values.view_as(now[site])})
        return kernels.where(others, -torch.inf).logsumexp(1) + target(moved)[0]

    def trial():
        parents = others.float().multinomial(1).squeeze(1)
        offspring = block[parents] + width * torch.randn_like(block)
        return (beta(block) - beta(offspring)).clamp(max=0).exp().mean()

    return torch.stack([trial() for _ in range(100)]).mean()


def measure(width, variant, seed):
    pyro.set_rng_seed(seed)
    (x, y), (x_test, y_test) = data(80), data(2000)
    model = BayesianNetwork(nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1)))
    chains, sweeps = variant.startswith("chains"), []
    birth_death = None if variant == "off" else "metropolis"
    kernel = BirthDeathLangevin(model, birth_death=birth_death, hooks=[sweeps.append])
    started = time.process_time()
    with ExitStack() as stack:
        stack.enter_context(patch.object(network_target, "FEW_WEIGHTS", 0 if chains else 10**9))
        if variant.endswith("replaced"):
            stack.enter_context(patch.object(Chains, "begin", replace_stuck))
        mcmc = MCMC(kernel, *((160, 50) if chains else (2048, 500)), disable_progbar=True)
        mcmc.run(x, y)
    seconds, samples = time.process_time() - started, mcmc.get_samples()
    rates = [s.birth_death_acceptance for s in sweeps if s.birth_death_acceptance is not None]
    accepted = f"{torch.tensor(rates[-10:]).mean():.1%}" if rates and birth_death else "-"
    if variant == "chains":
        accepted = f"{block_acceptance(model, x, y, samples, particles=8):.2%} (last layer alone)"
    nll = -model.predict(samples, x_test).log_prob(y_test).mean()
    return f"{3 * width + 1} | {variant} | {accepted} | {nll:.3f} | {seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-chains", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", SamplingWarning)
    print("| weights | variant | offspring accepted | test NLL | CPU s |\n|---|---|---|---|---|")
    for width, variant in PLAN:
        if variant.startswith("chains") or not options.only_chains:
            print(f"| {measure(width, variant, options.seed)} |", flush=True)


if __name__ == "__main__":
    main()
