"""Estimate a run's peak memory, and refuse a run that cannot fit.

The constants are fitted to measured peaks; `python -m benchmarks.memory` compares the two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_bdl.run.caller import Caller
from torch_bdl.run.machine import limits
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.stage import Settings
from torch_bdl.target import Target

# Compiled trajectories, and the temporaries whose size has a cap.
FIXED_BYTES = 100e6
# For each coordinate of each particle: the moves' temporaries and the report's sums.
BYTES_PER_COORDINATE = 300
# To fit the modes, warm-up keeps the positions and gradients of many sweeps, and decomposes them.
# At its peak it holds about this many copies of the particles.
WARM_UP_COPIES = 120
# It does so with 64 particles for each main mode, however few the user asks for. The number of
# modes is not known yet, so this allows for two of them and a few light ones.
WARM_UP_PARTICLES = 160
# `MCMC` holds each draw as a tensor of its own, and then stacks them twice.
BYTES_PER_TENSOR, MCMC_COPIES = 550, 3
# A run with a checkpoint keeps its draws too, and stacks them for each save.
CHECKPOINT_COPIES = 2


class Need(NamedTuple):
    """The bytes that one chain needs."""

    sampler: float
    draws: float


def estimate(
    target: Target,
    engine: Engine,
    settings: Settings,
    caller: Caller,
    save_params: Sequence[str] | None,
    checkpointed: bool,
    warm: bool = False,
) -> Need:
    """Return the peak of one chain, beyond what set-up holds. `warm` if warm-up is over."""
    itemsize = target.dtype.itemsize
    sampler = sweep_bytes(settings.particles, target.dim)
    if not warm and engine.fits_modes:
        particles = max(settings.particles, WARM_UP_PARTICLES)
        sampler = max(sampler, WARM_UP_COPIES * particles * target.dim * itemsize)

    saved = sum(target.shapes[site].numel() for site in save_params or target.shapes)
    tensor = BYTES_PER_TENSOR if target.device.type == "cpu" else 0
    draws = caller.draws * (tensor + MCMC_COPIES * saved * itemsize)
    if checkpointed:
        draws += (caller.draws + caller.streamed) * CHECKPOINT_COPIES * target.dim * itemsize
    return Need(FIXED_BYTES + sampler, draws)


def sweep_bytes(particles: int, dim: int) -> int:
    return particles * (dim + 2) * BYTES_PER_COORDINATE


def check_memory(need: Need, target: Target, particles: int, caller: Caller) -> None:
    """Raise if the chains of this `MCMC` do not fit under one of the limits on memory."""
    if caller.chain and not caller.apart:
        return  # The first chain checked for all, and an error now would lose its draws.
    check_sampler(need.sampler, particles, target.dim, target.device)
    for limit in limits(target.device):
        samplers = need.sampler * (caller.chains if caller.apart and limit.shared else 1)
        needed = samplers + need.draws * caller.chains
        if samplers > limit.left:
            raise ValueError(
                f"num_chains={caller.chains} needs about {_gigabytes(samplers)} of memory, and "
                f"{_gigabytes(limit.left)} is left {limit.source}. Use fewer chains. One is "
                "usually enough, since its particles are parallel chains."
            )
        if needed > limit.left:
            asked = caller.draws + caller.streamed
            fitting = int(asked * (limit.left - samplers) / (needed - samplers))
            raise ValueError(
                f"num_samples={asked:,} needs about {_gigabytes(needed)} of memory, and "
                f"{_gigabytes(limit.left)} is left {limit.source}. Ask for under {fitting:,} "
                "draws, keep fewer sites with save_params, or use StreamingMCMC with no "
                "checkpoint, which keeps no draws."
            )


def check_sampler(needed: float, particles: int, dim: int, device: torch.device) -> None:
    """Raise if one sampler, which needs this many bytes, does not fit."""
    limit = min(limits(device))
    if needed > limit.left:
        fewer = "particles" if particles > WARM_UP_PARTICLES else "parameters"
        raise ValueError(
            f"num_particles={particles:,} in {dim:,} dimensions needs about {_gigabytes(needed)} "
            f"of memory, and {_gigabytes(limit.left)} is left {limit.source}. Use fewer {fewer}, "
            "or allow more memory."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"
