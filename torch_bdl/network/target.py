"""A network's posterior as a batched potential: a Gaussian prior, and a loss summed over rows."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.moves.momentum import spread
from torch_bdl.moves.outcome import Counts
from torch_bdl.network.data import Batch, TensorRows
from torch_bdl.network.draws import one_by_one
from torch_bdl.network.dynamics.cycles import ChainSetting
from torch_bdl.network.dynamics.descent import Descend
from torch_bdl.network.dynamics.sweep import sampling_sweep
from torch_bdl.network.dynamics.training import Training
from torch_bdl.network.forward import BLOCK_ELEMENTS, forward
from torch_bdl.network.gradient import LossGradient
from torch_bdl.network.inputs import Inputs, count, rows_of
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.limits import check_draws_fit, warn_of_days
from torch_bdl.network.prior import NOISE_SITE, Prior, noise_potential
from torch_bdl.network.task import Task
from torch_bdl.run.caller import users_stack_level
from torch_bdl.run.options import NETWORK_DYNAMICS
from torch_bdl.sampler.stage import SECOND, STEP_COST, Context, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.target.base import Target, refuse_faults
from torch_bdl.target.fingerprint import EXTENSION, digest
from torch_bdl.target.inputs import TargetOptions
from torch_bdl.target.sites import Site, assign_treatments, check_params, check_particles, split
from torch_bdl.target.start import finite_draws
from torch_bdl.target.state import draw_seed, private_rng

# Up to this many coordinates, a network has few enough modes to find and weigh them all.
FEW_WEIGHTS = 12
# The report tracks the predictions at this many training rows: enough for a stable median R-hat.
WATCHED_ROWS = 16
# The default number of independent chains. Blocks of rows are sized for this many particles.
CHAINS = 8
# The initial sd of a parameter that the module initialises to a constant, in prior sds.
LEAST_SPREAD = 0.02
# Warn if the data's scale is above this or below its inverse: the default priors expect about 1.
MAX_DATA_SCALE = 20.0
# Above this much work per particle, a loop over the particles is faster than vmap. The limit is
# lower with convolutions, because vmap turns them into slow grouped convolutions.
LOOP_WORK, CONVOLUTION_LOOP_WORK = 0.05 * SECOND, 0.002 * SECOND
# Above this much work per particle, threads gain more than waiting for them costs on a busy
# machine.
THREADED_WORK = 0.0002 * SECOND
# The fewest gradients that a chain needs in warm-up, and for each draw. Used to estimate the time.
FEWEST_WARM_UP_STEPS, FEWEST_STEPS = 4000, 32


class Job(NamedTuple):
    """What is to be sampled. `fit_network` passes one to `MCMC.run` in place of the data."""

    task: Task
    held_out: Task | None = None
    sweep_steps: int = 100  # steps in a sweep of the dynamics that are made for networks
    step_factor: float = 1.0  # multiplies their step size with minibatches
    judged: bool = True  # whether the kernel computes diagnostics of the draws
    began_in_release_0_2: bool = False  # whether to read and write that release's checkpoints
    chain_settings: Sequence[ChainSetting] = ()  # if given, the chains run AdamW, one with each
    train_mode: tuple[nn.Module, ...] = ()  # layers that run in training mode, such as dropout


class NetworkTarget(Target):
    """The coordinates are the free weights, then the log of the noise sd if it is inferred."""

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        prior: Prior,
        temperature: float,
        batch_size: int | None,
        job: Job,
        options: TargetOptions,
    ) -> None:
        self.module, self.likelihood, self.prior, self.job = module, likelihood, prior, job
        self.task, self.rows, self.temperature = job.task, job.task.rows, temperature
        self.sweep_steps, self.step_factor = job.sweep_steps, job.step_factor
        self.judged, self.network = job.judged, job.task.network
        if job.train_mode:
            self.network = partial(forward, module, training=job.train_mode)
        self.has_held_out = job.held_out is not None
        cost, outputs = self.task.cost, self.task.outputs
        self.block_rows = max(2, BLOCK_ELEMENTS // (CHAINS * cost.activations))

        weights = self.task.weights
        self.sites = [Site(name, w.shape, w, constraints.real) for name, w in weights.items()]
        if (shape := likelihood.noise_shape(outputs)) is not None:
            self.sites.append(
                Site(NOISE_SITE, shape, outputs.new_zeros(shape), constraints.positive)
            )
        assign_treatments(self.sites, options.boundaries)
        if any(site.walled for site in self.sites):
            raise ValueError(
                "A BayesianNetwork has no bounds to reflect or wrap at. Leave `boundaries` at "
                "its default."
            )

        self.dtype, self.device = self.sites[0].dtype, self.sites[0].device
        self.block_sizes = [site.size for site in self.sites]
        self.dim = sum(self.block_sizes)
        self.shapes = {site.name: site.shape for site in self.sites}
        self.transforms = {site.name: site.transform() for site in self.sites}
        # The noise's prior is not normal. Its entry here only spreads the starting points and
        # bounds the metric.
        self.prior_sd = self._by_coordinate([prior.scales.get(s.name, 1.0) for s in self.sites])

        rows = len(self.rows)
        self.batch_size = min(batch_size or rows, rows)
        self.stochastic = self.batch_size < rows
        self.normalised = not self.stochastic and temperature == 1
        self.countless_modes = self.dim > FEW_WEIGHTS
        self.cost = self.batch_size * self.dim
        # a better estimate than `cost`, for any architecture
        self.work = self.batch_size * cost.work
        self.threaded = self.work >= THREADED_WORK
        self.initial = None
        if options.initial_params is not None:
            values = check_params(options.initial_params, self.sites).values()
            self.initial = torch.cat([value.reshape(-1) for value in values])
        block = min(self.block_rows, self.batch_size)
        batched = block * cost.work < (CONVOLUTION_LOOP_WORK if cost.convolves else LOOP_WORK)
        self.gradient = LossGradient(self._loss, options.jit_compile, batched, bool(job.train_mode))
        self.batched = batched and self.gradient.agrees_with_loop(
            self._random_starts(2, torch.Generator(self.device).manual_seed(0)),
            *rows_of(self.rows.sample(), slice(block)),
        )
        if self.judged and self.task.given.batch_size is None:
            _ = self.fingerprint  # Cached now, as the user may change the rows before state_dict().

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._potential(x, self.rows.blocks(self.block_rows), *[len(self.rows)] * 2)

    def _runs_chains(self, dynamics: str | None) -> bool:
        """Whether the particles are independent chains. If not, it is sampled as any model is."""
        return self.countless_modes or self.stochastic or dynamics in NETWORK_DYNAMICS

    def own_particles(self, dynamics: str | None) -> int | None:
        return CHAINS if self._runs_chains(dynamics) else None

    def own_warm_up(self, given: Ensemble | None, context: Context) -> Stage | None:
        settings = context.settings
        if not self._runs_chains(settings.dynamics):
            return None
        begin = Training.begin if settings.dynamics in NETWORK_DYNAMICS else Descend.begin
        return begin(given or context.drawn(settings.particles), context)

    def own_sweep(self, stage: Sampling, context: Context) -> tuple[Stage, Counts] | None:
        return sampling_sweep(stage, context)

    def estimate(self, positions: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return unbiased estimates of V and ∇V, from one minibatch drawn with replacement."""
        rows = torch.randint(
            len(self.rows), (self.batch_size,), generator=generator, device=self.device
        )
        return self._estimate_next(positions, self.rows.batches([rows]), generator)

    def estimates(self, calls: int, generator: torch.Generator) -> Potential:
        """Like `estimate`, but return a function whose `calls` calls go through shuffled rows."""
        if not calls:
            return partial(self.estimate, generator=generator)
        total, needed = len(self.rows), calls * self.batch_size
        orders = [
            torch.randperm(total, generator=generator, device=self.device)
            for _ in range(-(-needed // total))
        ]
        batches = self.rows.batches(torch.cat(orders)[:needed].split(self.batch_size))
        return partial(self._estimate_next, batches=batches, generator=generator)

    def _estimate_next(
        self, positions: Tensor, batches: Iterator[Batch], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Dropout and a dataset's augmentation use the global generators, so those are seeded."""
        if isinstance(self.rows, TensorRows) and not self.job.train_mode:
            return self._estimate(positions, next(batches))
        with private_rng(draw_seed(generator)):
            return self._estimate(positions, next(batches))

    def _estimate(self, positions: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        rows = len(batch[1])
        starts = range(0, rows, self.block_rows)
        blocks = (rows_of(batch, slice(start, start + self.block_rows)) for start in starts)
        expected = self.rows.expected_size(batch)
        return self._potential(positions, blocks if len(starts) > 1 else [batch], rows, expected)

    def _potential(
        self, positions: Tensor, blocks: Iterable[Batch], rows: int, expected_rows: float
    ) -> tuple[Tensor, Tensor]:
        """Return V and ∇V from blocks with `rows` rows in all, scaled up to the whole data set.

        The gradient is scaled by the batches' mean size, which weighs all rows alike. With
        minibatches V only shows whether a chain diverged, so it is scaled by this batch's own size.
        """
        if self.job.chain_settings:  # AdamW's weight decay takes the place of the prior.
            potentials, gradients = torch.zeros_like(positions[:, 0]), torch.zeros_like(positions)
        else:
            potentials, gradients, _ = self._prior(positions.detach())
        weight = len(self.rows) / self.temperature
        for x, y in blocks:
            losses, slopes = self.gradient(positions, x, y)
            potentials.add_(losses, alpha=weight / rows)
            gradients.add_(slopes, alpha=weight / expected_rows)
        return refuse_faults(potentials, gradients)

    def _prior(self, positions: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the prior's potential, its gradient, and each site's precision (particles,)."""
        gradients = torch.empty_like(positions)
        potentials, precisions = torch.zeros_like(positions[:, 0]), []
        parts = (each.split(self.block_sizes, 1) for each in (positions, gradients))
        for site, block, slope in zip(self.sites, *parts, strict=True):
            if site.name == NOISE_SITE:
                unit = self.prior.noise_unit
                block = block if unit is None else block - unit.log().flatten()
                potential, slope[:] = noise_potential(block)
                precision = torch.ones_like(potential)
            else:
                centre = self.prior.centres.get(site.name)
                block = block if centre is None else block - centre.flatten()
                squares = torch.linalg.vector_norm(block, dim=1).square()
                potential, precision = self.prior.potential(site.name, squares, site.size)
                torch.mul(block, precision.unsqueeze(1), out=slope)
            potentials += potential
            precisions.append(precision)
        return potentials, gradients, precisions

    def precisions(self, positions: Tensor, by_block: bool) -> Tensor:
        """Return the prior's precisions, of shape (particles, sites) or (particles, dim).

        They serve as a lower bound on the mean squared gradient.
        """
        precisions = torch.stack(self._prior(positions)[2], 1)
        return precisions if by_block else spread(precisions, self.block_sizes)

    @cached_property
    def learnt_blocks(self) -> list[tuple[slice, Tensor | float]]:
        """The coordinates of each parameter whose prior variance is inferred, and their mean."""
        ends, centres = accumulate(self.block_sizes), self.prior.centres
        return [
            (slice(end - site.size, end), centres[site.name].flatten() if centres else 0.0)
            for site, end in zip(self.sites, ends, strict=True)
            if site.name in self.prior.learnt
        ]

    @cached_property
    def centre(self) -> Tensor | float:
        """The mean of the prior."""
        if not (centres := self.prior.centres):
            return 0.0
        return torch.cat([centres.get(site.name, site.example).flatten() for site in self.sites])

    def _loss(self, position: Tensor, x: Inputs, y: Tensor) -> Tensor:
        weights = split(position, self.sites)
        noise = weights.pop(NOISE_SITE).exp() if NOISE_SITE in weights else None
        return -self.likelihood.log_likelihood(self.network(weights, x), noise, y)

    def check_request(self, draws: int, particles: int | None) -> None:
        """Raise if the draws would not fit in memory, and warn if they would take days."""
        check_draws_fit(draws, self.dim, self.dtype, self.device)
        steps = FEWEST_WARM_UP_STEPS * (particles or CHAINS) + FEWEST_STEPS * draws
        remedy = "use fit_network, ask for fewer draws, give a batch_size"
        warn_of_days(steps * (self.work + STEP_COST * self.dim), self.device, remedy)

    def held_out(self, positions: Tensor) -> Tensor:
        """Return the log likelihood of each held-out row, shape (particles, rows)."""
        assert self.job.held_out is not None
        return self.job.held_out.log_likelihoods(self.likelihood, self.constrain(positions))

    @torch.no_grad()
    def predictions(self, positions: Tensor) -> Tensor | None:
        """Return the first output at a few training rows, for the convergence diagnostics.

        The chains never agree on the weights, so the report compares their predictions.
        """
        if not self.countless_modes:
            return None
        x = self.rows.sample()[0]
        x = rows_of(x, slice(None, None, -(-count(x) // WATCHED_ROWS)))
        sites = self.to_params(positions)
        each = one_by_one({name: sites[name] for name in self.task.weights})
        return torch.stack([self.task.network(w, x).reshape(count(x), -1)[:, 0] for w in each])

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
        start = finite_draws(lambda rows, _: self._random_starts(rows, generator), potential, count)
        if start is None:
            raise ValueError(
                "The likelihood or its gradient is not finite at any starting weights. Check that "
                "the likelihood is defined for every output, as with softplus for a scale."
            )
        return start

    def _random_starts(self, count: int, generator: torch.Generator) -> Tensor:
        positions = self._random_weights(count, generator)
        if (start := self.prior.noise_start) is not None and self.initial is None:
            positions[:, -start.numel() :] += start.log().flatten()
        return positions

    def _random_weights(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw weights at the scale of the module's own. Prior draws would saturate wide layers."""
        noise = normal_like(self.prior_sd.expand(count, -1), generator)
        if self.initial is not None:
            return self.initial + LEAST_SPREAD * self.prior_sd * noise
        if self.prior.centres:
            fan_ins = self._by_coordinate([site.shape[1:].numel() for site in self.sites])
            width = self.prior.start_spread * self.prior_sd.minimum(fan_ins.rsqrt())
            return self.centre + width * noise
        if not self.countless_modes:
            return self.prior_sd * noise
        pairs = [_centre_and_spread(site.example) for site in self.sites]
        centre, spread = map(self._by_coordinate, zip(*pairs, strict=True))
        # Start learnt matrices at least as wide as the prior, or it would learn a small variance
        # from the start alone.
        if self.prior.learnt:
            learnt = self._by_coordinate([site.name in self.prior.learnt for site in self.sites])
            return (
                centre
                + spread.maximum(LEAST_SPREAD * self.prior_sd).lerp(
                    spread.maximum(self.prior_sd), learnt
                )
                * noise
            )
        return centre + spread.clamp(LEAST_SPREAD * self.prior_sd, self.prior_sd) * noise

    def _by_coordinate(self, numbers: Sequence[float]) -> Tensor:
        """Spread a number for each site over its coordinates, to shape (dim,)."""
        table = torch.tensor([numbers], dtype=self.dtype, device=self.device)
        return spread(table, self.block_sizes)[0]

    def probe(self) -> Tensor:
        if self.judged and self.task.given.batch_size is None:
            return super().probe()
        # A full pass may be expensive, and the fingerprint already covers the rows in memory.
        with private_rng(0):
            return self._estimate(self.probe_points(), rows_of(self.rows.sample(), slice(64)))[0]

    @cached_property
    def fingerprint(self) -> str:
        frozen = [weight for weight in self.module.parameters() if not weight.requires_grad]
        fixed = [*frozen, *self.module.buffers()]
        shapes = list(self.shapes.items())
        fingerprint = digest(shapes, self.dtype, *self.task.identity, fixed, self.batch_size)
        if self.job.began_in_release_0_2:
            return fingerprint
        return f"{fingerprint}{EXTENSION}{self.task.given.checksum or ''}"


def _centre_and_spread(weight: Tensor) -> tuple[float, float]:
    """Return the mean and sd to start from. A constant, such as a norm layer's gain, is kept."""
    if weight.numel() > 1 and weight.min() == weight.max():
        return float(weight.max()), 0.0
    return 0.0, float(weight.square().mean().sqrt())


def warn_of_scale(**data: Inputs) -> None:
    """Warn if the data are far from the unit scale that the default priors expect."""
    for name, values in data.items():
        if not isinstance(values, Tensor) or not values.is_floating_point():
            continue
        size = float(values.square().mean(0).max().sqrt())
        if size > MAX_DATA_SCALE or 0 < size < 1 / MAX_DATA_SCALE:
            warnings.warn(
                f"{name} has values of size {size:.3g}, but the default prior expects about 1 and "
                f"will distort the fit. Standardise {name}, or give a BayesianNetwork a "
                "prior_scale that suits it.",
                stacklevel=users_stack_level(),
            )
