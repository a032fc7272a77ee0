"""A network's posterior as a batched potential: a Gaussian prior, and a loss summed over rows."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torch_bdl.core.ensemble import normal_like
from torch_bdl.network.forward import (
    BLOCK_ELEMENTS,
    activations_per_row,
    check_rows_are_independent,
    forward,
    free_weights,
)
from torch_bdl.network.gradient import LossGradient
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.prior import NOISE_SITE, noise_potential
from torch_bdl.target.base import Target, refuse_faults
from torch_bdl.target.fingerprint import digest
from torch_bdl.target.sites import Site, assign_treatments, check_params, check_particles, split
from torch_bdl.target.start import finite_draws

# Up to this many coordinates a network's modes are few enough to be found and weighed.
FEW_WEIGHTS = 12
# Training rows whose predictions the report follows: enough for a steady median R-hat.
WATCHED_ROWS = 16
# Blocks of rows are sized for this many particles.
PARTICLES_IN_MIND = 8
# The spread given to a parameter that the module starts at a constant, in prior sd.
LEAST_SPREAD = 0.02
# Data this many times larger than standardised data are out of the default priors' reach.
FAR = 20.0


class NetworkTarget(Target):
    """The coordinates are the free weights, then the log of the noise sd if it is inferred.

    Attributes:
        prior_precision: Of each coordinate, shape (dim,).
    """

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        prior_scales: Mapping[str, float],
        x: Tensor,
        y: Tensor,
        batch_size: int | None,
        *,
        boundaries: str | Mapping[str, str] = "transform",
        initial_params: Mapping[str, Tensor] | None = None,
        initial_particles: Mapping[str, Tensor] | None = None,
        jit_compile: bool = False,
    ) -> None:
        for name, data in (("x", x), ("y", y)):
            if not data.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity. Drop those rows, or fill them in.")
        self.module, self.likelihood = module, likelihood
        self.weights = {name: weight.detach() for name, weight in free_weights(module).items()}
        check_rows_are_independent(module, x)
        per_row = activations_per_row(module, x)
        self.block_rows = max(2, BLOCK_ELEMENTS // (PARTICLES_IN_MIND * per_row))
        with torch.no_grad():
            outputs = forward(module, self.weights, x[: self.block_rows])
        self.x, self.y = x.detach(), likelihood.targets(y.detach(), outputs)

        self.sites = [Site(name, w.shape, w, constraints.real) for name, w in self.weights.items()]
        self.weight_count = sum(site.size for site in self.sites)
        if (shape := likelihood.noise_shape(outputs)) is not None:
            self.sites.append(
                Site(NOISE_SITE, shape, outputs.new_zeros(shape), constraints.positive)
            )
        _warn_of_scale(self.x, None if shape is None else self.y, max(prior_scales.values()))
        assign_treatments(self.sites, boundaries)
        if any(site.walled for site in self.sites):
            raise ValueError("A BayesianNetwork has no walls. Leave `boundaries` at its default.")

        self.dtype, self.device = self.sites[0].dtype, self.sites[0].device
        self.dim = sum(site.size for site in self.sites)
        self.shapes = {site.name: site.shape for site in self.sites}
        self.transforms = {site.name: site.transform() for site in self.sites}
        # The noise's entry only scatters the start and bounds the metric; its prior is not normal.
        self.prior_sd = self._by_coordinate([prior_scales.get(s.name, 1.0) for s in self.sites])
        self.prior_precision = self.prior_sd**-2
        weight_sd = self.prior_sd[: self.weight_count]
        self.log_normaliser = (weight_sd * math.sqrt(2 * math.pi)).log().sum()

        self.batch_size = min(batch_size or len(x), len(x))
        self.stochastic = self.batch_size < len(x)
        self.normalised = not self.stochastic
        self.large_network = self.dim > FEW_WEIGHTS
        self.cost = self.batch_size * self.dim
        self.initial = None
        if initial_params is not None:
            values = check_params(initial_params, self.sites).values()
            self.initial = torch.cat([value.reshape(-1) for value in values])
        self.gradient = LossGradient(self._loss, jit_compile)
        self.batched = self.gradient.agrees_with_loop(
            self._scattered(2, torch.Generator(self.device).manual_seed(0)),
            *(data[: self.block_rows] for data in (self.x, self.y)),
        )

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._potential(x, self.x, self.y)

    def estimate(self, positions: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return unbiased estimates of V and ∇V, from one minibatch drawn with replacement."""
        rows = torch.randint(
            len(self.x), (self.batch_size,), generator=generator, device=self.device
        )
        return self._potential(positions, self.x[rows], self.y[rows])

    def _potential(self, positions: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        potentials, gradients = self._prior(positions.detach())
        weight, blocks = len(self.x) / len(x), -(-len(x) // self.block_rows)
        parts = zip(x.tensor_split(blocks), y.tensor_split(blocks), strict=True)
        for inputs, targets in parts if blocks > 1 else [(x, y)]:
            losses, slopes = self.gradient(positions, inputs, targets)
            potentials.add_(losses, alpha=weight)
            gradients.add_(slopes, alpha=weight)
        return refuse_faults(potentials, gradients)

    def _prior(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        count, gradients = self.weight_count, positions * self.prior_precision
        squares = (positions * gradients)[:, :count].sum(1)
        potentials = torch.add(self.log_normaliser, squares, alpha=0.5)
        if count < self.dim:
            of_noise, gradients[:, count:] = noise_potential(positions[:, count:])
            potentials += of_noise
        return potentials, gradients

    def _loss(self, position: Tensor, x: Tensor, y: Tensor) -> Tensor:
        weights = split(position, self.sites)
        noise = weights.pop(NOISE_SITE).exp() if NOISE_SITE in weights else None
        return -self.likelihood.log_likelihood(forward(self.module, weights, x), noise, y)

    def predictions(self, positions: Tensor) -> Tensor | None:
        """Return the first output at a few training rows: the chains never agree on the weights."""
        if not self.large_network:
            return None
        rows = self.x[:: -(-len(self.x) // WATCHED_ROWS)]

        def outputs(position: Tensor) -> Tensor:
            weights = split(position, self.sites)
            weights.pop(NOISE_SITE, None)
            return forward(self.module, weights, rows).reshape(len(rows), -1)[:, 0]

        with torch.no_grad():
            return torch.stack([outputs(position) for position in positions])

    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        return {name: self.transforms[name].inv(free) for name, free in self.to_params(x).items()}

    def to_params(self, x: Tensor) -> dict[str, Tensor]:
        return split(x, self.sites)

    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        values = check_particles(particles, self.sites)
        if NOISE_SITE in values and (values[NOISE_SITE] <= 0).any():
            raise ValueError(f"initial_particles[{NOISE_SITE!r}] is an sd. Make it positive.")
        return torch.cat([self.transforms[k](v).reshape(len(v), -1) for k, v in values.items()], 1)

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        potential = (lambda x: self.estimate(x, generator)) if self.stochastic else self
        start = finite_draws(lambda rows, _: self._scattered(rows, generator), potential, count)
        if start is None:
            raise ValueError(
                "The likelihood or its gradient is not finite at any starting weights. Check that "
                "the likelihood is defined for every output, as with softplus for a scale."
            )
        return start

    def _scattered(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw weights of the size of the module's own: wide layers saturate under the prior."""
        noise = normal_like(self.prior_sd.expand(count, -1), generator)
        if self.initial is not None:
            return self.initial + LEAST_SPREAD * self.prior_sd * noise
        if not self.large_network:
            return self.prior_sd * noise
        pairs = [_centre_and_spread(site.example) for site in self.sites]
        centre, spread = map(self._by_coordinate, zip(*pairs, strict=True))
        return centre + spread.clamp(LEAST_SPREAD * self.prior_sd, self.prior_sd) * noise

    def _by_coordinate(self, numbers: Sequence[float]) -> Tensor:
        """Spread a number for each site over its coordinates, to shape (dim,)."""
        sizes = torch.tensor([site.size for site in self.sites], device=self.device)
        table = torch.tensor(numbers, dtype=self.dtype, device=self.device)
        return table.repeat_interleave(sizes, output_size=self.dim)

    @cached_property
    def fingerprint(self) -> str:
        frozen = [weight for weight in self.module.parameters() if not weight.requires_grad]
        fixed = [*frozen, *self.module.buffers()]
        return digest(list(self.shapes.items()), self.dtype, self.x, self.y, fixed, self.batch_size)


def _centre_and_spread(weight: Tensor) -> tuple[float, float]:
    """A constant, such as a normalisation's gain, is kept. Anything else is drawn round zero."""
    if weight.numel() > 1 and weight.min() == weight.max():
        return float(weight.max()), 0.0
    return 0.0, float(weight.square().mean().sqrt())


def _warn_of_scale(x: Tensor, y: Tensor | None, prior_scale: float) -> None:
    """Warn where the default prior meets data that it does not suit."""
    if prior_scale != 1:
        return
    for name, data in (("x", x), ("y", y)):
        if data is None or not data.is_floating_point():
            continue
        size = float(data.square().mean(0).max().sqrt())
        if size > FAR or 0 < size < 1 / FAR:
            warnings.warn(
                f"{name} has values of size {size:.3g}, but the default prior expects about 1 and "
                f"will distort the fit. Standardise {name}, or set prior_scale to suit it.",
                stacklevel=2,
            )
