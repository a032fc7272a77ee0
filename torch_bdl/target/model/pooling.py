"""Non-centred coordinates for the sites whose prior has a latent scale. See `Centring`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.centring import Centring, Conditional, Hierarchy
from torch_bdl.target.evaluate.framed import Recentred
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.model.density import Density
from torch_bdl.target.sites import Site
from torch_bdl.target.state import private_rng, validation
from torch_bdl.target.supports import cholesky_factor, is_real, location_and_scale, standardised

Visit = Callable[[Site, Any, Tensor], tuple[Tensor, ...]]


class Placed(NamedTuple):
    """A site at its non-centred coordinates z. Each tensor has the shape of z."""

    values: Tensor  # unconstrained
    offsets: Tensor  # from the priors' locations
    log_priors: Tensor  # of z


class Pooling:
    """A model's pooled sites. Their coordinates, in the sampler's order, are the "members"."""

    def __init__(
        self, density: Density, example: Tensor, sites: list[Site], multivariate: set[str]
    ) -> None:
        self.density, self.example = density, example
        self.sites, self.multivariate = sites, multivariate
        self.names = [site.name for site in sites]
        self.columns = self._columns_of(self.names)
        self.priors = self._collecting(lambda site, fn, x: (x, *_priors(site, fn, x)), 1)

    @classmethod
    def of(cls, density: Density, example: Tensor) -> "Pooling | None":
        """Return None if no site is pooled, or their priors cannot be read in a batch."""
        if not any(site.pooled for site in density.survey.sites):
            return None
        sites, multivariate = [], set()

        def note(site: Site, fn: Any, free: Tensor) -> tuple[Tensor, None]:
            # A prior that depends on a summed-out site has axes for that site's values.
            shapes = [parameter.shape for parameter in location_and_scale(fn) or ()]
            if np.broadcast_shapes(site.free_shape, *shapes) == site.free_shape:
                sites.append(site)
                if cholesky_factor(fn) is not None:
                    multivariate.add(site.name)
            return free, None

        with private_rng(), validation(False), torch.no_grad():
            density.run(example, note)
        pooling = cls(density, example, sites, multivariate) if sites else None
        return pooling if pooling and pooling.priors.program else None

    def hierarchy(self, x: Tensor) -> Hierarchy:
        locations, scales = self.priors(x)
        layout = self.columns, self._effects, self._intercepts
        return Hierarchy(x[:, self.columns], locations, scales, *layout)

    def recentred(self, centring: Centring) -> Recentred | None:
        if len(centring.precisions) < len(self.columns):
            # Release 0.3 stored a centring without the multivariate normals.
            sites = [site for site in self.sites if site.name not in self.multivariate]
            return Pooling(self.density, self.example, sites, set()).recentred(centring)
        own, intercepts = self._by_site(centring), centring.intercepts

        def placed(site: Site, fn: Any, z: Tensor) -> Placed:
            return _placed(site, fn, z, own[site.name], self._axis(site))

        def place(site: Site, fn: Any, z: Tensor) -> tuple[Tensor, Tensor | None]:
            return placed(site, fn, z)[::2] if site.name in own else (z, None)

        members = self._collecting(lambda *arguments: placed(*arguments)[:2], 0)

        def change(z: Tensor, collect: Callable[[Tensor], tuple[Tensor, ...]]) -> Tensor:
            """Return how far the intercepts follow the members of z (..., dim)."""
            assert intercepts is not None
            return intercepts.change(collect(intercepts.anchored(z))[1], z.shape[-1])

        def potential(z: Tensor) -> Tensor:
            if intercepts is not None:
                z = z + change(z, partial(self._collect, lambda *a: placed(*a)[:2]))
            return self.density.potential(z, place=place)

        def to_base(z: Tensor) -> Tensor:
            z = z if intercepts is None else z + change(z, members)
            return z.index_copy(1, self.columns, members(z)[0])

        def from_base(x: Tensor) -> Tensor:
            hierarchy = self.hierarchy(x)
            values, locations, scales = hierarchy[:3]
            given = Conditional(locations, scales, centring, hierarchy.total)
            z = x.index_copy(1, self.columns, given.standardised(values - locations).to(x))
            return z if intercepts is None else z - change(z, members)

        return None if members.program is None else Recentred(potential, to_base, from_base)

    def _columns_of(self, names: list[str]) -> Tensor:
        flags = [site.name in names for site in self.density.survey.sites for _ in range(site.size)]
        return torch.tensor(flags, device=self.example.device).nonzero().squeeze(1)

    def _axis(self, site: Site) -> int | None:
        """Return the axis of the site's effects, or None if each member is an effect by itself."""
        lengths = site.free_shape[:-1] if site.name in self.multivariate else site.free_shape
        return lengths.index(max(lengths)) if lengths else None

    @cached_property
    def _effects(self) -> Tensor:
        """Label each member by the index of the first member of its effect."""
        members = torch.arange(len(self.columns), device=self.columns.device)
        firsts = []
        for site, own in zip(self.sites, members.split([s.size for s in self.sites]), strict=True):
            own, axis = own.view(site.free_shape), self._axis(site)
            firsts.append(own if axis is None else own.amin(axis, True).expand_as(own))
        return torch.cat([each.flatten() for each in firsts])

    @cached_property
    def _intercepts(self) -> Tensor:
        """The coordinates of the other unconstrained sites on which no scale depends."""
        others = [site for site in self.density.survey.sites if site.name not in self.names]
        names = [site.name for site in others if is_real(site.support) and not site.walled]
        points = self.example.repeat(1 + len(names), 1)
        for point, name in zip(points[1:], names, strict=True):
            point[self._columns_of([name])] += 1
        scales = self.priors(points)[1]
        unchanged = (scales[1:] == scales[0]).all(1).tolist()
        return self._columns_of([n for n, kept in zip(names, unchanged, strict=True) if kept])

    def _by_site(self, centring: Centring) -> dict[str, Centring]:
        own, start = {}, 0
        for site in self.sites:
            rows, start = slice(start, start + site.size), start + site.size
            variances = None if centring.variances is None else centring.variances[rows]
            if variances is not None and not variances.any():
                variances = None
            own[site.name] = Centring(centring.precisions[rows], centring.pulls[rows], variances)
        return own

    def _collecting(self, visit: Visit, first: int) -> Rowwise:
        """Trace `_collect`, and keep its outputs from index `first` on."""

        def run(x: Tensor) -> tuple[Tensor, ...]:
            with validation(False), torch.no_grad():
                return self._collect(visit, x)[first:]

        with private_rng():
            return Rowwise(run, self.example)

    def _collect(self, visit: Visit, x: Tensor) -> tuple[Tensor, ...]:
        """Run the model at x (dim,), and call `visit` at each pooled site.

        The first tensor that `visit` returns becomes the site's unconstrained value. Return all its
        tensors, each joined over the sites to shape (members,).
        """
        seen: dict[str, tuple[Tensor, ...]] = dict.fromkeys(self.names, ())

        def place(site: Site, fn: Any, free: Tensor) -> tuple[Tensor, None]:
            if site.name in seen:
                seen[site.name] = visit(site, fn, free)
                free = seen[site.name][0]
            return free, None

        self.density.run(x, place)
        parts = zip(*seen.values(), strict=True)
        return tuple(torch.cat([value.reshape(-1).to(x) for value in part]) for part in parts)


