"""Non-centred coordinates for the sites whose prior has a latent scale. See `Centring`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Hierarchy, conditional
from torch_bdl.target.evaluate.framed import Recentred
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import Density
from torch_bdl.target.sites import Site
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import location_and_scale, standardised


class Pooling:
    """A model's pooled sites. Their coordinates, in the sampler's order, are the "members"."""

    def __init__(self, density: Density, example: Tensor, sites: list[Site]) -> None:
        self.density, self.example, self.sites = density, example, sites
        names = {site.name for site in sites}
        flags = [site.name in names for site in density.survey.sites for _ in range(site.size)]
        self.columns = torch.tensor(flags, device=example.device).nonzero().squeeze(1)
        self.priors = self._collecting(lambda site, fn, x: (x, *_parameters(site, fn)), 1)

    @classmethod
    def of(cls, density: Density, example: Tensor) -> "Pooling | None":
        """Return None if no site is pooled, or their priors cannot be read in a batch."""
        if not any(site.pooled for site in density.survey.sites):
            return None
        sites = []

        def note(site: Site, fn: Any, free: Tensor) -> tuple[Tensor, None]:
            # A prior that depends on a summed-out site has axes for that site's values.
            shapes = [parameter.shape for parameter in location_and_scale(fn) or ()]
            if np.broadcast_shapes(site.free_shape, *shapes) == site.free_shape:
                sites.append(site)
            return free, None

        with private_rng(), validation(False), torch.no_grad():
            density.run(example, note)
        pooling = cls(density, example, sites) if sites else None
        return pooling if pooling and pooling.priors.program else None

    def hierarchy(self, x: Tensor) -> Hierarchy:
        return Hierarchy(x[:, self.columns], *self.priors(x))

    def recentred(self, centring: Centring) -> Recentred | None:
        sizes = [site.size for site in self.sites]
        pairs = zip(centring.precisions.split(sizes), centring.pulls.split(sizes), strict=True)
        factors = dict(zip((site.name for site in self.sites), pairs, strict=True))

        def place(site: Site, fn: Any, z: Tensor) -> tuple[Tensor, Tensor | None]:
            if site.name not in factors:
                return z, None
            precisions, pulls = (part.to(z).view(site.free_shape) for part in factors[site.name])
            locations, scales = _parameters(site, fn)
            shifts, deviations = conditional(locations, scales, precisions, pulls)
            # Score the prior before adding the location. In a funnel's neck, adding it would round
            # the small offset away.
            offsets = shifts + deviations * z
            log_prior = standardised(fn).log_prob(offsets / scales) + (deviations / scales).log()
            return locations + offsets, log_prior

        def from_base(x: Tensor) -> Tensor:
            values, locations, scales = self.hierarchy(x)
            shifts, deviations = conditional(locations, scales, centring.precisions, centring.pulls)
            return x.index_copy(1, self.columns, ((values - locations - shifts) / deviations).to(x))

        members = self._collecting(lambda *arguments: (place(*arguments)[0],), 0)
        if members.program is None:
            return None
        return Recentred(
            partial(self.density.potential, place=place),
            lambda z: z.index_copy(1, self.columns, members(z)[0]),
            from_base,
        )

    def _collecting(
        self, visit: Callable[[Site, Any, Tensor], tuple[Tensor, ...]], first: int
    ) -> Rowwise:
        """Trace a run of the model that calls `visit` at each pooled site.

        The first tensor that `visit` returns becomes the site's unconstrained value. The outputs
        are its tensors from index `first` on, each joined over the sites to shape (members,).
        """

        def run(x: Tensor) -> tuple[Tensor, ...]:
            seen: dict[str, tuple[Tensor, ...]] = dict.fromkeys((s.name for s in self.sites), ())

            def place(site: Site, fn: Any, free: Tensor) -> tuple[Tensor, None]:
                if site.name in seen:
                    seen[site.name] = visit(site, fn, free)
                    free = seen[site.name][0]
                return free, None

            with validation(False), torch.no_grad():
                self.density.run(x, place)
            parts = list(zip(*seen.values(), strict=True))[first:]
            return tuple(torch.cat([value.reshape(-1).to(x) for value in part]) for part in parts)

        with private_rng():
            return Rowwise(run, self.example)


def _parameters(site: Site, fn: Any) -> tuple[Tensor, Tensor]:
    parameters = location_and_scale(fn)
    assert parameters is not None
    return parameters[0].expand(site.free_shape), parameters[1].expand(site.free_shape)
