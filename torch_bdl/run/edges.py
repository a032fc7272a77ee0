"""Find out why local moves meet an infinite potential: a hard edge, or a numerical fault."""

import torch
from torch import Tensor

from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.moves.kinetic import kinetic_move, mode_kinetic_move
from torch_bdl.problem import Problem
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.target import Target

# The model is run on its own at this many rejected points, which gives a share to within 0.1.
EXAMINED = 32
# The most moves of all the particles that are tried in order to find those points.
MAX_MOVES = 64


def share_at_edges(stage: Sampling, framed: Problem, target: Target) -> float:
    """Return the share of the moves that end at V = +∞ for which the density is really zero.

    Args:
        framed: The target in the coordinates of the stage's particles.
    """
    if target.stochastic:
        return 0.0
    generator, found = torch.Generator(target.device).manual_seed(0), []
    for _ in range(MAX_MOVES):
        found.append(_rejected_ends(stage, framed, generator))
        if sum(map(len, found)) >= EXAMINED:
            break
    points = torch.cat(found)
    if not len(points):
        return 0.0
    rows = torch.randperm(len(points), generator=generator, device=points.device)[:EXAMINED]
    return sum(map(target.is_zero_at, framed.to_base(points[rows]))) / len(rows)


def _rejected_ends(stage: Sampling, framed: Problem, generator: torch.Generator) -> Tensor:
    """Try one move of each particle, and return the end points (rows, dim) that have V = +∞."""
    start, tuning = stage.ensemble, stage.tuning
    ends = start.positions

    def potential(positions: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal ends
        ends = positions
        return framed(positions)

    common = tuning.step_sizes, tuning.leapfrog_steps, framed.boundaries, generator
    if tuning.gaussians is not None:
        _, outcome = mode_kinetic_move(start, potential, tuning.gaussians, *common)
    else:
        scales = torch.ones_like(start.positions) if tuning.scales is None else tuning.scales
        _, outcome = kinetic_move(start, potential, DiagonalMetric(scales), *common)
    return ends[outcome.non_finite]
