"""The README's model: for a set number of draws, until converged, and from a checkpoint."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.gpu_check.findings import Finding, moments, require, share
from benchmarks.gpu_check.sampled import Sampled, sample
from benchmarks.scorecard.case import grid, mean_and_sd
from torch_bdl import AutoMCMC, BirthDeathLangevin
from torch_bdl.report.hooks import Sweep

Y = 9.0


class Stopped(Exception):
    """Ends a run part of the way through."""


def model(y: Tensor) -> None:
    x = pyro.sample("x", dist.Normal(1.0, 3.0))
    pyro.sample("y", dist.Normal(x**2, 0.5), obs=y)


def two_modes(device: torch.device) -> Iterator[Finding]:
    run = sample(BirthDeathLangevin(model), 10_000, torch.tensor(Y, device=device))
    yield from _against_quadrature(run, device)


def until_converged(device: torch.device) -> Iterator[Finding]:
    mcmc = AutoMCMC(BirthDeathLangevin(model), ess=1000, max_seconds=60, disable_progbar=True)
    mcmc.run(torch.tensor(Y, device=device))
    run = Sampled.of(mcmc)
    yield require(run.ess >= 1000, f"It stopped at an ESS of {run.ess:.0f}, under 1,000.")
    yield from _against_quadrature(run, device)


def resumed(device: torch.device) -> Iterator[Finding]:
    """Stop a run while it samples, resume it, and then extend it."""
    y, phases = torch.tensor(Y, device=device), []

    def note(sweep: Sweep) -> None:
        phases.append(sweep.phase)

    def stop(sweep: Sweep) -> None:
        if phases.count("sample") == 3:
            raise Stopped

    with TemporaryDirectory() as folder:
        path = Path(folder, "run.pt")
        with suppress(Stopped):
            sample(BirthDeathLangevin(model, checkpoint=path, hooks=[note, stop]), 2560, y)
        phases.clear()
        short = sample(BirthDeathLangevin(model, checkpoint=path, hooks=[note]), 2560, y)
        yield require(set(phases) == {"sample"}, f"The resumed run's phases were {set(phases)}.")
        long = sample(BirthDeathLangevin(model, checkpoint=path), 5120, y)
    kept = torch.equal(long.draws["x"][:2560], short.draws["x"])
    yield require(kept, "The extended run does not begin with the stored draws.")
    yield from _against_quadrature(long, device)


def _against_quadrature(run: Sampled, device: torch.device) -> Iterator[Finding]:
    points = grid((-5, 5), points=10_000)
    x = points[:, 0]
    log_joint = dist.Normal(1.0, 3.0).log_prob(x) + dist.Normal(x**2, 0.5).log_prob(x.new_tensor(Y))
    weight = log_joint.softmax(0)[x > 0].sum()
    yield from run.soundness(device)
    yield require(len(run.report.modes) == 2, f"It found {len(run.report.modes)} modes, not 2.")
    yield share("The weight of x > 0", run.draws["x"] > 0, weight, run.ess)
    yield from moments("|x|", run.draws["x"].abs(), *mean_and_sd(log_joint, points.abs()), run.ess)
    yield run.evidence(float(log_joint.logsumexp(0) + (x[1] - x[0]).log()))
