"""Run a model a few times to find its sites, and refuse what cannot be sampled."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.constraints import Constraint

from torch_bdl.target.edges import may_pile_up
from torch_bdl.target.evaluate.failures import is_numerical_fault, is_undefined
from torch_bdl.target.sites import Site
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import Message, counted, layers, location_and_scale, support_of

# A support that is the same at this many random points is taken to be fixed.
RUNS = 3
# Tries to complete one run. It may fail at a random point, as a Cholesky factorisation can.
ATTEMPTS = 100


@dataclass
class Survey:
    """What one run of a model showed.

    Attributes:
        sites: The continuous latent sites, in the model's order.
        discrete: The shapes of the discrete latent sites.
        observed: The observed values, some of which may be computed from latent sites.
        data: The observed values that do not depend on latent sites.
        plate_depth: How many batch dimensions the plates take.
        normalised: Whether every prior is proper and unscaled.
        has_factor: Whether the model calls `pyro.factor`.
        log_excess: What summing over masked discrete entries adds to the log density.
    """

    sites: list[Site] = field(default_factory=list)
    discrete: dict[str, torch.Size] = field(default_factory=dict)
    observed: dict[str, Tensor] = field(default_factory=dict)
    data: dict[str, Tensor] = field(default_factory=dict)
    plate_depth: int = 0
    normalised: bool = True
    has_factor: bool = False
    log_excess: float = 0.0

    @property
    def dtype(self) -> torch.dtype:
        data = [value.dtype for value in self.observed.values() if value.is_floating_point()]
        return reduce(torch.promote_types, [site.dtype for site in self.sites] + data, torch.half)

    @property
    def device(self) -> torch.device:
        devices = [site.device for site in self.sites] + [v.device for v in self.observed.values()]
        return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def survey_model(model: Callable[[], Any]) -> Survey:
    """Find the sites of a model that takes no arguments."""
    with private_rng(0), validation(False), torch.enable_grad():
        # ImproperUniform has no dtype, so it takes the one that suits the rest of the model.
        surveyor = _Surveyor(torch.get_default_dtype())
        try:
            first = surveyor.run(model)
            if surveyor.guessed_dtype and first.dtype != surveyor.dtype:
                surveyor.dtype = first.dtype
                first = surveyor.run(model)
        except RuntimeError as error:
            if not surveyor.guessed_dtype or "double" not in str(error).lower():
                raise
            surveyor.dtype = torch.float64
            first = surveyor.run(model)
        others = [surveyor.run(model) for _ in range(RUNS - 1)]
    for other in others:
        _compare(first, other)
    return first


def changing_site_error(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} appears or changes shape depending on the values of other sites. "
        "Sample it in every run of the model, with one shape."
    )


def _compare(first: Survey, other: Survey) -> None:
    """Update `first` from another run: mark moving supports, and drop `data` that changed."""
    shapes = [{s.name: s.shape for s in run.sites} for run in (first, other)]
    for name in (*shapes[0], *shapes[1]):
        if shapes[0].get(name) != shapes[1].get(name):
            raise changing_site_error(name)
    for name, value in list(first.data.items()):
        if name not in other.data or not torch.equal(
            value.nan_to_num(), other.data[name].nan_to_num()
        ):
            del first.data[name]
    first.normalised &= first.log_excess == other.log_excess
    again = {site.name: site for site in other.sites}
    for site in first.sites:
        point = torch.ones(site.free_shape, dtype=site.dtype, device=site.device)
        images = biject_to(site.support)(point), biject_to(again[site.name].support)(point)
        site.moving |= not torch.equal(*images)
        site.piles_up |= again[site.name].piles_up


def _detached(support: Any) -> Any:
    """Copy a support's tensors, so that it can be pickled and later writes do not reach it."""
    if isinstance(support, Tensor):
        return support.detach().clone()
    if not isinstance(support, Constraint):
        return support
    parts = {key: _detached(part) for key, part in vars(support).items()}
    if all(part is vars(support)[key] for key, part in parts.items()):
        return support
    support = copy(support)
    vars(support).update(parts)
    return support


