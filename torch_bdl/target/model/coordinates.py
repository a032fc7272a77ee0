"""Maps between the sampler's space and a model's own."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import identity_transform

from torch_bdl.core.cached import cached_property
from torch_bdl.program import UntraceableError, varying_outputs
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import Chooser, latents_of
from torch_bdl.target.model.survey import Survey
from torch_bdl.target.sites import Site, assign_treatments, check_particles, split
from torch_bdl.target.state import private_rng
from torch_bdl.target.supports import bounds, support_of


class Coordinates:
    """The sampler's coordinates for a model. With a moving support, the maps run the model.

    Attributes:
        unconstrained_example: A point (dim,) of Pyro's unconstrained space at which the model ran.
        example: That point in the sampler's space.
    """

    def __init__(
        self, model: Callable[[], Any], survey: Survey, boundaries: str | Mapping[str, str]
    ) -> None:
        self.model, self.survey, self.sites = model, survey, survey.sites
        self.dtype, self.device = survey.dtype, survey.device
        self.unconstrained_example = self.join({site.name: site.example for site in self.sites})
        unsure = self._find_moving_supports()
        assign_treatments(self.sites, boundaries)
        for site in unsure:
            site.moving |= not site.walled
        self.moving = any(site.moving for site in self.sites)
        self.example = self.from_unconstrained(self.unconstrained_example)

    @property
    def transforms(self) -> dict[str, Transform]:
        return {
            site.name: identity_transform if site.moving or site.walled else site.transform()
            for site in self.sites
        }

    def join(self, parts: Mapping[str, Tensor], rows: tuple[int, ...] = ()) -> Tensor:
        """Join {site: (*rows, ...)} into (*rows, columns)."""
        columns = [parts[site.name].reshape(*rows, -1) for site in self.sites]
        return torch.cat([column.to(self.device, self.dtype) for column in columns], -1)

    def from_unconstrained(self, z: Tensor) -> Tensor:
        """Map Pyro's unconstrained coordinates (..., dim) to the sampler's."""
        parts = split(z, self.sites)
        for site in self.sites:
            if site.walled:
                value = biject_to(site.support)(parts[site.name])
                parts[site.name] = site.to_free(value, site.support)
        return self.join(parts, z.shape[:-1])

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        if self.moving:
            return dict(zip((site.name for site in self.sites), self._values(x), strict=True))
        free = split(x, self.sites)
        return {site.name: site.to_value(free[site.name], site.support) for site in self.sites}

    def to_params(self, x: Tensor) -> dict[str, Tensor]:
        params = split(x, self.sites)
        own_space = [site.name for site in self.sites if site.moving or site.walled]
        if own_space:
            values = self.constrain(x)
            params |= {name: values[name] for name in own_space}
        return params

    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        values = check_particles(particles, self.sites)
        for site in self.sites:
            if not site.moving and not site.contains(values[site.name]):
                _refuse_outside(site)
        x = self._coordinates(values)
        for site, part in zip(self.sites, split(x, self.sites).values(), strict=True):
            if not part.isfinite().all():
                _refuse_outside(site)
        return x

    def locate(self, samples: Mapping[str, Tensor]) -> Tensor:
        x = self._coordinates(check_particles(samples, self.sites, "samples", "draws"), clamp=True)
        edge = math.log(torch.finfo(self.dtype).tiny)
        return x.nan_to_num(0.0, -edge, edge)

    def _coordinates(self, values: dict[str, Tensor], clamp: bool = False) -> Tensor:
        """Map values to (N, dim). Outside a moving support they give NaN, unless `clamp`."""
        count = len(values[self.sites[0].name])
        if not self.moving:
            return self.join(
                {s.name: s.to_free(values[s.name], s.support) for s in self.sites}, (count,)
            )

        def coordinates_of(row: Tensor) -> tuple[Tensor]:
            pieces = dict(
                zip(values, row.split([s.shape.numel() for s in self.sites]), strict=True)
            )
            free = {}

            def choose(site: Site, fn: Any) -> Tensor:
                value = pieces[site.name].reshape(site.shape).to(site.device, site.dtype)
                support = support_of(fn)
                free[site.name] = site.to_free(value, support)
                if site.moving and not clamp:
                    free[site.name] = free[site.name].where(support.check(value).all(), torch.nan)
                return value

            self._run(choose)
            return (self.join(free),)

        rows = self.join(values, (count,))
        return Rowwise(coordinates_of, rows[0], like=(self.example,))(rows)[0]

    @cached_property
    def _values(self) -> Rowwise:
        def values_at(x: Tensor) -> tuple[Tensor, ...]:
            free = split(x, self.sites)
            values = self._run(lambda site, fn: site.to_value(free[site.name], support_of(fn)))
            return tuple(values[site.name] for site in self.sites)

        return Rowwise(values_at, self.example)

    def _run(self, choose: Chooser) -> dict[str, Tensor]:
        """Run the model with values from `choose`, and return them."""
        with private_rng():
            return latents_of(self.model, self.survey, choose)

    def _find_moving_supports(self) -> list[Site]:
        """Mark the supports that are computed from a site, but did not change during the survey.

        Return the sites for which this is unknown, because the model cannot be traced.
        """
        candidates = [site for site in self.sites if site.has_parameters and not site.moving]
        if not candidates:
            return []

        def bounds_at(z: Tensor) -> tuple[Tensor, ...]:
            free, totals = split(z, self.sites), {}

            def choose(site: Site, fn: Any) -> Tensor:
                limits = [b for b in bounds(support_of(fn)) if isinstance(b, Tensor)]
                totals[site.name] = sum((limit.sum() for limit in limits), torch.zeros(()))
                return site.to_value(free[site.name], support_of(fn))

            self._run(choose)
            return tuple(totals[site.name] for site in candidates)

        try:
            moved = varying_outputs(bounds_at, self.unconstrained_example)
        except UntraceableError:
            return candidates
        for site, moving in zip(candidates, moved, strict=True):
            site.moving = moving
        return []


def _refuse_outside(site: Site) -> NoReturn:
    support = "which depends on other sites" if site.moving else site.support
    raise ValueError(
        f"initial_particles[{site.name!r}] has values outside the site's support, {support}, or on "
        "its edge. Give values inside it, in the model's own space."
    )
