"""Draw the discrete sites that were summed out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Categorical, OneHotCategorical
from pyro.infer import infer_discrete
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torch_bdl.core.threads import entry_point
from torch_bdl.target.adapted import Adapt
from torch_bdl.target.evaluate.checked import random_rowwise
from torch_bdl.target.evaluate.rowwise import RowFunction
from torch_bdl.target.model.density import GuardData, SetLatents, enumerate_in_parallel
from torch_bdl.target.model.survey import Survey, survey_model
from torch_bdl.target.sites import Site, check_particles
from torch_bdl.target.state import validation
from torch_bdl.target.supports import Message


@entry_point
def sample_discrete(
    model: Callable[..., Any], samples: Mapping[str, Tensor], /, *args: Any, **kwargs: Any
) -> dict[str, Tensor]:
    """Draw a model's discrete latent sites, given each draw of its continuous ones.

    The sampler sums discrete sites out, so `mcmc.get_samples()` does not contain them. This
    function draws them from their conditional posterior. Together with `samples`, the result is
    a sample of the joint posterior. Call `pyro.set_rng_seed` first to make it reproducible.

    Args:
        model: The Pyro model that was sampled.
        samples: The result of `mcmc.get_samples()`. It must have every continuous latent site,
            each of shape `(draws, *shape)`. Other keys are ignored.
        *args: The model's positional arguments, as given to `mcmc.run`.
        **kwargs: The model's keyword arguments, as given to `mcmc.run`.

    Returns:
        A dict from the name of each discrete latent site to a tensor of shape `(draws, *shape)`.
            It is empty if the model has no such site.

    Raises:
        ValueError: If `samples` lacks a continuous latent site, has a wrong shape, or holds NaN
            or infinity. Also if the model has only discrete latent sites, or has a site that the
            sampler does not support.

    Examples:
        >>> import pyro, pyro.distributions as dist, torch
        >>> def model(y):
        ...     means = pyro.sample("means", dist.Normal(torch.zeros(2), 10).to_event(1))
        ...     with pyro.plate("data", len(y)):
        ...         z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        ...         pyro.sample("y", dist.Normal(means[z], 1), obs=y)
        >>> samples = {"means": torch.tensor([[-9.0, 9.0], [9.0, -9.0]])}
        >>> sample_discrete(model, samples, torch.tensor([-9.0, -8.0, 9.0]))
        {'z': tensor([[0, 0, 1],
                [1, 1, 0]])}
    """
    bound = Adapt({})(partial(model, *args, **kwargs))
    survey = survey_model(bound)
    if not survey.discrete:
        return {}
    sites = survey.sites
    if not sites:
        raise ValueError("The model has no continuous latent site. Use pyro.infer.infer_discrete.")
    continuous = {site.name: samples[site.name] for site in sites if site.name in samples}
    values = check_particles(continuous, sites, "samples", "draws")
    rows = torch.cat(
        [v.reshape(len(v), -1).to(survey.device, survey.dtype) for v in values.values()], 1
    )
    draw = discrete_sampler(bound, survey)
    drawn = random_rowwise(draw, rows[0], batched=True)(rows)
    return dict(zip(survey.discrete, drawn, strict=True))


def discrete_sampler(model: Callable[[], Any], survey: Survey) -> RowFunction:
    """Return a function from a row of the continuous sites' values to a draw of the discrete."""

    def draw(row: Tensor) -> tuple[Tensor, ...]:
        columns = row.split([site.shape.numel() for site in survey.sites])
        parts = {site.name: part for site, part in zip(survey.sites, columns, strict=True)}
        discrete = _DiscreteValues()

        def choose(site: Site, _: Any) -> Tensor:
            return parts[site.name].reshape(site.shape).to(site.device, site.dtype)

        def conditioned() -> None:
            with discrete, GuardData(), SetLatents(survey, choose):
                model()

        configured = poutine.infer_config(conditioned, config_fn=enumerate_in_parallel)
        with validation(False), torch.no_grad():
            infer_discrete(configured, first_available_dim=-1 - survey.plate_depth)()
        return tuple(
            discrete.values[name].reshape(shape) for name, shape in survey.discrete.items()
        )

    return draw


class _DiscreteValues(Messenger):
    """Keep each site's latest value. One-hot sites, on which Pyro fails, are drawn as indices."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Tensor] = {}
        self.one_hot_rows: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Message) -> None:
        if isinstance(msg["fn"], OneHotCategorical) and not msg["is_observed"]:
            logits = msg["fn"].logits
            msg["fn"] = Categorical(logits=logits)
            self.one_hot_rows[msg["name"]] = logits.new_ones(logits.shape[-1]).diag()

    def _pyro_post_sample(self, msg: Message) -> None:
        if msg["name"] in self.one_hot_rows:
            msg["value"] = self.one_hot_rows[msg["name"]][msg["value"]]
        self.values[msg["name"]] = msg["value"]
