"""A network's posterior as a batched potential: a Gaussian prior, and a loss summed over rows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torch_bdl.core.cached import cached_property
from torch_bdl.core.ensemble import Potential
from torch_bdl.network.data import Batch, TensorRows
from torch_bdl.network.draws import one_by_one
from torch_bdl.network.flat_prior import FlatPrior
from torch_bdl.network.forward import BLOCK_ELEMENTS, forward
from torch_bdl.network.gradient import LossGradient
from torch_bdl.network.inputs import Inputs, count, rows_of
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.limits import check_draws_fit, warn_of_days
from torch_bdl.network.prior import NOISE_SITE, Prior
from torch_bdl.network.starts import RandomStarts
from torch_bdl.network.task import Task
from torch_bdl.sampler.budget import SECOND, STEP_COST
from torch_bdl.target.base import Target, refuse_faults
from torch_bdl.target.evaluate.check import agrees
from torch_bdl.target.evaluate.gradient import BatchedGradient
from torch_bdl.target.fingerprint import EXTENSION, digest
from torch_bdl.target.inputs import TargetOptions
from torch_bdl.target.sites import Site, assign_treatments, check_particles, split
from torch_bdl.target.start import finite_draws
from torch_bdl.target.state import draw_seed, private_rng

# Up to this many coordinates, a network has few enough modes to find and weigh them all.
FEW_WEIGHTS = 12
# The report tracks the predictions at this many training rows: enough for a stable median R-hat.
WATCHED_ROWS = 16
# The default number of independent chains. Blocks of rows are sized for this many particles.
CHAINS = 8
# Above this much work per particle, a loop over the particles is faster than vmap. The limit is
# lower with convolutions, because vmap turns them into slow grouped convolutions.
LOOP_WORK, CONVOLUTION_LOOP_WORK = 0.05 * SECOND, 0.002 * SECOND
# Above this much work per particle, threads gain more than waiting for them costs on a busy
# machine.
THREADED_WORK = 0.0002 * SECOND
# A network of at most this much work is traced, for batches of at least this many particles.
TRACED_WORK, MANY_PARTICLES = 30_000, 256
# The fewest gradients that a chain needs in warm-up, and for each draw. Used to estimate the time.
FEWEST_WARM_UP_STEPS, FEWEST_STEPS = 4000, 32
PROBE_ROWS = 64


class NetworkTarget(Target):
    """The coordinates are the free weights, then the log of the noise sd if it is inferred.

    Args:
        prior: The prior at temperature 1.
        judged: Whether the kernel computes diagnostics of the draws.
        with_prior: False leaves the prior out of V, for chains whose weight decay takes its place.
        train_mode: The layers that run in training mode, such as dropout.
        checksums_data: Whether the fingerprint includes a checksum of the data.
        probe_rows: The rows that `probe` uses, if it does not use all.
    """

    def __init__(
        self,
        module: nn.Module,
        task: Task,
        likelihood: Likelihood,
        prior: Prior,
        options: TargetOptions,
        *,
        temperature: float,
        batch_size: int | None,
        judged: bool = True,
        with_prior: bool = True,
        train_mode: tuple[nn.Module, ...] = (),
        checksums_data: bool = True,
        probe_rows: int = PROBE_ROWS,
    ) -> None:
        self.module, self.task, self.likelihood = module, task, likelihood
        self.rows = task.training_rows
        self.temperature, self.judged, self.with_prior = temperature, judged, with_prior
        self.train_mode, self.checksums_data = train_mode, checksums_data
        self.probe_rows = probe_rows
        self.network = partial(forward, module, training=train_mode) if train_mode else task.network
        cost = task.cost
        self.block_rows = max(2, BLOCK_ELEMENTS // (CHAINS * cost.activations))

        self.sites = _sites(task, likelihood, options)
        self.dtype, self.device = self.sites[0].dtype, self.sites[0].device
        self.block_sizes = [site.size for site in self.sites]
        self.dim = sum(self.block_sizes)
        self.shapes = {site.name: site.shape for site in self.sites}
        self.transforms = {site.name: site.transform() for site in self.sites}
        self.prior = FlatPrior(prior.cooled(temperature), self.sites, likelihood)

        rows = len(self.rows)
        self.batch_size = min(batch_size or rows, rows)
        self.stochastic = self.batch_size < rows
        self.normalised = not self.stochastic and temperature == 1
        self.countless_modes = self.dim > FEW_WEIGHTS
        self.cost = self.batch_size * self.dim
        # a better estimate than `cost`, for any architecture
        self.work = self.batch_size * cost.work
        self.threaded = self.work >= THREADED_WORK
        self.starts = RandomStarts(self.prior, options.initial_params, self.countless_modes)
        block = min(self.block_rows, self.batch_size)
        batched = block * cost.work < (CONVOLUTION_LOOP_WORK if cost.convolves else LOOP_WORK)
        self.gradient = LossGradient(self._loss, options.jit_compile, batched, bool(train_mode))
        self.batched = batched and self.gradient.agrees_with_loop(
            self.starts.draw(2, torch.Generator(self.device).manual_seed(0)),
            *rows_of(self.rows.sample(), slice(block)),
        )
        if self.judged and self.task.given.batch_size is None:
            _ = self.fingerprint  # Cached now, as the user may change the rows before state_dict().

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(x) >= MANY_PARTICLES and self.traced_loss is not None:
            pairs = zip(self.prior.potential(x), self.traced_loss(x), strict=True)
            return refuse_faults(*(prior + loss for prior, loss in pairs))
        blocks = self.rows.blocks(self.block_rows)
        return self._potential(x, blocks, rows=len(self.rows), expected_rows=len(self.rows))

    @cached_property
    def traced_loss(self) -> BatchedGradient | None:
        """The loss over all rows as one program, or None if it is large or cannot be traced.

        For a population of a small network, it is several times faster than `gradient`.
        """
        if self.work > TRACED_WORK or self.stochastic or self.train_mode or not self.with_prior:
            return None
        blocks = list(self.rows.blocks(self.block_rows))

        def loss(position: Tensor) -> Tensor:
            losses = [self._loss(position, x, y) for x, y in blocks]
            return torch.stack(losses).sum() / self.temperature

        points = self.starts.draw(3, torch.Generator(self.device).manual_seed(0))
        traced = BatchedGradient(loss, points[0], validate=False)
        return traced if traced.batched and agrees(traced, points) else None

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
            for _ in range(math.ceil(needed / total))
        ]
        batches = self.rows.batches(torch.cat(orders)[:needed].split(self.batch_size))
        return partial(self._estimate_next, batches=batches, generator=generator)

    def _estimate_next(
        self, positions: Tensor, batches: Iterator[Batch], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Dropout and a dataset's augmentation use the global generators, so those are seeded."""
        if isinstance(self.rows, TensorRows) and not self.train_mode:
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
        if self.with_prior:
            potentials, gradients = self.prior.potential(positions.detach())
        else:
            potentials, gradients = torch.zeros_like(positions[:, 0]), torch.zeros_like(positions)
        weight = len(self.rows) / self.temperature
        for x, y in blocks:
            losses, slopes = self.gradient(positions, x, y)
            potentials.add_(losses, alpha=weight / rows)
            gradients.add_(slopes, alpha=weight / expected_rows)
        return refuse_faults(potentials, gradients)

    def _loss(self, position: Tensor, x: Inputs, y: Tensor) -> Tensor:
        weights = split(position, self.sites)
        noise = weights.pop(NOISE_SITE).exp() if NOISE_SITE in weights else None
        network = partial(self.network, weights)
        return -self.task.log_likelihood(self.likelihood, network, noise, (x, y))

    def check_request(self, draws: int, particles: int | None) -> None:
        """Raise if the draws would not fit in memory, and warn if they would take days."""
        check_draws_fit(draws, self.dim, self.dtype, self.device)
        steps = FEWEST_WARM_UP_STEPS * (particles or CHAINS) + FEWEST_STEPS * draws
        remedy = "use fit_network, ask for fewer draws, give a batch_size"
        warn_of_days(steps * (self.work + STEP_COST * self.dim), self.device, remedy)

    @torch.no_grad()
    def predictions(self, positions: Tensor) -> Tensor | None:
        """Return the first output at a few training rows, for the convergence diagnostics.

        The chains never agree on the weights, so the report compares their predictions.
        """
        if not self.countless_modes:
            return None
        x = self.task.rows.sample()[0]
        x = rows_of(x, slice(None, None, math.ceil(count(x) / WATCHED_ROWS)))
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
        start = finite_draws(lambda rows, _: self.starts.draw(rows, generator), potential, count)
        if start is None:
            raise ValueError(
                "The likelihood or its gradient is not finite at any starting weights. Check that "
                "the likelihood is defined for every output, as with softplus for a scale."
            )
        return start

    def probe(self) -> Tensor:
        if self.judged and self.task.given.batch_size is None:
            return super().probe()
        # A full pass may be expensive, and the fingerprint already covers the rows in memory.
        with private_rng(0):
            batch = rows_of(self.rows.sample(), slice(self.probe_rows))
            return self._estimate(self.probe_points(), batch)[0]

    @cached_property
    def fingerprint(self) -> str:
        frozen = [weight for weight in self.module.parameters() if not weight.requires_grad]
        fixed = [*frozen, *self.module.buffers()]
        shapes = list(self.shapes.items())
        if (class_weights := getattr(self.likelihood, "class_weights", None)) is not None:
            fixed.append(torch.tensor(class_weights))
        fingerprint = digest(shapes, self.dtype, *self.task.identity, fixed, self.batch_size)
        if not self.checksums_data:
            return fingerprint
        return f"{fingerprint}{EXTENSION}{self.task.given.checksum or ''}"


def _sites(task: Task, likelihood: Likelihood, options: TargetOptions) -> list[Site]:
    sites = [Site(name, w.shape, w, constraints.real) for name, w in task.weights.items()]
    if (shape := likelihood.noise_shape(task.outputs)) is not None:
        sites.append(Site(NOISE_SITE, shape, task.outputs.new_zeros(shape), constraints.positive))
    assign_treatments(sites, options.boundaries)
    if any(site.walled for site in sites):
        raise ValueError(
            "A BayesianNetwork has no bounds to reflect or wrap at. Leave `boundaries` at "
            "its default."
        )
    return sites
