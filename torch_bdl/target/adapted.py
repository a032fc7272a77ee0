"""Wrap priors so that each is a torch distribution whose support selects the right transform.

The sampler gets a site's transform from `biject_to(support)`. So a transform that the user passes
in `transforms=` is turned into a support, for which `biject_to` returns its inverse.
"""

import io
import pickle
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from torch_bdl.target.state import private_rng
from torch_bdl.target.supports import Message, within_bounds


class _Domain(constraints.Constraint):
    """The support given by a user's transform, which maps constrained values to unconstrained."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        self.event_dim = transform.domain.event_dim

    def check(self, value: Tensor) -> Tensor:
        return self.transform.domain.check(value)

    def __repr__(self) -> str:
        return f"the domain of {self.transform}"

    def __reduce__(self) -> tuple[Any, ...]:
        return _domain, (pickled(self.transform),)


def _domain(content: bytes) -> _Domain:
    """Rebuild a pickled `_Domain`."""
    return _Domain(pickle.loads(content))


def pickled(value: Any) -> bytes:
    """Like `pickle.dumps`, but an inverse transform still works after it is loaded.

    Torch's own pickling drops the link from an inverse transform to the transform it inverts.
    """

    class Keeping(pickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if not isinstance(item, Transform):
                return NotImplemented
            if type(item).__name__ == "_InverseTransform":
                return getattr, (item.inv, "inv")
            return object.__new__, (type(item),), vars(item) | {"_inv": None}

    Keeping(content := io.BytesIO()).dump(value)
    return content.getvalue()


biject_to.register(_Domain, lambda domain: domain.transform.inv)


class _Adapted(dist.TorchDistribution):
    """Wraps the distribution `law` to give it the shapes and the support that are passed in."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(
        self, law: Any, batch_shape: torch.Size, event_shape: torch.Size, support: Any
    ) -> None:
        self.law, self._support = law, support
        super().__init__(batch_shape, event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.law.sample()

    def log_prob(self, value: Tensor) -> Tensor:
        log_prob = self.law.log_prob(value)
        if not isinstance(self.law, Distribution):
            return log_prob.sum()
        inside = within_bounds(self.law, value)
        return log_prob if inside is None else log_prob.where(inside, -torch.inf)


class Adapt(Messenger):
    """Wrap each prior that is not a torch distribution, or for which the user gave a transform."""

    def __init__(self, transforms: Mapping[str, Transform]) -> None:
        super().__init__()
        self.domains = {name: _Domain(transform) for name, transform in transforms.items()}
        self.shapes: dict[str, torch.Size] = {}

    def _pyro_sample(self, msg: Message) -> None:
        name, law = msg["name"], msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg):
            return
        if isinstance(law, Distribution):
            if name in self.domains and not law.has_enumerate_support:
                msg["fn"] = _Adapted(law, law.batch_shape, law.event_shape, self.domains[name])
        elif isinstance(law, dist.Distribution):
            if name not in self.shapes:
                with private_rng(0):
                    self.shapes[name] = law.sample().shape
            own: Any = getattr(law, "support", constraints.real)
            support = self.domains.get(name, own)
            msg["fn"] = _Adapted(law, torch.Size(), self.shapes[name], support)