def _placed(site: Site, fn: Any, z: Tensor, centring: Centring, axis: int | None) -> Placed:
    """`centring` is the site's own, and `axis` that of its effects."""
    locations, scales = _parameters(site, fn)
    factors = [centring.precisions, centring.pulls, centring.variances]
    factors = [None if part is None else part.to(z).view(site.free_shape) for part in factors]

    def total(values: Tensor) -> Tensor:
        return values if axis is None else values.sum(axis, keepdim=True)

    def place(entries: Any) -> Placed:
        own: list[Any] = [None if part is None else part[entries] for part in factors]
        given = Conditional(locations[entries], scales[entries], Centring(*own), total)
        # Score the prior before adding the location. In a funnel's neck, adding it would round
        # the small offset away.
        offsets = given.offsets(z[entries])
        log_priors = standardised(fn).log_prob(offsets / scales[entries])
        log_priors = log_priors + given.log_widths(scales[entries])
        return Placed(locations[entries] + offsets, offsets, log_priors)

    if (factor := cholesky_factor(fn)) is None:
        return place(...)
    # Given the earlier entries, each entry of a multivariate normal has a univariate one.
    placed = []
    for entry in range(z.shape[-1]):
        placed.append(place((..., entry)))
        residuals = placed[-1].offsets / scales[..., entry]
        locations = locations + factor[..., entry] * residuals.unsqueeze(-1)
    return Placed(*(torch.stack(part, -1) for part in zip(*placed, strict=True)))


def _priors(site: Site, fn: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the location and scale of each entry of x, given the entries before it."""
    locations, scales = _parameters(site, fn)
    if (factor := cholesky_factor(fn)) is not None:
        below = factor.tril(-1)
        for entry in range(x.shape[-1] - 1):
            residuals = ((x - locations) / scales)[..., entry]
            locations = locations + below[..., entry] * residuals.unsqueeze(-1)
    return locations, scales


def _parameters(site: Site, fn: Any) -> tuple[Tensor, Tensor]:
    parameters = location_and_scale(fn)
    assert parameters is not None
    return parameters[0].expand(site.free_shape), parameters[1].expand(site.free_shape)
