"""A continuous latent site, and the map between its value and the sampler's coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.distributions.constraints import Constraint

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.target.edges import to_simplex
from torch_bdl.target.supports import bounds, elementwise, is_real, is_simplex

TREATMENTS = ("transform", "reflect", "periodic")
UNCONSTRAINED = (
    "As for NUTS, initial_params are unconstrained: for a positive site, give its log. To give "
    "constrained values, use init_strategy=init_to_value(values=...)."
)


class Unconstraining(Transform):
    """As `biject_to(support).inv`, but it can still be inverted after pickling."""

    bijective = True

    def __init__(self, support: Constraint) -> None:
        super().__init__()
        self.domain, self.codomain = support, biject_to(support).domain

    def _call(self, x: Tensor) -> Tensor:
        return biject_to(self.domain).inv(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return to_simplex(y) if is_simplex(self.domain) else biject_to(self.domain)(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -biject_to(self.domain).log_abs_det_jacobian(y, x)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return biject_to(self.domain).inverse_shape(shape)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return biject_to(self.domain).forward_shape(shape)


@dataclass
class Site:
    """A continuous latent site.

    Attributes:
        shape: The shape of its value in the model's own space.
        example: Unconstrained coordinates at which the model ran.
        support: Its support in one run of the model.
        proper: False if its prior is flat or masked.
        moving: Whether its support depends on another site.
        pooled: Whether its prior has a location and a scale, and the scale is latent.
        piles_up: Whether its prior may have much mass next to an edge. See `edges.py`.
        treatment: How the sampler handles its bounds. One of `TREATMENTS`.
    """

    name: str
    shape: torch.Size
    example: Tensor
    support: Constraint
    proper: bool = True
    moving: bool = False
    treatment: str = "transform"
    pooled: bool = False
    piles_up: bool = False

    @property
    def free_shape(self) -> torch.Size:
        """The shape of its coordinates in the sampler's space."""
        return self.example.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.example.dtype

    @property
    def device(self) -> torch.device:
        return self.example.device

    @property
    def has_parameters(self) -> bool:
        """Whether the support has bounds that a model could compute."""
        base = elementwise(self.support)
        fixed = constraints.positive, constraints.nonnegative, constraints.unit_interval
        return base not in fixed and any(bound is not None for bound in bounds(base))

    @property
    def size(self) -> int:
        return self.free_shape.numel()

    @property
    def walled(self) -> bool:
        return self.treatment != "transform"

    def transform(self) -> Transform:
        """Return the map from values to unconstrained space, which is Pyro's direction."""
        return Unconstraining(self.support)

    def contains(self, values: Tensor) -> bool:
        """Whether all of (N, *shape) is in the support, up to rounding."""
        if is_simplex(self.support):
            return bool((values >= 0).all() and ((values.sum(-1) - 1).abs() < 1e-4).all())
        return bool(self.support.check(values).all())

    def to_value(self, free: Tensor, support: Constraint) -> Tensor:
        """Map coordinates (..., *free_shape) to values (..., *shape)."""
        if not self.walled:
            return to_simplex(free) if is_simplex(support) else biject_to(support)(free)
        if is_simplex(support):
            return torch.cat([free, (1 - free.sum(-1, keepdim=True)).clamp(min=0)], -1)
        return free

    def to_free(self, value: Tensor, support: Constraint) -> Tensor:
        """Map values (..., *shape) to coordinates (..., *free_shape)."""
        if not is_simplex(support):
            return value if self.walled else biject_to(support).inv(value)
        if self.walled:
            return value[..., :-1]
        # Stick-breaking's inverse. Torch's own takes 1 - cumsum, which loses small weights.
        rest = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        sticks = torch.arange(rest.shape[-1], 0, -1, dtype=value.dtype, device=value.device)
        return (value[..., :-1] * sticks).log() - rest.log()

    def walls(self) -> tuple[Tensor, Tensor]:
        """Return the lower and upper limits of the coordinates, each of shape `free_shape`."""
        limits: Any = (None, None)
        if self.walled:
            limits = (0.0, 1.0) if is_simplex(self.support) else bounds(self.support)
        lower, upper = (
            torch.as_tensor(
                default if limit is None else limit, dtype=self.dtype, device=self.device
            )
            for limit, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
        return lower.detach().expand(self.free_shape), upper.detach().expand(self.free_shape)


def split(x: Tensor, sites: Sequence[Site]) -> dict[str, Tensor]:
    """Cut x (..., dim) into {site: (..., *free_shape)}, each in the site's own dtype."""
    parts = x.split([site.size for site in sites], -1)
    return {
        site.name: part.reshape(x.shape[:-1] + site.free_shape).to(site.device, site.dtype)
        for site, part in zip(sites, parts, strict=True)
    }


def assign_treatments(sites: Sequence[Site], boundaries: str | Mapping[str, str]) -> None:
    """Set each site's treatment from the user's `boundaries` argument."""
    names = [site.name for site in sites]
    if not isinstance(boundaries, Mapping):
        boundaries = _for_all_sites(sites, boundaries)
    for name, treatment in boundaries.items():
        if name not in names:
            raise ValueError(
                f"boundaries names {name!r}, which is not a continuous latent site. "
                f"Choose from {names}."
            )
        if treatment not in TREATMENTS:
            raise ValueError(f"boundaries[{name!r}] is {treatment!r}. Choose from {TREATMENTS}.")
        site = sites[names.index(name)]
        if treatment == "transform" or (treatment == "reflect" and is_real(site.support)):
            continue
        _check_walls(site, treatment)
        site.treatment = treatment


def _for_all_sites(sites: Sequence[Site], treatment: str) -> dict[str, str]:
    """Apply one choice. Only an interval has two ends to join, so "periodic" skips other sites."""
    if treatment not in TREATMENTS:
        raise ValueError(
            f"boundaries must be one of {TREATMENTS}, or a dict of those by site, but is "
            f"{treatment!r}."
        )
    if treatment == "periodic":
        sites = [site for site in sites if is_interval(site.support)]
        if not sites:
            raise ValueError(
                "boundaries is 'periodic', but no site's support is an interval. Give each "
                "periodic site a prior such as Uniform or VonMises, or leave boundaries out."
            )
    return {site.name: treatment for site in sites}


def is_interval(support: Constraint) -> bool:
    return all(
        bound is not None and bool(torch.as_tensor(bound).isfinite().all())
        for bound in bounds(support)
    )


def _check_walls(site: Site, treatment: str) -> None:
    finite = [bound is not None for bound in bounds(site.support)]
    if site.moving:
        reason = "its support depends on another site"
    elif treatment == "periodic" and not all(finite):
        reason = f"its support, {site.support}, is not an interval"
    elif not (any(finite) or is_simplex(site.support)):
        reason = f"its support, {site.support}, is not a half-line, an interval or a simplex"
    else:
        return
    raise ValueError(
        f"boundaries cannot be {treatment!r} for site {site.name!r}: {reason}. "
        "Use 'transform' for that site."
    )


def boundaries_of(
    sites: Sequence[Site], dtype: torch.dtype, device: torch.device
) -> Boundaries | None:
    """Collect the walls of all sites, or return None if there are none."""
    if not any(site.walled for site in sites):
        return None
    lower, upper = (
        torch.cat([wall.reshape(-1).to(device, dtype) for wall in side])
        for side in zip(*(site.walls() for site in sites), strict=True)
    )
    periodic: list[bool] = []
    simplexes: list[tuple[int, int]] = []
    for site in sites:
        if site.walled and is_simplex(site.support) and site.size:
            start, width = len(periodic), site.free_shape[-1]
            simplexes += [(i, i + width) for i in range(start, start + site.size, width)]
        periodic += [site.treatment == "periodic"] * site.size
    return Boundaries(lower, upper, torch.tensor(periodic, device=device), tuple(simplexes))


def check_particles(
    particles: Mapping[str, Tensor],
    sites: Sequence[Site],
    argument: str = "initial_particles",
    rows: str = "particles",
) -> dict[str, Tensor]:
    """Check the names and shapes of {site: (N, *shape)}, and give them the sites' dtypes."""
    values = _named_tensors(argument, particles, sites)
    first = values[sites[0].name]
    for site in sites:
        value = values[site.name]
        if not value.dim() or value.shape[1:] != site.shape or not len(value):
            wanted = ", ".join([rows, *map(str, site.shape)])
            raise ValueError(
                f"{argument}[{site.name!r}] has shape {tuple(value.shape)}, "
                f"but must have shape ({wanted})."
            )
        if len(value) != len(first):
            raise ValueError(
                f"{argument}[{site.name!r}] has {len(value)} {rows}, but "
                f"{argument}[{sites[0].name!r}] has {len(first)}. Give each site the same number."
            )
    return values


def check_params(params: Mapping[str, Tensor], sites: Sequence[Site]) -> dict[str, Tensor]:
    """Check the names and shapes of `initial_params`, and give them the sites' dtypes."""
    values = _named_tensors("initial_params", params, sites)
    for site in sites:
        if values[site.name].shape != site.free_shape:
            raise ValueError(
                f"initial_params[{site.name!r}] has shape {tuple(values[site.name].shape)}, but "
                f"must have the site's unconstrained shape, {tuple(site.free_shape)}. "
                + UNCONSTRAINED
            )
    return values


def _named_tensors(
    argument: str, given: Mapping[str, Tensor], sites: Sequence[Site]
) -> dict[str, Tensor]:
    names = [site.name for site in sites]
    if not isinstance(given, Mapping):
        raise ValueError(f"{argument} must be a dict with a tensor for each of {names}.")
    for name in given:
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, which is not a continuous latent site. "
                f"Give exactly {names}."
            )
    values = {}
    for site in sites:
        if site.name not in given:
            raise ValueError(f"{argument} lacks the site {site.name!r}. Give exactly {names}.")
        value = torch.as_tensor(given[site.name], dtype=site.dtype, device=site.device).detach()
        if not value.isfinite().all():
            raise ValueError(f"{argument}[{site.name!r}] holds NaN or infinity. Make it finite.")
        values[site.name] = value
    return values
