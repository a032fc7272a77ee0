"""A model's potential at one point, written so that it can be traced."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from torch_bdl.program import is_recording
from torch_bdl.program.origins import labelled
from torch_bdl.target.edges import concentrations, value_and_corrections
from torch_bdl.target.evaluate.failures import is_numerical_fault
from torch_bdl.target.model.contraction import sum_out
from torch_bdl.target.model.stable import with_batchable_stable
from torch_bdl.target.model.survey import Survey, changing_site_error
from torch_bdl.target.sites import Site, split
from torch_bdl.target.state import validation
from torch_bdl.target.supports import (
    Message,
    counted,
    fill_masked,
    is_real,
    is_simplex,
    log_density,
    support_of,
    valid_parameters,
    within_bounds,
)

Chooser = Callable[[Site, Any], Tensor]
"""Given a site and its distribution in this run, return its value."""

Placer = Callable[[Site, Any, Tensor], tuple[Tensor, Tensor | None]]
"""(pooled site, distribution, its part of x) -> (its unconstrained value, that part's log prior).

A log prior of None leaves the site to be scored as usual.
"""


class SetLatents(Messenger):
    """Let `choose` set each continuous latent site as the model reaches it."""

    def __init__(self, survey: Survey, choose: Chooser) -> None:
        super().__init__()
        self.waiting = {site.name: site for site in survey.sites}
        self.choose = choose
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg) or fn.has_enumerate_support:
            return
        site = self.waiting.pop(name, None)
        if site is None:
            raise changing_site_error(name)
        msg["value"] = self.values[name] = self.choose(site, fn)

    def __exit__(self, kind: Any, *rest: Any) -> None:
        super().__exit__(kind, *rest)
        if kind is None and self.waiting:
            raise changing_site_error(next(iter(self.waiting)))


def latents_of(model: Callable[[], Any], survey: Survey, choose: Chooser) -> dict[str, Tensor]:
    """Run the model only as far as its last continuous latent site, and return their values."""

    def choose_or_stop(site: Site, fn: Any) -> Tensor:
        value = latents.values[site.name] = choose(site, fn)
        if not latents.waiting:
            raise _AllSet
        return value

    latents = SetLatents(survey, choose_or_stop)
    with suppress(_AllSet), validation(False), torch.no_grad(), latents:
        model()
    return latents.values


class _AllSet(BaseException):
    """Stops the model once all sites are set. Not an `Exception`, which the model might catch."""


class GuardData(Messenger):
    """Fill masked data and check its bounds, as `score` does, when Pyro computes the density."""

    def _pyro_sample(self, msg: Message) -> None:
        if msg["is_observed"]:
            msg["value"] = fill_masked(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        if msg["is_observed"] and isinstance(msg["value"], Tensor) and counted(msg) is not False:
            inside = within_bounds(msg["fn"], msg["value"])
            if inside is not None:
                pyro.factor(f"{msg['name']} is in bounds", inside.log())


def enumerate_in_parallel(site: Message) -> dict[str, Any]:
    """Configure a discrete latent site to be summed out, for `poutine.infer_config`."""
    if site["type"] != "sample" or site["is_observed"] or site_is_subsample(site):
        return {}
    discrete = site["fn"].has_enumerate_support
    return {"enumerate": "parallel", "expand": False, "num_samples": None} if discrete else {}


class Density:
    """The joint density of a model that takes no arguments, with discrete sites summed out."""

    def __init__(self, model: Callable[[], Any], survey: Survey) -> None:
        self.survey = survey
        self.model = model
        if survey.discrete:
            configured = poutine.infer_config(model, config_fn=enumerate_in_parallel)
            self.model = poutine.enum(configured, first_available_dim=-1 - survey.plate_depth)

    def potential(self, x: Tensor, place: Placer | None = None) -> Tensor:
        """Return V at x (dim,), or +∞ where Pyro would reject a parameter or a value."""
        trace, log_jacobians, conditions = self.run(x, place)
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        conditions += [c for site in sites for c in valid_parameters(site["fn"], counted(site))]
        if self.survey.discrete:
            log_terms = [
                labelled("the sum over the discrete sites", sum_out, trace, self.survey.plate_depth)
            ]
        else:
            log_terms = [site["log_prob"].sum() for site in sites]
        total = reduce(torch.add, [term.to(x) for term in log_terms + log_jacobians])
        valid = reduce(torch.logical_and, conditions, x.new_ones((), dtype=torch.bool))
        return torch.where(valid, x.new_zeros(()), torch.inf) - total

    def run(self, x: Tensor, place: Placer | None = None) -> tuple[Any, list[Tensor], list[Tensor]]:
        """Return the scored trace at x (dim,), the log Jacobians, and the walls' conditions."""
        free = split(x, self.survey.sites)
        log_jacobians, conditions, placed, corrections = {}, [], {}, {}

        def choose(site: Site, fn: Any) -> Tensor:
            if site.walled:
                conditions.append(_inside_walls(site, free[site.name]))
                return _off_the_walls(site, site.to_value(free[site.name], site.support))
            if place is not None and site.pooled:
                free[site.name], log_prior = place(site, fn, free[site.name])
                if log_prior is not None:
                    placed[site.name] = log_prior
                    return biject_to(support_of(fn))(free[site.name])
            if is_real(support_of(fn)):
                return free[site.name]
            # The transform comes from this run's support, which may depend on other sites.
            transform = biject_to(support_of(fn))
            value = transform(free[site.name])
            if value.shape != site.shape:
                raise ValueError(
                    f"The support of site {site.name!r} changes shape or depends on a discrete "
                    "site. Sample it on a fixed support and rescale it in the model."
                )
            lost = None
            if site.piles_up and concentrations(fn) is not None:
                value, corrections[site.name], lost = value_and_corrections(
                    fn, free[site.name], value
                )
            log_jacobian = transform.log_abs_det_jacobian(free[site.name], value)
            if lost is not None:
                log_jacobian = log_jacobian + lost.reshape(*log_jacobian.shape, -1).sum(-1)
            log_jacobians[site.name] = log_jacobian
            return value

        with poutine.trace() as tracer, SetLatents(self.survey, choose):
            self.model()
        trace = prune_subsample_sites(tracer.trace)
        for name, site in list(trace.nodes.items()):
            if site["type"] != "sample":
                continue
            if site["is_observed"] and counted(site) is False:
                trace.remove_node(name)
            elif name in placed:
                site["log_prob"] = site["unscaled_log_prob"] = x.new_zeros(site["fn"].batch_shape)
            else:
                labelled(f"the log density of site {name!r}", score, site, corrections.get(name))
        for name in free:
            twin = trace.nodes.get(name.removesuffix("_unobserved") + "_observed")
            if name.endswith("_unobserved") and twin and isinstance(twin["mask"], Tensor):
                log_jacobians[name] = _pin_unused(twin, free[name], log_jacobians.get(name))
        return (
            trace,
            [term.sum() for term in (*log_jacobians.values(), *placed.values())],
            conditions,
        )


def score(site: Message, correction: Tensor | None = None) -> None:
    """Store a site's log density in it as Pyro does, but -∞ for a value outside the support.

    `correction` is added to it, before any scale and mask.
    """
    fn = with_batchable_stable(site["fn"]) if is_recording() else site["fn"]
    value = fill_masked(site) if site["is_observed"] else site["value"]
    try:
        log_prob = log_density(fn, value, *site["args"], **site["kwargs"])
    except ValueError as error:
        if not is_numerical_fault(error):
            raise
        first, _, rest = str(error).partition(", but found")
        raise ValueError(f"{first} at site {site['name']!r}, but found{rest}") from error
    if correction is not None:
        log_prob = log_prob + correction
    if isinstance(value, Tensor):
        inside = within_bounds(fn, value, declared=site["is_observed"])
        if inside is not None:
            log_prob = log_prob.where(inside, -torch.inf)
    site["unscaled_log_prob"] = log_prob
    site["log_prob"] = scale_and_mask(log_prob, site["scale"], site["mask"])


def _pin_unused(observed: Message, free: Tensor, log_jacobian: Tensor | None) -> Tensor:
    """Give a standard normal density to the coordinates that `obs_mask` leaves unused.

    Pyro makes a latent value for every entry, observed or not. Those of the observed entries do
    not affect the density, so they would drift without limit.
    """
    shape = observed["fn"].batch_shape
    unused = observed["mask"].expand(shape)
    pinned = -free.reshape(*shape, -1).square().sum(-1) / 2
    rest = 0.0 if log_jacobian is None else log_jacobian.reshape(*shape, -1).sum(-1)
    return pinned.where(unused, rest)


def _inside_walls(site: Site, free: Tensor) -> Tensor:
    lower, upper = site.walls()
    inside = ((free >= lower) & (free <= upper)).all()
    if is_simplex(site.support):
        rounding = site.shape[-1] * torch.finfo(site.dtype).eps
        inside = inside & (free.sum(-1) <= 1 + rounding).all()
    return inside


def _off_the_walls(site: Site, value: Tensor) -> Tensor:
    """Move a value that is on a wall just inside, where densities and their gradients exist."""
    tiny = torch.finfo(site.dtype).tiny
    if is_simplex(site.support):
        inner = value.clamp(min=tiny)
    else:
        lower, upper = site.walls()
        inner = value.clamp(lower.nextafter(upper) + tiny, upper.nextafter(lower) - tiny)
    return value + (inner - value).detach()
