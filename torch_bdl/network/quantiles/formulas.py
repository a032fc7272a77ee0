"""The distribution functions of known families."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution

from torch_bdl.network.quantiles.beta import incomplete_beta
from torch_bdl.network.scalars import Count, StudentT

TORCH_FAMILIES = "torch.distributions.", "pyro.distributions.torch"
JOINT_NORMALS = families.MultivariateNormal, families.LowRankMultivariateNormal


class NoFormulaError(NotImplementedError):
    """The distribution function of this family is not known."""


def scalar_marginals(distribution: Any) -> Distribution:
    """Return the distribution of each entry by itself."""
    if isinstance(distribution, families.Independent | ExpandedDistribution):
        return scalar_marginals(distribution.base_dist)
    if isinstance(distribution, JOINT_NORMALS):
        return families.Normal(distribution.mean, distribution.stddev, validate_args=False)
    if distribution.event_shape:
        raise TypeError(
            "cdf and icdf need a likelihood of single numbers, but this one is a "
            f"{type(distribution).__name__} with events of shape "
            f"{tuple(distribution.event_shape)}. Take quantiles of sample() instead."
        )
    return distribution


def support_of(distribution: Any) -> Any:
    if isinstance(distribution, families.VonMises):  # It claims all reals, but is periodic.
        return families.constraints.interval(-math.pi, math.pi)
    if isinstance(distribution, families.MixtureSameFamily):
        return support_of(distribution.component_distribution)
    return distribution.support


def bounds_of(distribution: Any) -> tuple[Any, Any]:
    """Return the ends of the support, as numbers or tensors."""
    support = support_of(distribution)
    if isinstance(distribution, families.TransformedDistribution):
        with suppress(NotImplementedError):  # A transform that is not monotonic has no sign.
            return _transformed_bounds(distribution)
    if support is families.constraints.boolean:
        return 0, 1
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if isinstance(distribution, families.MixtureSameFamily):
        low, high = (torch.as_tensor(end) for end in ends)
        return low.amin(-1) if low.dim() else ends[0], high.amax(-1) if high.dim() else ends[1]
    return ends


def _transformed_bounds(transformed: Any) -> tuple[Tensor, Tensor]:
    """Its own `support` is the last transform's range, which may be much wider."""
    like = like_of(transformed)
    low, high = (torch.as_tensor(end).to(like) for end in bounds_of(transformed.base_dist))
    for transform in transformed.transforms:
        rises = torch.as_tensor(transform.sign, device=like.device) > 0
        ends = transform(low).detach(), transform(high).detach()
        low, high = ends[0].where(rises, ends[1]), ends[1].where(rises, ends[0])
    return low.where(~low.isnan(), -math.inf), high.where(~high.isnan(), math.inf)


def like_of(distribution: Distribution) -> Tensor:
    """Return a tensor with the dtype and device of the distribution's parameters."""
    return next(_parameters(distribution), torch.empty(0))


def _parameters(distribution: Distribution) -> Iterator[Tensor]:
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            yield from _parameters(part)
        elif isinstance(part, Tensor) and part.is_floating_point():
            yield part


def inside_support(distribution: Distribution, value: Tensor) -> Tensor:
    """Return the nearest value at which the distribution can be evaluated."""
    low, high = (torch.as_tensor(end).to(value) for end in bounds_of(distribution))
    if support_of(distribution).is_discrete:
        return value.floor().clamp(low, high).nan_to_num(posinf=2.0**62, neginf=-(2.0**62))
    margin = torch.finfo(value.dtype).tiny ** 0.5
    low = low.detach().nextafter(high.detach()).clamp(min=-1 / margin) + margin
    high = high.detach().nextafter(low).clamp(max=1 / margin) - margin
    return value.nan_to_num(0.0).clamp(low, high)


def cdf(distribution: Distribution, value: Tensor) -> Tensor:
    """Return P(y ≤ value), for any value. Raise `NoFormulaError` for an unknown family."""
    low, high = bounds_of(distribution)
    if isinstance(low, float) and isinstance(high, float) and (low, high) == (-math.inf, math.inf):
        return _formula(distribution, value).to(value.dtype)
    inside = _formula(distribution, inside_support(distribution, value)).to(value.dtype)
    return (
        inside.where(~(value < low), 0.0).where(~(value >= high), 1.0).where(~value.isnan(), value)
    )


