"""The point that the user wants the run to start near, in Pyro's unconstrained space."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_bdl.core.ensemble import Potential
from torch_bdl.target.evaluate.failures import is_numerical_fault
from torch_bdl.target.model.coordinates import Coordinates
from torch_bdl.target.model.density import SetLatents
from torch_bdl.target.sites import UNCONSTRAINED, Site
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import Message, is_real, support_of

# How many times to try `init_strategy` for a point of finite density. NUTS uses the same number.
ATTEMPTS = 100
# Warn if the log density of `initial_params` is higher by more than this when they are read as
# constrained values. The user then probably forgot to transform them.
CONSTRAINED_MARGIN = 30.0


def from_strategy(
    strategy: Callable[[Message], Any], coordinates: Coordinates, seed: int
) -> Tensor:
    """Return the unconstrained point, of shape (dim,), that a Pyro `init_to_*` function chooses.

    A site that gets no value uses `site.example`, a point at which the model has already run.
    """
    free: dict[str, Tensor] = {}  # each site's unconstrained value

    class Choose(SetLatents):
        def _pyro_sample(self, msg: Message) -> None:
            self.message = msg  # `strategy` needs Pyro's message, which `choose` is not given.
            super()._pyro_sample(msg)

    def choose(site: Site, fn: Any) -> Tensor:
        transform, value = biject_to(support_of(fn)), strategy(chooser.message)
        if value is None:
            value = transform(site.example)
        value = torch.as_tensor(value).detach().to(site.device, site.dtype)
        try:
            value = value.expand(site.shape)
        except RuntimeError:
            raise ValueError(
                f"init_strategy gave {site.name!r} a value of shape {tuple(value.shape)}. It must "
                f"have shape {tuple(site.shape)}."
            ) from None
        free[site.name] = transform.inv(value)
        return value

    chooser = Choose(coordinates.survey, choose)
    try:
        with private_rng(seed), validation(False), chooser:
            coordinates.model()
    except Exception as error:
        if not is_numerical_fault(error):
            raise
    return coordinates.join(
        {site.name: free.get(site.name, site.example) for site in coordinates.sites}
    )


def warn_if_constrained(
    params: Mapping[str, Tensor], coordinates: Coordinates, potential: Potential
) -> None:
    """Warn if `initial_params` look like constrained values. They must be unconstrained."""
    bounded = [site for site in coordinates.sites if not is_real(site.support)]
    if not bounded or not all(
        s.shape == s.free_shape and s.contains(params[s.name]) for s in bounded
    ):
        return
    # Compare the potential (negative log density) of the values as given and after transforming.
    reread = {**params, **{site.name: site.transform()(params[site.name]) for site in bounded}}
    points = coordinates.from_unconstrained(
        torch.stack([coordinates.join(params), coordinates.join(reread)])
    )
    given, meant = potential(points)[0].tolist()
    if given > meant + CONSTRAINED_MARGIN:
        warnings.warn(
            f"initial_params seems to hold constrained values for {[s.name for s in bounded]}: "
            f"read that way, it has a far higher density. {UNCONSTRAINED}",
            stacklevel=2,
        )
