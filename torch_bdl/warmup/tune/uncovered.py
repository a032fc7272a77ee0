"""Give a Gaussian to a particle that none of them covers.

Such a particle is stuck. Birth-death never replaces it, and its local move has the metric of
whichever Gaussian is nearest. Once it is covered, it dies at the rate that its region deserves.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.tuner import Tuner


def covering(tuner: Tuner, history: Sequence[Ensemble]) -> Tuner:
    """Add a copy of the heaviest Gaussian at the particle that stayed furthest from them all."""
    gaussians, ends = tuner.gaussians, (history[0], history[-1])
    log_weights = torch.stack(
        [-end.potentials - gaussians.log_joint(end.positions).logsumexp(0) for end in ends]
    )
    excess, row = (log_weights.amin(0) - log_weights.quantile(0.75)).max(0)
    if not excess > WARMUP.uncovered_weight:
        return tuner
    rows = torch.arange(len(tuner), device=row.device)
    tuner = tuner.take(torch.cat([rows, gaussians.weights.argmax().unsqueeze(0)]))
    means = torch.cat([gaussians.means, history[-1].positions[row].unsqueeze(0)])
    weights = torch.cat([gaussians.weights, gaussians.weights.new_full((1,), 1 / history[-1].size)])
    return tuner.with_fit(replace(tuner.gaussians, means=means).weighted(weights))
