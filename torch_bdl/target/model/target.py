"""The posterior of a Pyro model."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.centring import Centring, Hierarchy
from torch_bdl.target.adapted import Adapt
from torch_bdl.target.edges import EDGE
from torch_bdl.target.evaluate.framed import Recentred
from torch_bdl.target.evaluate.traced import TracedTarget
from torch_bdl.target.fingerprint import digest, snapshot
from torch_bdl.target.inputs import BoundModel, TargetOptions
from torch_bdl.target.model.coordinates import Coordinates
from torch_bdl.target.model.density import Density
from torch_bdl.target.model.diagnosis import check_as_pyro_does, check_summable, explain_infinite
from torch_bdl.target.model.flat import FLAT, is_flat
from torch_bdl.target.model.initial import ATTEMPTS, from_strategy, warn_if_constrained
from torch_bdl.target.model.pooling import Pooling
from torch_bdl.target.model.prior_start import PriorStart
from torch_bdl.target.model.survey import survey_model
from torch_bdl.target.sites import UNCONSTRAINED, boundaries_of, check_params, is_interval, split
from torch_bdl.target.start import finite_draws, scatter
from torch_bdl.target.state import distributions_are_validated, no_collection, private_rng

# This fraction of the particles starts near `initial_params`, at scales in this range.
NEAR_SHARE, NEAR = 0.25, (1e-3, 0.3)
# The starting points at which a likelihood must be flat to be called so.
FLAT_CHECKS = 32


class ModelTarget(TracedTarget):
    """The posterior of a model given its data, with its discrete sites summed out."""

    @no_collection()
    def __init__(self, model: BoundModel, options: TargetOptions) -> None:
        self.arguments, self.strategy = (model.args, model.kwargs), options.init_strategy
        self.model = Adapt(options.transforms or {})(model)
        self.survey = survey = survey_model(self.model)
        survey.plate_depth = max(survey.plate_depth, options.max_plate_nesting or 0)
        self.log_excess = survey.log_excess
        self.sites = sites = survey.sites
        self.dim = sum(site.size for site in sites)
        if not self.dim:
            raise ValueError(
                "The model has no continuous latent site, so there is nothing to sample. Add one; "
                "for discrete sites alone, use pyro.infer.infer_discrete."
            )
        options.check_dimension(self.dim, survey.device)
        self.coordinates = Coordinates(self.model, survey, options.boundaries)
        self.transforms = self.coordinates.transforms
        self.dtype, self.device, self.normalised = survey.dtype, survey.device, survey.normalised
        self.shapes = {site.name: site.shape for site in sites}
        self.boundaries = boundaries_of(sites, self.dtype, self.device)
        self.density = Density(self.model, survey)
        self.initial = None
        initial_params, initial_particles = options.initial_params, options.initial_particles
        if initial_params is not None:
            initial_params = check_params(initial_params, sites)
            self.initial, self.strategy = self.coordinates.join(initial_params), None
        given = None if initial_particles is None else self.unconstrain(initial_particles)

        points = self._build_gradient(given)
        if initial_params is not None:
            warn_if_constrained(initial_params, self.coordinates, self)
        if options.jit_compile:
            self._jit_compile(points)
        self._data_at_set_up = snapshot((survey.data, *self.arguments))

    def _build_gradient(self, given: Tensor | None) -> Tensor:
        """Trace and check the potential, and return the points at which it was checked."""
        with private_rng(0):
            example = self.coordinates.example
            check_summable(self.density, example)
            # The distributions inside a pyro.factor cannot be inspected, so they check themselves.
            validate = (
                self.survey.has_factor
                and not self.survey.discrete
                and distributions_are_validated()
            )
            points = self._set_up(self.density.potential, example, validate, given)
            check_as_pyro_does(self.density, points[0])
        return points

    def _choose_initial(self) -> None:
        """Set `initial` from `init_strategy`, if there is one. Try again while V is not finite."""
        for attempt in range(0 if self.strategy is None else ATTEMPTS):
            assert self.strategy is not None
            self.initial = from_strategy(self.strategy, self.coordinates, attempt)
            if self(self.coordinates.from_unconstrained(self.initial)[None])[0].isfinite():
                break

    @cached_property
    def _pooling(self) -> Pooling | None:
        return Pooling.of(self.density, self.coordinates.example) if self.batched else None

    @cached_property
    def intervals(self) -> Tensor:
        columns = torch.arange(self.dim, device=self.device).split([s.size for s in self.sites])
        chosen = [
            own
            for site, own in zip(self.sites, columns, strict=True)
            if is_interval(site.support) and not (site.moving or site.walled)
        ]
        return torch.cat([super().intervals, *chosen])

    def hierarchy(self, x: Tensor) -> Hierarchy | None:
        return None if self._pooling is None else self._pooling.hierarchy(x)

    def _recentred(self, centring: Centring) -> Recentred | None:
        return None if self._pooling is None else self._pooling.recentred(centring)

    def warnings_about(self, x: Tensor) -> list[str]:
        if not is_flat(self.density, x):
            return []
        starts = self.draw_start(FLAT_CHECKS, torch.Generator(self.device).manual_seed(0))
        return [FLAT] if is_flat(self.density, torch.cat([starts, x[:1]])) else []

    def near_edges(self, x: Tensor) -> Tensor:
        near = super().near_edges(x)
        for site, part in zip(self.sites, split(x, self.sites).values(), strict=True):
            if site.piles_up:
                near = near | (part.abs() > EDGE).reshape(len(x), -1).any(1).to(near.device)
        return near

    def _explain_unusable(self, given: Tensor) -> str:
        cause = explain_infinite(self.density, given)
        return f"The density is zero at all of initial_particles: {cause}."

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        return self.coordinates.constrain(x)

    def to_params(self, x: Tensor) -> dict[str, Tensor]:
        return self.coordinates.to_params(x)

    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        return self.coordinates.unconstrain(particles)

    def locate(self, samples: Mapping[str, Tensor]) -> Tensor:
        return self.coordinates.locate(samples)

    @cached_property
    def _prior(self) -> PriorStart:
        with private_rng(0):
            return PriorStart(self.model, self.survey, self.coordinates.unconstrained_example)

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        def from_prior(rows: int, attempt: int) -> Tensor:
            return self._prior.draw(rows, generator, attempt)

        def near_initial(rows: int, attempt: int) -> Tensor:
            assert self.initial is not None
            z = scatter(self.initial, rows, generator, *NEAR)
            z[0] = self.initial
            return self.coordinates.from_unconstrained(z)

        x = finite_draws(from_prior, self._evaluate_starts, count)
        if self.initial is not None:
            rows = count if x is None else max(1, int(NEAR_SHARE * count))
            near = finite_draws(near_initial, self, rows)
            if near is None:
                cause = explain_infinite(
                    self.density, self.coordinates.from_unconstrained(self.initial)[None]
                )
                if self.strategy is not None:
                    raise ValueError(f"The density is zero where init_strategy starts: {cause}.")
                raise ValueError(
                    f"The density is zero at and near initial_params: {cause}. {UNCONSTRAINED}"
                )
            x = near if x is None else torch.cat([near, x[rows:]])
        if x is None:
            raise ValueError(
                f"The model has no finite starting point: "
                f"{explain_infinite(self.density, from_prior(8, 0))}. Check that site's parameters "
                "and data, or pass init_strategy or initial_particles."
            )
        return x

    @cached_property
    def fingerprint(self) -> str:
        sites = [(site.name, site.shape, site.dtype, site.treatment) for site in self.sites]
        return digest(sites, self.survey.discrete, self.dtype, self._data_at_set_up)

    def probe_points(self) -> Tensor:
        return self.coordinates.from_unconstrained(super().probe_points())
