"""What one run of a model shows an export: its data, its deterministic sites and its plates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import Message, counted, layers


class Plates(NamedTuple):
    """The plates around a site."""

    by_dim: dict[int, tuple[str, int]]  # Pyro's negative dim -> name and size, -1 if not given
    event_dim: int

    def of_axes(self, shape: tuple[int, ...], has_event: bool = True) -> list[str | None]:
        """Return the plate that each axis runs along, or None. A broadcast axis has none."""
        batch_dims = len(shape) - (self.event_dim if has_event else 0)
        names: list[str | None] = []
        for axis, length in enumerate(shape):
            name, size = self.by_dim.get(axis - batch_dims, (None, 0))
            fits = length == size or (size == -1 and length > 1)
            names.append(name if fits else None)
        return names


@dataclass
class Outline:
    """The sites of a model at one draw.

    Attributes:
        observed: The observed values, without `pyro.factor`.
        deterministic: The values of `pyro.deterministic`, and of reparameterised sites.
        plates: Those of every site.
        missing: The continuous latent sites that the draw lacks.
    """

    observed: dict[str, Tensor] = field(default_factory=dict)
    deterministic: dict[str, Tensor] = field(default_factory=dict)
    plates: dict[str, Plates] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)


class Listen(Messenger):
    """Keep each sample site. Unlike Pyro's trace, it lets a plate share its name."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, Message] = {}

    def _pyro_post_sample(self, msg: Message) -> None:
        if not site_is_subsample(msg):
            self.sites[msg["name"]] = msg


def outline_model(model: Callable[[], Any], draw: Mapping[str, Tensor]) -> Outline:
    with private_rng(0), validation(False), torch.no_grad(), Listen() as heard:
        poutine.condition(model, dict(draw))()
    outline = Outline()
    for name, site in heard.sites.items():
        if not isinstance(site["value"], Tensor) or isinstance(site["fn"], dist.Unit):
            continue
        outline.plates[name] = _plates(site)
        if name in draw:
            continue
        if not site["is_observed"]:
            if not getattr(site["fn"], "has_enumerate_support", False):
                outline.missing.append(name)
        elif counted(site) is not False:
            outline.observed[name] = site["value"]
        elif any(isinstance(layer, dist.Delta) for layer in layers(site["fn"])):
            outline.deterministic[name] = site["value"]
    return outline


def _plates(site: Message) -> Plates:
    by_dim = {f.dim: (f.name, f.size) for f in site["cond_indep_stack"] if f.vectorized}
    axes = site["value"].dim()
    event_dim = len(getattr(site["fn"], "event_shape", site["value"].shape))
    if site["infer"].get("_deterministic") and event_dim == axes:
        # By default Pyro calls every axis an event's, but a value in a plate starts with its axes.
        event_dim = max(0, axes + min(by_dim, default=0))
    return Plates(by_dim, event_dim)
