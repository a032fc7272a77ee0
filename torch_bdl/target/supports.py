"""Read the supports and masks of distributions, and do Pyro's checks without raising."""

import math
from collections.abc import Iterator
from copy import copy
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LogNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    StudentT,
    TransformedDistribution,
    VonMises,
    biject_to,
    constraints,
)
from torch.distributions.constraints import Constraint

Message = dict[str, Any]
"""Pyro's record of one sample statement."""

# A computed probability may leave [0, 1] by rounding, which the distributions clamp away.
PROBABILITY_SLACK = 1e-6

_LOCATION_SCALE = "Normal", "LogNormal", "StudentT", "Laplace", "Cauchy", "Gumbel", "Logistic"
# The most entries of a multivariate normal that can be non-centred. Each is traced separately.
MAX_CORRELATED = 8


def elementwise(support: Constraint) -> Any:
    """Strip the wrappers that only group elements into events."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bounds(support: Constraint) -> tuple[Any, Any]:
    """Return the lower and upper bound, each a number, a tensor or None."""
    base = elementwise(support)
    if base is constraints.boolean:
        return 0, 1
    return getattr(base, "lower_bound", None), getattr(base, "upper_bound", None)


def is_real(support: Constraint) -> bool:
    return isinstance(elementwise(support), type(constraints.real))


def is_simplex(support: Constraint) -> bool:
    return isinstance(elementwise(support), type(constraints.simplex))


def support_of(fn: Distribution) -> Any:
    """Return a distribution's support. For a mixture, one that covers all its components'."""
    support: Any = fn.support
    if isinstance(list(layers(fn))[-1], VonMises):
        # It declares the whole line, on which its density repeats and has no integral.
        return constraints.independent(constraints.interval(-math.pi, math.pi), len(fn.event_shape))
    base, shared = elementwise(support), not any(isinstance(b, Tensor) for b in bounds(support))
    if not isinstance(mixture := list(layers(fn))[-1], MixtureSameFamily):
        return support
    if not shared and not base.event_dim:
        law, axis, base = mixture.component_distribution, -1 - len(mixture.event_shape), copy(base)
        for name, widest in (("lower_bound", torch.amin), ("upper_bound", torch.amax)):
            if isinstance(bound := getattr(base, name, None), Tensor):
                setattr(base, name, widest(bound.expand(law.batch_shape + law.event_shape), axis))
    return constraints.independent(base, len(fn.event_shape) - base.event_dim)


def log_density(fn: Any, value: Any, *args: Any, **kwargs: Any) -> Tensor:
    """As `fn.log_prob`, but a mixture's component counts only within its own support."""
    if isinstance(fn, Independent):
        inner = log_density(fn.base_dist, value)
        return (
            inner.sum(tuple(range(-fn.reinterpreted_batch_ndims, 0)))
            if fn.reinterpreted_batch_ndims
            else inner
        )
    if not isinstance(fn, MixtureSameFamily) or not _has_own_bounds(fn.component_distribution):
        return fn.log_prob(value, *args, **kwargs)
    law, value = fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape))
    inside = within_bounds(law, value)
    assert inside is not None
    # Outside its support a component's formula may give NaN, or a NaN gradient.
    with torch.no_grad():
        blank = value.new_zeros(law.batch_shape + law.event_shape)
        hidden = _hides_its_support(list(layers(law))[-1])
        filler = (
            _transformed_value(list(layers(law))[-1], blank)
            if hidden
            else _any_value(support_of(law), blank)
        )
    safe = value.where(inside.reshape(inside.shape + (1,) * len(fn.event_shape)), filler)
    terms = law.log_prob(safe).where(inside, torch.finfo(fn.mixture_distribution.logits.dtype).min)
    total = (terms + fn.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    return total.where(inside.any(-1), -torch.inf)


def _has_own_bounds(law: Distribution) -> bool:
    """Whether the distributions in a batch may have different supports."""
    inner = list(layers(law))[-1]
    try:
        if _hides_its_support(inner):
            return not is_real(inner.base_dist.support)
        return (
            any(isinstance(bound, Tensor) for bound in bounds(inner.support))
            and not elementwise(inner.support).event_dim
        )
    except NotImplementedError:
        return False


def _transformed_value(law: Any, like: Tensor) -> Tensor:
    """Return a value in the true support of a transformed distribution."""
    value = _any_value(support_of(law.base_dist), like)
    for transform in law.transforms:
        value = transform(value)
    return value


def layers(fn: Distribution) -> Iterator[Any]:
    """Yield a distribution and those inside it that only mask it or regroup its dimensions."""
    yield fn
    if isinstance(
        fn, Independent | dist.MaskedDistribution | dist.torch_distribution.ExpandedDistribution
    ):
        yield from layers(fn.base_dist)


def location_and_scale(fn: Distribution) -> tuple[Tensor, Tensor] | None:
    """Return the location and scale of the unconstrained coordinates, or None if there are none."""
    inner = list(layers(fn))[-1]
    if (factor := cholesky_factor(fn)) is not None:
        return inner.loc, factor.diagonal(dim1=-2, dim2=-1)
    return (inner.loc, inner.scale) if _is_one_of(inner, *_LOCATION_SCALE) else None


def cholesky_factor(fn: Distribution) -> Tensor | None:
    """Return the `scale_tril` of a multivariate normal of few entries, and otherwise None."""
    inner = list(layers(fn))[-1]
    small = _is_one_of(inner, "MultivariateNormal") and inner.event_shape[0] <= MAX_CORRELATED
    return inner.scale_tril if small else None


def _is_one_of(fn: Distribution, *names: str) -> bool:
    """A subclass may have another density, unless it is Pyro's wrapper of torch's."""
    return type(fn).__name__ in names and type(fn).__module__.startswith(("pyro.", "torch."))


def standardised(fn: Distribution) -> Distribution:
    """Return the distribution of (coordinate − location) / scale, for a location-scale prior."""
    inner = list(layers(fn))[-1]
    zero = inner.loc.new_zeros(())
    if isinstance(inner, StudentT):
        return StudentT(inner.df, zero, zero + 1)
    normal = isinstance(inner, LogNormal | MultivariateNormal)
    return (Normal if normal else type(inner))(zero, zero + 1)


def counted(site: Message) -> Tensor | bool:
    """Return a mask of the elements of a site's value that count towards the density."""
    masks = [(site["mask"], site["fn"])]
    masks += [(f._mask, f) for f in layers(site["fn"]) if isinstance(f, dist.MaskedDistribution)]
    result: Any = True
    for mask, fn in masks:
        if mask is False:
            return False
        if isinstance(mask, Tensor):
            result = mask.reshape(mask.shape + (1,) * len(fn.event_shape)) & result
    return result


def fill_masked(site: Message) -> Tensor:
    """Replace masked data with a valid value, since a NaN there would make the gradient NaN."""
    value, mask = site["value"], counted(site)
    if isinstance(mask, bool) or not isinstance(value, Tensor):
        return value
    try:
        filler = _any_value(support_of(site["fn"]), value)
    except NotImplementedError:  # A user's own distribution need not declare its support.
        filler = value.nan_to_num(0.0)
    return value.where(mask, filler.to(value.dtype))


def _any_value(support: Constraint, like: Tensor) -> Tensor:
    if not support.is_discrete:
        transform = biject_to(support)
        return transform(like.new_zeros(transform.inverse_shape(like.shape))).detach()
    lower = bounds(support)[0]
    value = torch.zeros_like(like) + (0 if lower is None else lower)
    if elementwise(support) is constraints.one_hot:
        value[..., 0] = 1
    return value


def valid_parameters(fn: Any, mask: Tensor | bool = True) -> Iterator[Tensor]:
    """Yield, for each bounded parameter, whether it is within its bounds wherever `mask` is true.

    Other faults, such as a NaN or a matrix that is not positive definite, show in the density.
    """
    if not isinstance(fn, Distribution):
        return
    fn = list(layers(fn))[-1]
    try:
        declared = fn.arg_constraints
    except NotImplementedError:
        declared = {}
    for name, constraint in declared.items():
        parameter = vars(fn).get(name)
        if not isinstance(parameter, Tensor) or constraints.is_dependent(constraint):
            continue
        if is_simplex(constraint):
            valid = (parameter >= -PROBABILITY_SLACK).all(-1)
        elif name == "probs":
            valid = (parameter >= -PROBABILITY_SLACK) & (parameter <= 1 + PROBABILITY_SLACK)
        elif any(bound is not None for bound in bounds(constraint)):
            valid = elementwise(constraint).check(parameter)
        else:
            continue
        if isinstance(mask, Tensor) and not fn.event_shape and valid.shape == fn.batch_shape:
            valid = valid | ~mask
        yield valid.all()
    for part in vars(fn).values():
        if isinstance(part, Distribution):
            aligned = not fn.event_shape and part.batch_shape == fn.batch_shape
            yield from valid_parameters(part, mask if aligned else True)


def within_bounds(fn: Any, value: Tensor, declared: bool = True) -> Tensor | None:
    """Return whether each event of `value` is inside the support's bounds; None if it has none.

    With `declared=False`, the value is known to lie in `fn.support`. Only bounds that `fn.support`
    leaves out are then checked, such as those of a shifted exponential.
    """
    if not isinstance(fn, Distribution):
        return None
    inner = list(layers(fn))[-1]
    event_dim = len(fn.event_shape)
    if isinstance(inner, MixtureSameFamily):
        per_component = value.unsqueeze(-1 - len(inner.event_shape))
        inside = within_bounds(inner.component_distribution, per_component, declared)
        return _all_of_last(
            None if inside is None else inside.any(-1), event_dim - len(inner.event_shape)
        )
    try:
        lower, upper = bounds(inner.support) if declared else (None, None)
    except NotImplementedError:
        return None
    if declared and elementwise(inner.support).event_dim:  # Its bound is not one per element.
        upper = None
    inside = None
    if lower is not None:
        inside = value >= lower
    if upper is not None:
        inside = value <= upper if inside is None else inside & (value <= upper)
    inside = _all_of_last(inside, event_dim)
    if _hides_its_support(inner):
        for transform in reversed(inner.transforms):
            value = transform.inv(value)
        extra = event_dim - len(inner.base_dist.event_shape)
        base = _all_of_last(within_bounds(inner.base_dist, value), extra)
        if base is not None:
            inside = base if inside is None else inside & base
    return inside


def _hides_its_support(fn: Distribution) -> bool:
    """Whether `fn.support` may be too large. A shifted exponential declares the whole real line."""
    return isinstance(fn, TransformedDistribution) and (
        type(fn).support is TransformedDistribution.support
    )


def _all_of_last(flags: Tensor | None, dims: int) -> Tensor | None:
    if flags is None or min(dims, flags.dim()) <= 0:
        return flags
    return flags.flatten(-min(dims, flags.dim())).all(-1)
