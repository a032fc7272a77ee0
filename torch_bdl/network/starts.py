"""The random weights that a network's particles start from."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like
from torch_bdl.network.flat_prior import FlatPrior
from torch_bdl.target.sites import check_params

# The initial sd of a parameter that the module initialises to a constant, in prior sds.
LEAST_SPREAD = 0.02


class RandomStarts:
    """Normal starting points, near `initial_params` if those are given."""

    def __init__(
        self, prior: FlatPrior, initial_params: Mapping[str, Tensor] | None, many_weights: bool
    ) -> None:
        self.noise_start: Tensor | None = None
        self.noise_size = prior.sizes[-1]  # The noise is the last site, if there is any.
        self.centre: Tensor | float
        if initial_params is None:
            self.centre, self.sd = _default_centre_and_sd(prior, many_weights)
            self.noise_start = prior.by_site.noise_start
        else:
            values = check_params(initial_params, prior.sites).values()
            self.centre = torch.cat([value.reshape(-1) for value in values])
            self.sd = LEAST_SPREAD * prior.sd

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        positions = self.centre + self.sd * normal_like(self.sd.expand(count, -1), generator)
        if self.noise_start is not None:
            scales = positions[:, -self.noise_size :][:, : self.noise_start.numel()]
            scales += self.noise_start.log().flatten()
        return positions


def _default_centre_and_sd(prior: FlatPrior, many_weights: bool) -> tuple[Tensor | float, Tensor]:
    """Start at the scale of the module's own weights. Prior draws would saturate wide layers."""
    if prior.by_site.centres:
        fan_ins = prior.by_coordinate([site.shape[1:].numel() for site in prior.sites])
        return prior.centre, prior.by_site.start_spread * prior.sd.minimum(fan_ins.rsqrt())
    if not many_weights:
        return 0.0, prior.sd
    centres, spreads = zip(*(_centre_and_spread(site.example) for site in prior.sites), strict=True)
    centre, own_sd = prior.by_coordinate(centres), prior.by_coordinate(spreads)
    least = LEAST_SPREAD * prior.sd
    if not prior.by_site.learnt:
        return centre, own_sd.clamp(least, prior.sd)
    # Start learnt matrices at least as wide as the prior, or it would learn a small variance from
    # the start alone.
    is_learnt = prior.by_coordinate([site.name in prior.by_site.learnt for site in prior.sites])
    return centre, own_sd.maximum(least).lerp(own_sd.maximum(prior.sd), is_learnt)


def _centre_and_spread(weight: Tensor) -> tuple[float, float]:
    """Return the mean and sd to start from. A constant, such as a norm layer's gain, is kept."""
    if weight.numel() > 1 and weight.min() == weight.max():
        return float(weight.max()), 0.0
    return 0.0, float(weight.square().mean().sqrt())
