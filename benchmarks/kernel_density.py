"""Time the kernel density, and a step of Algorithm 1, against plain cdist with logsumexp.

Run it on a quiet machine. Each time is the median of several calls.
"""

import argparse
import statistics
import time
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin
from torch_bdl.core.kde import log_kernel_density

# (dimension, bandwidth) of the paper's Examples 2 and 3.
SHAPES = ((2, 0.1), (9, 1.1))


def plain_density(points, bandwidth):
    return (torch.cdist(points, points).square() / (-2 * bandwidth**2)).logsumexp(dim=1)


def milliseconds(function, calls, clock):
    times = []
    for _ in range(1 + calls):
        start = clock()
        function()
        times.append(clock() - start)
    return 1000 * statistics.median(times[1:])


def compare_densities(sizes, clock):
    print("| particles | dimension | plain, ms | ours, ms | speed-up |\n|---|---|---|---|---|")
    for size in sizes:
        calls = max(3, 40_000_000 // size**2)
        for dim, bandwidth in SHAPES:
            points = 2 * torch.randn(size, dim)
            plain = milliseconds(partial(plain_density, points, bandwidth), calls, clock)
            tiled = partial(log_kernel_density, points, points, bandwidth)
            ours = milliseconds(tiled, calls, clock)
            print(f"| {size:,} | {dim} | {plain:.1f} | {ours:.1f} | {plain / ours:.1f}× |")


def compare_example_2_step(clock, steps=200):
    means = torch.tensor([[0.0, 8.0], [0.0, 2.0], [-3.0, 5.0], [3.0, 5.0]])
    variances = torch.tensor([[1.2, 0.01], [1.2, 0.01], [0.01, 2.0], [0.01, 2.0]])
    edges = dist.Normal(means, variances.sqrt()).to_event(1)
    target = dist.MixtureSameFamily(dist.Categorical(torch.ones(4)), edges)
    points, stamps = target.sample((1000,)), []

    def model():
        pyro.sample("x", target)

    def batched_gradient():
        x = points.clone().requires_grad_()
        torch.autograd.grad(target.log_prob(x).sum(), x)

    kernel = BirthDeathLangevin.classic(
        model,
        step_size=1e-3,
        bandwidth=0.1,
        initial_particles={"x": points},
        hooks=[lambda _: stamps.append(clock())],
    )
    MCMC(kernel, num_samples=1, warmup_steps=steps, disable_progbar=True).run()
    step = 1000 * float(torch.tensor(stamps, dtype=torch.float64).diff().median())
    gradient = milliseconds(batched_gradient, steps, clock)
    plain = milliseconds(partial(plain_density, points, 0.1), 20, clock)
    print(
        f"\nExample 2, 1,000 particles: a step takes {step:.2f} ms, {step / (gradient + plain):.2f}"
        f" times a batched gradient ({gradient:.2f} ms) plus one plain density ({plain:.2f} ms)."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 8000])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, not wall time")
    options = parser.parse_args()
    torch.set_default_dtype(getattr(torch, options.dtype))
    pyro.set_rng_seed(0)
    clock = time.process_time if options.cpu_time else time.perf_counter
    print(f"{options.dtype}, {torch.get_num_threads()} thread(s), torch {torch.__version__}\n")
    compare_densities(options.sizes, clock)
    compare_example_2_step(clock)


if __name__ == "__main__":
    main()