def density(distribution: Distribution, value: Tensor) -> Tensor:
    """Return the density, or the probability of an integer. It is 0 outside the support."""
    low, high = bounds_of(distribution)
    inside = _unchecked(distribution).log_prob(inside_support(distribution, value)).exp()
    return inside.where((value >= low) & (value <= high), 0.0)


def _unchecked(distribution: Distribution) -> Distribution:
    """Return a copy that takes any value. Rounding can move one just outside the support."""
    inner = {k: _unchecked(v) for k, v in vars(distribution).items() if isinstance(v, Distribution)}
    unchecked = copy.copy(distribution)
    vars(unchecked).update(inner, _validate_args=False)
    return unchecked


def _formula(distribution: Distribution, value: Tensor) -> Tensor:
    for kind in type(distribution).__mro__:
        if kind in FORMULAS:
            return FORMULAS[kind](distribution, value)
        if "cdf" in vars(kind):
            try:
                return distribution.cdf(value)
            except NotImplementedError:
                break
        # A subclass with a density of its own does not share its parent's formula. Those in torch,
        # and Pyro's wrappers of them, only rewrite the same density.
        if "log_prob" in vars(kind) and not kind.__module__.startswith(TORCH_FAMILIES):
            break
    raise NoFormulaError


def _student_t(student: Any, value: Tensor) -> Tensor:
    degrees = student.df.double()
    standard = ((value - student.loc.double()) / student.scale).clamp(-1e100, 1e100)
    # The formula has no gradient at exactly 0.
    standard = standard + 1e-30 * (standard == 0)
    total = degrees + standard.square()
    half = degrees.new_tensor(0.5)
    tail = incomplete_beta(degrees / 2, half, degrees / total, standard.square() / total) / 2
    return tail.where(standard < 0, 1 - tail)


def _poisson(poisson: Any, value: Tensor) -> Tensor:
    return torch.special.gammaincc(value.double() + 1, poisson.mean.double())


def _failures(needed: Tensor, logits: Tensor, value: Tensor) -> Tensor:
    """The number of failures, each with log odds `logits`, before `needed` successes."""
    logits = logits.double()
    return incomplete_beta(
        needed.double(), value.double() + 1, (-logits).sigmoid(), logits.sigmoid()
    )


def _count(count: Count, value: Tensor) -> Tensor:
    dispersion = count.dispersion.double()
    return _failures(1 / dispersion, (dispersion * count.loc).log(), value)


def _binomial(binomial: Any, value: Tensor) -> Tensor:
    return _failures((binomial.total_count - value).clamp(min=1), binomial.logits, value)


def _beta(beta: Any, value: Tensor) -> Tensor:
    value = value.double()
    a, b = beta.concentration1.double(), beta.concentration0.double()
    return incomplete_beta(a, b, value, 1 - value)


def _mixture(mixture: Any, value: Tensor) -> Tensor:
    parts = cdf(mixture.component_distribution, value.unsqueeze(-1))
    return (mixture.mixture_distribution.probs * parts).sum(-1)


def _transformed(transformed: Any, value: Tensor) -> Tensor:
    sign: Any = 1
    for transform in reversed(transformed.transforms):
        try:
            value, sign = transform.inv(value), sign * transform.sign
        except NotImplementedError as error:
            raise NoFormulaError from error
    below = cdf(transformed.base_dist, value)
    return below.where(torch.as_tensor(sign, device=below.device) > 0, 1 - below)


FORMULAS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    StudentT: _student_t,
    Count: _count,
    families.StudentT: _student_t,
    families.Poisson: _poisson,
    families.NegativeBinomial: lambda d, value: _failures(d.total_count, d.logits, value),
    families.Geometric: lambda d, value: _failures(torch.ones_like(d.logits), -d.logits, value),
    families.Binomial: _binomial,
    families.Beta: _beta,
    families.MixtureSameFamily: _mixture,
    families.TransformedDistribution: _transformed,
}
