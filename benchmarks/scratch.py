"""Time a gradient in machine code, for a regression with many rows of data."""

import argparse
import resource
import statistics
import time

import pyro
import pyro.distributions as dist
import torch

from torch_bdl.target import BoundModel, ModelTarget, TargetOptions

CALLS = 60


def regression(x, y):
    weights = pyro.sample("weights", dist.Normal(torch.zeros(5), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ weights), obs=y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--particles", type=int, default=32)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    x = torch.randn(arguments.rows, 5)
    target = ModelTarget(
        BoundModel(regression, (x, x[:, 0].sigmoid().bernoulli())), TargetOptions()
    )
    points, times = torch.randn(arguments.particles, 5) / 10, []
    target(points)
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(CALLS):
        start = time.process_time()
        target(points)
        times.append(time.process_time() - start)
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - faults
    print(f"{1000 * statistics.median(times):.0f} ms for {arguments.particles} gradients")
    print(f"{faults // CALLS} page faults a call")


if __name__ == "__main__":
    main()
