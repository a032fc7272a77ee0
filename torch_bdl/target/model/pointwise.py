"""A model's data, and the log likelihood of each observation at each draw."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor

from torch_bdl.target.adapted import Adapt
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import Density, SetLatents, score
from torch_bdl.target.model.held_out import held_out_log_probs
from torch_bdl.target.model.survey import Survey, survey_model
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import Message, counted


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
    """Return log p(y_i | the draw, the other observations) as {site: (draws, *batch_shape)}.

    The other observations matter only if they share a discrete site, which is summed out.
    """
    device = next(iter(samples.values())).device
    rows = torch.cat([v.reshape(len(v), -1).to(device, torch.float64) for v in samples.values()], 1)
    model = Adapt({})(model)
    survey = survey_model(model)

    def draw_in(row: Tensor) -> dict[str, Tensor]:
        parts = row.split([values[0].numel() for values in samples.values()])
        return {
            name: part.to(v).reshape(v.shape[1:])
            for (name, v), part in zip(samples.items(), parts, strict=True)
        }

    with private_rng(0), validation(False), torch.no_grad():
        first = _log_probs(model, draw_in(rows[0]))
    shapes = {name: log_prob.shape for name, log_prob in first.items()}

    def scored(row: Tensor) -> tuple[Tensor, ...]:
        with validation(False), torch.no_grad():
            if not survey.discrete:
                return tuple(_log_probs(model, draw_in(row)).values())
            trace = _enumerated_trace(model, survey, draw_in(row))
            for name in shapes:
                _check_mask(trace.nodes[name], survey.plate_depth)
            return held_out_log_probs(trace, survey.plate_depth, shapes)

    results = Rowwise(scored, rows[0])(rows)
    return {name: result.to(first[name]) for name, result in zip(first, results, strict=True)}


def _log_probs(model: Callable[[], Any], draw: Mapping[str, Tensor]) -> dict[str, Tensor]:
    sites = observed_sites(model, draw)
    for site in sites.values():
        score(site)
    return {name: site["log_prob"] for name, site in sites.items()}


def _enumerated_trace(model: Callable[[], Any], survey: Survey, draw: Mapping[str, Tensor]) -> Any:
    """Return the scored trace at one draw, for all values of the discrete sites at once."""
    with poutine.trace() as tracer, SetLatents(survey, lambda site, _: draw[site.name]):
        Density(model, survey).model()
    trace = prune_subsample_sites(tracer.trace)
    for name, site in list(trace.nodes.items()):
        if site["type"] != "sample":
            continue
        if site["is_observed"] and counted(site) is False:
            trace.remove_node(name)
        else:
            score(site)
            # One row's term is the difference of two sums over all rows, which float32 would lose.
            site["log_prob"] = site["log_prob"].double()
    return trace


def _check_mask(site: Message, plate_depth: int) -> None:
    mask = counted(site)
    if isinstance(mask, Tensor):
        enumerated = mask.shape[: max(0, mask.dim() - plate_depth - len(site["fn"].event_shape))]
        if enumerated.numel() > 1:
            raise ValueError(
                f"Site {site['name']!r} has no log likelihood for each observation: its mask "
                "depends on a discrete site, so it is observed for only some of that site's "
                "values. Observe the data at one site, and let the discrete value choose the "
                "distribution, as dist.MaskedMixture does."
            )
