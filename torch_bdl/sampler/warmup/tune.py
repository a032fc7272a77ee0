"""Step sizes, trajectory length, bandwidth and the number of sweeps between hand-outs."""

import math

import torch
from torch import Tensor

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves.birth_death import MAX_CENTRES
from torch_bdl.moves.offspring import ModeKernels
from torch_bdl.moves.outcome import Outcome

# Stan's aim for the acceptance; the change in a log step for each unit of surplus, at which a
# round can shrink it a thousandfold; and the shortfall that a move into V = ∞ counts as.
TARGET_ACCEPTANCE, STEP_RATE, WALL_PENALTY = 0.8, 1.2, 0.1
# A quarter of a Gaussian's period gives an independent draw. Two of the longest steps make one.
DURATION, MAX_STEP = 1.6, 0.85
# Those tried, in standard deviations of a Gaussian. At 1 the kernels are the Gaussians themselves.
BANDWIDTHS = (1.0, 0.7, 0.45, 0.3)
# Narrow kernels are worth their cost from this gain in held-out log density; above some 20
# dimensions 128 centres never give it.
BANDWIDTH_GAIN, KERNEL_DIM = 0.03, 20
# Hand-outs are spaced until a particle's correlation with its last draw is below this, so that
# the ESS is at least two thirds of the draws. The cap bounds the time of a hopeless run.
CORRELATION, MAX_THINNING = 0.15, 32


def adapted_steps(step_sizes: Tensor, labels: Tensor, outcome: Outcome) -> Tensor:
    """Move each Gaussian's step towards the target acceptance, slowly if it has few particles."""
    assert outcome.accuracy is not None
    # A step that meets a wall of V = ∞ is no worse for its size: the trajectory was as long.
    excess = torch.where(outcome.non_finite, -WALL_PENALTY, outcome.accuracy - TARGET_ACCEPTANCE)
    surplus = torch.zeros_like(step_sizes).index_add_(0, labels, excess)
    counts = torch.bincount(labels, minlength=len(step_sizes))
    return (step_sizes * (STEP_RATE * surplus / (counts + 4)).exp()).clamp(1e-8, MAX_STEP)


def leapfrog_steps(step_sizes: Tensor, weights: Tensor, most: int) -> int:
    """Return the number of steps in which a typical particle travels for `DURATION`."""
    typical = math.exp(float(weights @ step_sizes.log()))
    return max(2, min(most, round(DURATION / typical)))


def best_bandwidth(gaussians: Gaussians, parents: Tensor, held_out: Tensor) -> float:
    """Return the bandwidth under which the parents' kernels best predict other particles."""
    if parents.shape[1] > KERNEL_DIM:
        return 1.0
    scores = [
        float(ModeKernels(parents[:MAX_CENTRES], gaussians, h).log_density(held_out).mean())
        - BANDWIDTH_GAIN * (h < 1)
        for h in BANDWIDTHS
    ]
    return BANDWIDTHS[scores.index(max(scores))]


def memory(history: Tensor) -> list[float]:
    """Return the worst autocorrelation at lags 1, 2, … of positions (sweeps, particles, dim).

    Both x and |x − mean| count, each less two standard errors, since the worst of many is noisy.
    """
    history = history.double() - history.double().mean((0, 1))
    features = torch.cat([history, history.abs() - history.abs().mean((0, 1))], 2)
    features = (features / features.square().mean((0, 1)).sqrt()).nan_to_num(0.0)
    correlations = []
    for lag in range(1, len(history)):
        changes = (features[lag:] - features[:-lag]).square().flatten(0, 1)
        noise = math.sqrt(math.log(features.shape[2]) / len(changes))
        correlations.append(1 - float(changes.mean(0).min()) / 2 - noise)
    return correlations


def sweeps_to_forget(correlations: list[float], level: float = CORRELATION) -> float:
    """Return the lag at which the correlations fall to `level`, extrapolating if need be."""
    for lag, correlation in enumerate(correlations, 1):
        if correlation <= level:
            return lag
    if not correlations:
        return 1
    return len(correlations) * math.log(level) / math.log(min(correlations[-1], 0.999))
