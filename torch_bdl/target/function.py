"""The posterior given by a `potential_fn`."""

from collections.abc import Callable, Mapping
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_bdl.core.cached import cached_property
from torch_bdl.target.evaluate.failures import is_numerical_fault, is_undefined
from torch_bdl.target.evaluate.traced import TracedTarget
from torch_bdl.target.fingerprint import digest
from torch_bdl.target.inputs import TargetOptions
from torch_bdl.target.sites import Site, assign_treatments, check_particles, split
from torch_bdl.target.start import finite_draws, scatter
from torch_bdl.target.state import distributions_are_validated, no_collection, private_rng

# With no prior to draw from, particles start around `initial_params` at scales in this range.
SPREAD = (1.0, 10.0)


class FunctionTarget(TracedTarget):
    """The density exp(-potential_fn(params)), whose sites are those of the starting point."""

    @no_collection()
    def __init__(
        self, potential_fn: Callable[[dict[str, Tensor]], Tensor], options: TargetOptions
    ) -> None:
        self.potential_fn, initial_particles = potential_fn, options.initial_particles
        self.sites = _sites(options.initial_params, initial_particles)
        assign_treatments(self.sites, options.boundaries)
        self.dim = sum(site.size for site in self.sites)
        self.dtype = reduce(torch.promote_types, [site.dtype for site in self.sites])
        self.device = self.sites[0].device
        options.check_dimension(self.dim, self.device)
        self.shapes = {site.name: site.shape for site in self.sites}
        self.transforms = {}
        self.initial = torch.cat([site.example.reshape(-1).to(self.dtype) for site in self.sites])
        given = None if initial_particles is None else self.unconstrain(initial_particles)

        self._failure: Exception | None = None
        try:
            with private_rng():
                self._potential(self.initial.clone().requires_grad_())
        except Exception as error:
            if not is_numerical_fault(error):
                raise
            self._failure = None if is_undefined(error) else error
        points = self._set_up(self._potential, self.initial, distributions_are_validated(), given)
        if options.jit_compile:
            self._jit_compile(points)

    def _explain_unusable(self, given: Tensor) -> str:
        return (
            "potential_fn is NaN or infinite at all of initial_particles. Move them to where it "
            "is finite."
        )

    def _potential(self, x: Tensor) -> Tensor:
        value = self.potential_fn(split(x, self.sites))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(f"potential_fn must return a scalar tensor, but returned {found}.")
        return value.reshape(()).to(x)

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        return split(x, self.sites)

    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        return self._join(check_particles(particles, self.sites))

    def locate(self, samples: Mapping[str, Tensor]) -> Tensor:
        return self._join(check_particles(samples, self.sites, "samples", "draws"))

    def _join(self, values: dict[str, Tensor]) -> Tensor:
        return torch.cat([v.reshape(len(v), -1).to(self.dtype) for v in values.values()], 1)

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        def draw(rows: int, attempt: int) -> Tensor:
            x = scatter(self.initial, rows, generator, SPREAD[0] / 4**attempt, SPREAD[1])
            if not attempt:
                x[0] = self.initial
            return x

        x = finite_draws(draw, self._evaluate_starts, count)
        if x is None:
            if self._failure is not None:  # An error at every point is a bug.
                raise self._failure
            raise ValueError(
                "potential_fn has no finite starting point: its value or gradient is NaN or "
                "infinite at and near initial_params. Pass a point where both are finite."
            )
        return x

    @cached_property
    def fingerprint(self) -> str:
        return digest([(site.name, site.shape, site.dtype) for site in self.sites])


def _sites(
    params: Mapping[str, Tensor] | None, particles: Mapping[str, Tensor] | None
) -> list[Site]:
    argument = "initial_particles" if params is None else "initial_params"
    given = particles if params is None else params
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            "potential_fn needs a dict of tensors to start from: pass initial_params to MCMC, or "
            "initial_particles to the kernel."
        )
    sites = []
    for name in sorted(given):
        value = torch.as_tensor(given[name]).detach()
        if not value.is_floating_point() or not value.numel() or not value.isfinite().all():
            raise ValueError(f"{argument}[{name!r}] must hold finite floating-point numbers.")
        if params is None:
            value = torch.atleast_1d(value)[0]
        sites.append(Site(name, value.shape, value, constraints.real))
    return sites
