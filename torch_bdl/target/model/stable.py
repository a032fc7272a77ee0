"""Pyro's density of a Lévy stable distribution, in a form that can be batched.

Pyro picks out the values near zero by a boolean mask, so its shapes depend on the parameters. Here
`torch.where` chooses instead. The trigonometry is also done once for each sign, not for each value.
Only a recording uses this form, so the program is still checked against Pyro's own.
"""

import math
from copy import copy
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import stable_log_prob as pyros
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.program.nodes import compact

HALF_PI = math.pi / 2


def with_batchable_stable(fn: Any) -> Any:
    """Return the distribution, or a copy of it in which each `Stable` uses the form below."""
    kind = type(fn)
    if not isinstance(fn, Distribution) or not kind.__module__.startswith(("pyro.", "torch.")):
        return fn
    if kind.log_prob is dist.Stable.log_prob and vars(fn)["coords"] == "S0":
        fn = copy(fn)
        fn.__class__ = _Stable
        return fn
    for name, part in vars(fn).items():
        if (changed := with_batchable_stable(part)) is not part:
            fn = copy(fn)
            setattr(fn, name, changed)
    return fn


class _Stable(dist.Stable):
    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        standard = (value - self.loc) / self.scale
        alpha, beta = compact(self.stability).double(), compact(self.skew).double()
        # The integral fails near alpha = 1, so the density is interpolated there.
        gap = pyros.alpha_near_one_tolerance
        near = (alpha - 1).abs() < gap
        result = _log_density(alpha.masked_fill(near, 1 + gap), beta, standard.double())
        if near.any():
            below = _log_density(alpha.new_tensor(1 - gap), beta, standard.double())
            result = _between(below, result, (alpha - 1).where(near, 0) / gap).where(near, result)
        return result.to(standard.dtype) - self.scale.log()


def _log_density(alpha: Tensor, beta: Tensor, value: Tensor) -> Tensor:
    """Return the standard log density. The integral fails near z = 0, so interpolate there."""
    z = value + beta * (HALF_PI * alpha).tan()
    width = math.pi * (-torch.lgamma(1 + 1 / alpha)).exp()  # 1 / the symmetric density at 0
    gap = pyros.value_near_zero_tolerance_alpha * alpha / (1 - alpha).abs()
    gap = gap.clamp(max=pyros.value_near_zero_tolerance_density * width)
    near = z.abs() < gap
    below, above, far = (_integral(alpha, beta, at) for at in (-gap, gap, gap.where(near, z)))
    return _between(below, above, z.where(near, 0) / gap).where(near, far)


def _between(below: Tensor, above: Tensor, position: Tensor) -> Tensor:
    """Interpolate linearly between two densities, given as logs, at a position in (−1, 1)."""
    share = position / 2 + 0.5
    return torch.logaddexp(below + (1 - share).log(), above + share.log())


def _integral(alpha: Tensor, beta: Tensor, z: Tensor) -> Tensor:
    """Return the log density at z by Zolotarev's integral over an angle, on Pyro's nodes."""
    power, negative = alpha / (alpha - 1), z < 0
    log_size = z.abs().log()
    tilt = (beta * (HALF_PI * alpha).tan()).atan()

    def log_integrand(fraction: Tensor) -> Tensor:
        left, right = (_log_factor(alpha, side, fraction) for side in (-tilt, tilt))
        log_w = _bounded(left.where(negative, right) + power * log_size)
        return _bounded(log_w - log_w.exp() + (power.abs().log() - log_size))

    rank = max(alpha.dim(), beta.dim(), z.dim())
    unit_interval = z.new_tensor([0.0, 1.0]).reshape(2, *[1] * rank)
    length = HALF_PI + (-tilt).where(negative, tilt) / alpha
    return pyros.integrate(log_integrand, unit_interval) + (length / math.pi).log()


def _log_factor(alpha: Tensor, tilt: Tensor, fraction: Tensor) -> Tensor:
    """Return log W at z = 1, for the angles at these fractions of their range."""
    limit = HALF_PI - 2 * torch.finfo(alpha.dtype).eps
    angle = (HALF_PI * fraction - (1 - fraction) * tilt / alpha).clamp(-limit, limit)
    turned, cosine = tilt - HALF_PI * alpha + alpha * (angle + HALF_PI), angle.cos()
    powered = tilt.cos().log() + alpha * (cosine / turned.sin()).log()
    return powered / (alpha - 1) + ((turned - angle).cos() / cosine).log()


def _bounded(log_value: Tensor) -> Tensor:
    return log_value.clamp(pyros.MIN_LOG, pyros.MAX_LOG)
