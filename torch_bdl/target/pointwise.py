"""A model's data, and the log likelihood of each observation at each draw."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_bdl.target.density import score
from torch_bdl.target.discrete import sample_discrete
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import counted


def observed_sites(model: Callable[[], Any], draw: Mapping[str, Tensor]) -> dict[str, Any]:
    """Run the model at one draw, and return its observed sites, leaving out `pyro.factor`."""
    with validation(False), torch.no_grad():
        trace = poutine.trace(poutine.condition(model, dict(draw))).get_trace()
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and site["is_observed"] and name not in draw
        if not (site_is_subsample(site) or isinstance(site["fn"], dist.Unit))
        if counted(site) is not False and isinstance(site["value"], Tensor)
    }


def log_likelihoods(model: Callable[[], Any], samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return {site: (draws, *batch_shape)}. Discrete sites are drawn first, not summed out."""
    with private_rng(0):
        samples = {**samples, **sample_discrete(model, samples)}
    device = next(iter(samples.values())).device
    rows = torch.cat([v.reshape(len(v), -1).to(device, torch.float64) for v in samples.values()], 1)
    names: list[str] = []

    def scored(row: Tensor) -> tuple[Tensor, ...]:
        parts = row.split([values[0].numel() for values in samples.values()])
        draw = {
            name: part.to(v).reshape(v.shape[1:])
            for (name, v), part in zip(samples.items(), parts, strict=True)
        }
        sites = observed_sites(model, draw)
        names[:] = sites
        with validation(False):
            for site in sites.values():
                score(site)
        return tuple(site["log_prob"] for site in sites.values())

    results = Rowwise(scored, rows[0])(rows)
    return dict(zip(names, results, strict=True))
