"""Priors whose density is infinite at an edge of the support, such as Dirichlet(0.1).

Much of their mass lies so near the edge that a value is rounded onto it: in float32, a tenth of
Beta(0.1, 0.1) rounds to 1. The unconstrained coordinates still hold the logs that the density
needs, so those logs are taken from the coordinates.
"""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent
from torch.nn.functional import logsigmoid, pad

# Nearer to an edge than exp(−EDGE), a log is taken from the coordinates. Further away, the density
# is computed exactly as Pyro computes it.
EDGE = 8.0
# Above this logit z, 1 − sigmoid(z) starts to lose digits.
LOSSY_LOGIT = 2.0

_FAMILIES = (dist.Beta, dist.Dirichlet, dist.Gamma, dist.Chi2)


def concentrations(fn: Any) -> Tensor | None:
    """Return c (..., K) for a prior whose log density is Σ (c − 1) log y plus a smooth part.

    y is the value for a Dirichlet or a gamma, and (value, 1 − value) for a beta.
    """
    law = _unwrapped(fn)
    if type(law) not in _FAMILIES:  # A subclass may have another density.
        return None
    if isinstance(law, dist.Beta):
        return torch.stack([law.concentration1, law.concentration0], -1)
    return law.concentration if law.event_shape else law.concentration.unsqueeze(-1)


def may_pile_up(fn: Any) -> bool:
    """Whether a concentration is below 1, or is latent and so could be."""
    values = concentrations(fn)
    return values is not None and (values.requires_grad or bool((values < 1).any()))


def to_simplex(free: Tensor) -> Tensor:
    """Torch's stick-breaking transform, (..., K − 1) to (..., K), but accurate for tiny shares."""
    logits, limits = _logits(free), torch.finfo(free.dtype)
    taken = logits.sigmoid()
    left = (-logits).sigmoid().where(logits > LOSSY_LOGIT, 1 - taken)
    shares = pad(taken, (0, 1), value=1) * pad(left.cumprod(-1), (1, 0), value=1)
    return shares.clamp(min=limits.tiny)


def value_and_corrections(
    fn: Any, free: Tensor, plain: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return a site's value, and what rounding takes from its log density and its log Jacobian.

    Args:
        fn: A prior that has `concentrations`.
        free: The site's unconstrained coordinates.
        plain: Their image under torch's transform.
    """
    law, powers = _unwrapped(fn), concentrations(fn)
    assert powers is not None
    if isinstance(law, dist.Dirichlet):
        value, logits = to_simplex(free), _logits(free)
        exact = pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))
        rounded = value
    elif isinstance(law, dist.Beta):
        value, exact = plain, logsigmoid(torch.stack([free, -free], -1))
        rounded = torch.stack([value, 1 - value], -1)
    else:
        value, exact = plain.clamp(min=torch.finfo(plain.dtype).tiny), free.unsqueeze(-1)
        rounded = value.unsqueeze(-1)
    lost = (exact - rounded.log()).where(exact < -EDGE, 0)
    log_density = ((powers - 1) * lost).sum(-1)
    for _ in range(len(fn.event_shape) - len(law.event_shape)):
        log_density = log_density.sum(-1)
    # Only stick-breaking's Jacobian is computed from the value: it has the logs of K − 1 shares.
    return value, log_density, lost[..., :-1] if law.event_shape else None


def _logits(free: Tensor) -> Tensor:
    """Return the logit of the fraction that each share takes of what the earlier ones left."""
    sticks = torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device)
    return free - sticks.log()


def _unwrapped(fn: Any) -> Any:
    while isinstance(fn, Independent | dist.torch_distribution.ExpandedDistribution):
        fn = fn.base_dist
    return fn
