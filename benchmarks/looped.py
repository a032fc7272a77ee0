"""Gradients for each effective draw of a model that cannot be batched, beside Pyro's NUTS.

Both run the model once for a gradient, so the counts stand for the times. To be quick, ours are
counted on the traced program, while the sampler plans as if it had to loop.
"""

import warnings
from unittest.mock import PropertyMock, patch

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

from torch_bdl import BirthDeathLangevin
from torch_bdl.target.evaluate.gradient import LOOPED_COST, BatchedGradient

TIMES = torch.linspace(0, 4, 12)
DATA = 2 * (-0.7 * TIMES).exp() + 0.1 * (9 * TIMES).sin()
calls = 0


def decay():
    global calls
    calls += 1
    rate, start, noise = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in "abc")
    pyro.sample("y", dist.Normal(start * (-rate * TIMES).exp(), noise).to_event(1), obs=DATA)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    nuts = MCMC(NUTS(decay), 1000, 500, disable_progbar=True)
    nuts.run()
    ess = min(float(effective_sample_size(v[None])) for v in nuts.get_samples().values())
    print(f"NUTS, 1,000 draws: {calls:,} gradients, ESS {ess:.0f}, {calls / ess:.0f} for each")
    for draws in (500, 1000, 10_000):
        with patch.object(BatchedGradient, "costs", PropertyMock(return_value=(LOOPED_COST, 0))):
            MCMC(kernel := BirthDeathLangevin(decay), draws, 500, disable_progbar=True).run()
        count, ess = kernel.report().gradients, float(min(kernel.report().ess.values()))
        print(
            f"ours, {draws:,} draws: {count:,} gradients, ESS {ess:.0f}, {count / ess:.0f} for each"
        )
