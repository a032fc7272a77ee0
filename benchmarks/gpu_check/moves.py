"""Algorithm 1 and the annealed moves, each on a posterior that needs it."""

from collections.abc import Iterator
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from torch import Tensor

from benchmarks.gpu_check.findings import Finding, moments, require, share
from benchmarks.gpu_check.sampled import batched, sample
from benchmarks.targets import density_model
from torch_bdl import BirthDeathLangevin

# Each posterior has two modes, and this is the weight of the second.
WEIGHT = 0.7


def algorithm_1(device: torch.device) -> Iterator[Finding]:
    """A tenth of the particles start in the heavier mode, and only birth-death can move more."""
    count, centres, width = 1000, torch.tensor([[-6.0, 0.0], [6.0, 0.0]]), 0.5
    law = _two_modes(dist.Normal(centres.to(device), width).to_event(1), device)
    start = centres[(torch.arange(count) < count / 10).long()] + width * torch.randn(count, 2)
    kernel = BirthDeathLangevin.classic(
        lambda: pyro.sample("x", law),
        step_size=0.02,
        bandwidth=0.2,
        initial_particles={"x": start.to(device)},
    )
    cdist, devices = torch.cdist, set()

    def noting_cdist(points: Tensor, *args: Tensor, **options: str) -> Tensor:
        if "compute_mode" in options:  # Only the kernel density gives one. The report does not.
            devices.add(points.device.type)
        return cdist(points, *args, **options)

    with patch.object(torch, "cdist", noting_cdist):
        MCMC(kernel, count, 400, disable_progbar=True).run()
    yield batched(kernel.report(), device)
    yield require(devices == {device.type}, f"torch.cdist ran on {devices or 'no device'}.")
    x = kernel.particles["x"].cpu()
    yield share("The heavier mode's weight", x[:, 0] > 0, WEIGHT, count)
    # Copies are not independent. The algorithm's bias in the sd is also within this tolerance.
    offsets = x - centres[(x[:, 0] > 0).long()]
    yield from moments("the offset from a mode", offsets, 0.0, width, count / 2)


def annealed_offspring(device: torch.device) -> Iterator[Finding]:
    """So many Gumbel coordinates that no draw of a Gaussian is accepted."""
    dim = 100
    signs = (-1.0) ** torch.arange(dim)
    locations = torch.stack([-1.5 * signs, 1.5 * signs])
    law = _two_modes(dist.Gumbel(locations.to(device), 1.0).to_event(1), device)
    model = density_model(law.log_prob, torch.zeros(dim, device=device), 3.0)
    run = sample(BirthDeathLangevin(model, symmetry=False), 1024)
    yield from run.soundness(device)
    yield run.used("annealed offspring", "anneals each")
    in_second = run.draws["x"] @ signs > 0
    yield share("The heavier mode's weight", in_second, WEIGHT, run.ess)
    offsets, gumbel = run.draws["x"] - locations[in_second.long()], dist.Gumbel(0.0, 1.0)
    yield from moments("the offset from a mode", offsets, gumbel.mean, gumbel.stddev, run.ess)
    yield run.evidence(0.0)


def annealed_population(device: torch.device) -> Iterator[Finding]:
    """Two modes in the first coordinate. The others lie on a ridge that no Gaussians follow."""
    dim, centres, width, noise = 16, torch.tensor([-3.0, 3.0]), 0.5, 0.4
    first = _two_modes(dist.Normal(centres.to(device), width), device)

    def ridge(earlier: Tensor) -> Tensor:
        return 1.5 * (2 * earlier).sin()

    def log_density(x: Tensor) -> Tensor:
        return first.log_prob(x[0]) + dist.Normal(ridge(x[:-1]), noise).log_prob(x[1:]).sum()

    model = density_model(log_density, torch.zeros(dim, device=device), 2.0)
    run = sample(BirthDeathLangevin(model, symmetry=False), 8192)
    yield from run.soundness(device)
    yield run.used("an annealed population", "populations")
    x = run.draws["x"]
    yield share("The heavier mode's weight", x[:, 0] > 0, WEIGHT, run.ess)
    yield from moments("the offset from the ridge", x[:, 1:] - ridge(x[:, :-1]), 0, noise, run.ess)
    yield run.evidence(0.0)


def _two_modes(parts: dist.Distribution, device: torch.device) -> dist.MixtureSameFamily:
    weights = torch.tensor([1 - WEIGHT, WEIGHT], device=device)
    return dist.MixtureSameFamily(dist.Categorical(weights), parts)