class _Surveyor(Messenger):
    """Runs the model at a random point, and fills in a `Survey`."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype
        self.guessed_dtype = False
        self.from_prior = False
        self.survey = Survey()

    def run(self, model: Callable[[], Any]) -> Survey:
        for attempt in range(ATTEMPTS):
            self.survey, self.from_prior = Survey(), attempt % 2 == 1
            try:
                with self:
                    model()
            except Exception as error:
                if not is_numerical_fault(error):
                    raise
                fault = error
            else:
                return self.survey
        if not is_undefined(fault):  # An error at every point is a bug, and is shown as it is.
            raise fault
        raise ValueError(
            f"The model has no finite starting point: it failed at each of {ATTEMPTS} random "
            f"points, with: {fault}"
        ) from fault

    def _pyro_sample(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            return
        for frame in msg["cond_indep_stack"]:
            if frame.vectorized:
                self.survey.plate_depth = max(self.survey.plate_depth, -frame.dim)
        if msg["is_observed"]:
            self._observed(msg)
        elif msg["value"] is not None:
            return
        elif not isinstance(fn, Distribution):
            raise ValueError(f"Site {name!r} has no density. Give it a Pyro distribution.")
        elif fn.has_enumerate_support:
            self.survey.discrete[name] = fn.batch_shape + fn.event_shape
            self._count_masked_entries(msg)
        elif support_of(fn).is_discrete:
            raise ValueError(
                f"The discrete site {name!r} cannot be summed out: its distribution, "
                f"{type(fn).__name__}, cannot list its values. Use one with finitely many, such as "
                "Categorical, in a pyro.plate instead of .to_event(); or make the site continuous."
            )
        elif any(isinstance(layer, dist.Delta) for layer in layers(fn)):
            raise ValueError(
                f"The latent site {name!r} is a Delta, which has no density to sample. Record "
                "the value with pyro.deterministic instead."
            )
        else:
            self._latent(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        fn = msg["fn"]
        if site_is_subsample(msg) and fn.subsample_size is not None and fn.subsample_size < fn.size:
            raise ValueError(
                f"The plate {msg['name']!r} is subsampled, which makes the density random. "
                "Remove its subsample_size, or use BayesianNetwork(batch_size=...)."
            )

    def _observed(self, msg: Message) -> None:
        name, value, mask = msg["name"], msg["value"], counted(msg)
        if mask is False or not isinstance(value, Tensor):
            return
        self.survey.has_factor |= isinstance(msg["fn"], dist.Unit)
        self.survey.observed[name] = value
        if value.requires_grad:
            return
        self.survey.data[name] = value
        if (value.isnan() & mask).any():
            raise ValueError(
                f"The data observed at site {name!r} holds NaN. Remove those entries, or hide "
                "them with poutine.mask(mask=~data.isnan())."
            )

    def _count_masked_entries(self, msg: Message) -> None:
        """Add to `log_excess`: summing out a masked entry gives its number of values, and not 1."""
        fn, mask = msg["fn"], torch.as_tensor(counted(msg))
        if not mask.all():
            shape = np.broadcast_shapes(mask.shape, fn.batch_shape + (1,) * len(fn.event_shape))
            values = len(fn.enumerate_support(expand=False))
            self.survey.log_excess += int((~mask).expand(shape).sum()) * math.log(values)

    def _latent(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        try:
            transform = biject_to(support_of(fn))
        except NotImplementedError:
            raise ValueError(
                f"Site {name!r} has the support {fn.support}, which has no map to unconstrained "
                "space. Reparameterise it with poutine.reparam."
            ) from None
        shape = torch.Size(fn.batch_shape + fn.event_shape)
        try:
            draw = fn.sample()
        except (NotImplementedError, RuntimeError):
            draw = None
        like = draw if draw is not None else self._any_parameter(fn)
        if draw is None:
            blank = like.new_empty(transform.inverse_shape(shape))
        else:
            blank = transform.inv(draw)  # inverse_shape would import sympy, which is slow.
        value = transform(4 * torch.rand_like(blank) - 2)
        if self.from_prior and draw is not None:
            value = draw
        flat = any(isinstance(layer, dist.ImproperUniform) for layer in layers(fn))
        proper = not flat and bool(torch.as_tensor(counted(msg)).all())
        plain = proper and bool(torch.as_tensor(msg["scale"] == 1).all())
        self.survey.normalised &= plain
        site = Site(name, shape, transform.inv(value).detach(), _detached(support_of(fn)), proper)
        parameters = location_and_scale(fn)
        site.pooled = plain and parameters is not None and parameters[1].requires_grad
        site.pooled &= not name.endswith("_unobserved")  # `obs_mask` leaves most of these unused.
        site.piles_up = may_pile_up(fn)
        self.survey.sites.append(site)
        msg["value"] = value.detach().requires_grad_()

    def _any_parameter(self, fn: Distribution) -> Tensor:
        for layer in layers(fn):
            for parameter in vars(layer).values():
                if isinstance(parameter, Tensor) and parameter.is_floating_point():
                    return parameter
        self.guessed_dtype = True
        return torch.empty((), dtype=self.dtype, device=self.survey.device)
