"""The posterior of a Pyro model."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from torch_bdl.target.base import Target
from torch_bdl.target.density import Density, SetLatents
from torch_bdl.target.diagnosis import check_as_pyro_does, check_summable, explain_infinite
from torch_bdl.target.fingerprint import digest
from torch_bdl.target.gradient import BatchedGradient
from torch_bdl.target.rowwise import Rowwise
from torch_bdl.target.sites import (
    Site,
    assign_treatments,
    boundaries_of,
    check_params,
    check_particles,
    split,
)
from torch_bdl.target.start import PriorStart, finite_draws, scatter
from torch_bdl.target.state import distributions_are_validated, private_rng, validation
from torch_bdl.target.supports import within_bounds
from torch_bdl.target.survey import survey_model

# Points at which the batched potential is compared with the model itself.
CHECKS = 3
# This share of the particles starts near `initial_params`, within these distances a coordinate.
NEAR_SHARE, NEAR = 0.25, (1e-3, 0.3)


class ModelTarget(Target):
    """The posterior of `model(*args, **kwargs)`, with its discrete sites summed out."""

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        boundaries: str | Mapping[str, str],
        initial_params: Mapping[str, Tensor] | None,
        initial_particles: Mapping[str, Tensor] | None,
        jit_compile: bool,
    ) -> None:
        self.model = partial(model, *args, **kwargs)
        self.survey = survey = survey_model(self.model)
        self.sites = sites = survey.sites
        self.dim = sum(site.size for site in sites)
        if not self.dim:
            raise ValueError(
                "The model has no continuous latent site, so there is nothing to move. Add one; "
                "for discrete sites alone, use pyro.infer.infer_discrete."
            )
        assign_treatments(sites, boundaries)
        self.dtype, self.device, self.normalised = survey.dtype, survey.device, survey.normalised
        self.shapes = {site.name: site.shape for site in sites}
        self.boundaries = boundaries_of(sites, self.dtype, self.device)
        self.density = Density(self.model, survey)
        self.example = self._join({site.name: site.example for site in sites})
        self.initial = None
        if initial_params is not None:
            self.initial = self._join(check_params(initial_params, sites))
        given = None if initial_particles is None else self.unconstrain(initial_particles)

        points = self._build_gradient(given)
        if jit_compile:
            self.gradient.compile(points)
        self.batched = self.gradient.batched
        # A model that branches may move a support only where the survey did not look.
        for site in sites:
            site.moving |= not self.batched and not site.walled and site.has_parameters
        self.transforms = {
            site.name: identity_transform if site.moving or site.walled else site.transform()
            for site in sites
        }

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x)

    def _build_gradient(self, given: Tensor | None) -> Tensor:
        """Trace and check the potential, and return the points at which it was checked."""
        with private_rng(0):
            example = self._from_unconstrained(self.example)
            check_summable(self.density, example)
            # The distributions inside a pyro.factor cannot be inspected, so they check themselves.
            validate = (
                self.survey.has_factor
                and not self.survey.discrete
                and distributions_are_validated()
            )
            self.gradient = BatchedGradient(self.density.potential, example, validate=False)
            generator = torch.Generator(self.device).manual_seed(0)
            points = self.draw_start(CHECKS, generator) if given is None else given[:CHECKS]
            if validate:
                self.gradient = BatchedGradient(self.density.potential, example, validate=True)
            self.gradient.verify(points)
            check_as_pyro_does(self.density, points[0])
        return points

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        if any(site.moving for site in self.sites):
            return dict(zip(self.shapes, self._values(x), strict=True))
        free = split(x, self.sites)
        return {site.name: site.to_value(free[site.name], site.support) for site in self.sites}

    def to_params(self, x: Tensor) -> dict[str, Tensor]:
        params = split(x, self.sites)
        own_space = [site.name for site in self.sites if site.moving or site.walled]
        if own_space:
            values = self.constrain(x)
            params |= {name: values[name] for name in own_space}
        return params

    @cached_property
    def _values(self) -> Rowwise:
        def values_at(x: Tensor) -> tuple[Tensor, ...]:
            free = split(x, self.sites)
            values = self._run(lambda site, fn: site.to_value(free[site.name], fn.support))
            return tuple(values[site.name] for site in self.sites)

        return Rowwise(values_at, self._from_unconstrained(self.example))

    def _run(self, choose: Callable[[Site, Any], Tensor]) -> dict[str, Tensor]:
        """Run the model with values from `choose`, and return them."""
        with private_rng(), validation(False), torch.no_grad():
            with SetLatents(self.survey, choose) as latents:
                self.model()
        return latents.values

    def _join(self, parts: Mapping[str, Tensor], rows: tuple[int, ...] = ()) -> Tensor:
        columns = [parts[site.name].reshape(*rows, site.size) for site in self.sites]
        return torch.cat([column.to(self.device, self.dtype) for column in columns], -1)

    def _from_unconstrained(self, z: Tensor) -> Tensor:
        """Map Pyro's unconstrained coordinates (..., dim) to the sampler's."""
        parts = split(z, self.sites)
        for site in self.sites:
            if site.walled:
                parts[site.name] = site.to_free(
                    site.transform().inv(parts[site.name]), site.support
                )
        return self._join(parts, z.shape[:-1])

    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        values = check_particles(particles, self.sites)
        count = len(values[self.sites[0].name])
        for site in self.sites:
            if not site.moving and not site.contains(values[site.name]):
                _refuse_outside(site)
        if any(site.moving for site in self.sites):
            rows = torch.cat([v.reshape(count, -1).to(self.example) for v in values.values()], 1)
            *parts, inside = Rowwise(self._coordinates, rows[0])(rows)
            for site, column in zip(self.sites, inside.T, strict=True):
                if not column.all():
                    _refuse_outside(site)
        else:
            parts = [site.to_free(values[site.name], site.support) for site in self.sites]
        for site, part in zip(self.sites, parts, strict=True):
            if not part.isfinite().all():
                _refuse_outside(site)
        return self._join(dict(zip(self.shapes, parts, strict=True)), (count,))

    def _coordinates(self, row: Tensor) -> tuple[Tensor, ...]:
        """From one particle's values, return each site's coordinates and whether it is in bounds."""
        pieces = dict(
            zip(self.shapes, row.split([s.shape.numel() for s in self.sites]), strict=True)
        )
        free, inside = {}, {}

        def choose(site: Site, fn: Any) -> Tensor:
            value = pieces[site.name].reshape(site.shape).to(site.device, site.dtype)
            free[site.name] = site.to_free(value, fn.support)
            flags = within_bounds(fn, value)
            inside[site.name] = row.new_ones((), dtype=torch.bool) if flags is None else flags.all()
            return value

        self._run(choose)
        return *(free[name] for name in self.shapes), torch.stack([inside[n] for n in self.shapes])

    @cached_property
    def _prior(self) -> PriorStart:
        with private_rng(0):
            return PriorStart(self.model, self.survey, self.example)

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        def from_prior(rows: int, attempt: int) -> Tensor:
            return self._prior.draw(rows, generator, attempt)

        def near_initial(rows: int, attempt: int) -> Tensor:
            assert self.initial is not None
            z = scatter(self.initial, rows, generator, *NEAR)
            z[0] = self.initial
            return self._from_unconstrained(z)

        x = finite_draws(from_prior, self, count)
        if self.initial is not None:
            rows = count if x is None else max(1, int(NEAR_SHARE * count))
            near = finite_draws(near_initial, self, rows)
            if near is None:
                cause = explain_infinite(self.density, self._from_unconstrained(self.initial)[None])
                raise ValueError(f"The density is zero at and near initial_params: {cause}.")
            x = near if x is None else torch.cat([near, x[rows:]])
        if x is None:
            raise ValueError(
                f"The model has no finite starting point: "
                f"{explain_infinite(self.density, from_prior(8, 0))}. Check that site's parameters "
                "and data, or pass initial_particles."
            )
        return x

    @cached_property
    def fingerprint(self) -> str:
        sites = [(site.name, site.shape, site.dtype, site.treatment) for site in self.sites]
        data = self.survey.data, self.model.args, self.model.keywords
        return digest(sites, self.survey.discrete, self.dtype, data)

    def probe(self) -> Tensor:
        return self(self._from_unconstrained(self.probe_points()))[0]


def _refuse_outside(site: Site) -> NoReturn:
    support = "which depends on other sites" if site.moving else site.support
    raise ValueError(
        f"initial_particles[{site.name!r}] has values outside the site's support, {support}, or on "
        "its edge. Give values inside it, in the model's own space."
    )
