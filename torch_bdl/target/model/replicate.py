"""Draw new data in place of a model's observations."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.target.supports import Message, counted, layers


class Replicate(Messenger):
    """Give each site in `data` a new value, which the rest of the model then sees.

    Args:
        data: The names of the observed sites to draw.
        discrete: The names of discrete latent sites, already set, whose masked entries to draw.
        given: Values to take instead of drawing them.

    Attributes:
        values: What was drawn, by site.
        log_probs: The total log density of each of those. It shows what they were drawn from.
    """

    def __init__(
        self, data: Collection[str], discrete: Collection[str], given: Mapping[str, Tensor]
    ) -> None:
        super().__init__()
        self.data, self.discrete, self.given = data, discrete, given
        self.values: dict[str, Tensor] = {}
        self.log_probs: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if name in self.data:
            value = self.given[name] if self.given else _new_data(msg)
        elif name in self.discrete and isinstance(mask := counted(msg), Tensor):
            # A mask hides an entry's prior too, so its draw so far is uniform.
            value = self.given[name] if self.given else msg["value"].where(mask, _new_data(msg))
        else:
            return
        msg["value"] = self.values[name] = value
        law = list(layers(msg["fn"]))[-1]
        self.log_probs[name] = law.log_prob(value).nan_to_num(0.0, 0.0, 0.0).sum()


def _new_data(site: Message) -> Tensor:
    """Draw an independent value for each entry that the site's density covers."""
    old, fn = site["value"], site["fn"]
    law, shape = list(layers(fn))[-1], old.shape
    if isinstance(law, Distribution):
        shape = torch.Size(np.broadcast_shapes(fn.batch_shape + fn.event_shape, old.shape))
        batch_shape = shape[: len(shape) - len(law.event_shape)]
        law = law if law.batch_shape == batch_shape else law.expand(batch_shape)
    remedy = "Give it a distribution that can draw its data, or leave posterior_predictive out."
    try:
        # `sample` of a Normal reads its scale to check it, which a trace cannot follow.
        new = law.rsample() if getattr(law, "has_rsample", False) else law.sample()
    except NotImplementedError as error:
        raise ValueError(
            f"Site {site['name']!r} cannot be replicated: its {type(law).__name__} has no "
            f"sample(). {remedy}"
        ) from error
    if new.numel() != shape.numel():
        raise ValueError(
            f"Site {site['name']!r} cannot be replicated: its data have shape {tuple(shape)}, but "
            f"its {type(law).__name__} draws shape {tuple(new.shape)}. {remedy}"
        )
    new = new.reshape(old.shape if old.numel() == shape.numel() else shape)
    # Whole numbers may be observed under a continuous distribution.
    return new.to(old.dtype) if old.is_floating_point() or _is_discrete(law) else new


def _is_discrete(law: Distribution) -> bool:
    try:
        return bool(getattr(law, "support", None) and law.support.is_discrete)  # type: ignore
    except NotImplementedError:
        return False
