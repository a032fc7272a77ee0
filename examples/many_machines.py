"""Share the particles of a mixture of regressions over several processes.

    torchrun --standalone --nproc-per-node 2 examples/many_machines.py

Every rank runs this whole script, with all the data, and gets all the draws.
"""

import argparse
import datetime
import time

import pyro
import pyro.distributions as dist
import torch
import torch.distributed as distributed
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin


def model(x, y):
    slope = pyro.sample("slope", dist.Normal(torch.zeros(2), 3.0).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    lines = dist.Normal(x.unsqueeze(1) * slope, noise)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), lines), obs=y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--particles", type=int, default=256, help="32 a rank, or more")
    parser.add_argument("--checkpoint", help="a file to save to, and to resume from")
    args = parser.parse_args()
    # The timeout bounds the wait for a rank that falls silent without closing its connections.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(minutes=5))
    first = distributed.get_rank() == 0

    pyro.set_rng_seed(0)
    x = torch.randn(args.rows)
    y = x * torch.tensor([-1.0, 2.0])[torch.randint(2, x.shape)] + 0.5 * torch.randn_like(x)
    group = distributed.group.WORLD
    kernel = BirthDeathLangevin(
        model, num_particles=args.particles, process_group=group, checkpoint=args.checkpoint
    )
    start = time.perf_counter()
    MCMC(kernel, num_samples=10_000, warmup_steps=500, disable_progbar=not first).run(x, y)
    if first:
        print(kernel.report())
        print(f"\n{distributed.get_world_size()} ranks: {time.perf_counter() - start:.1f} s")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
