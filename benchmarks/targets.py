"""Posteriors with known answers, each hard in its own way. The tests use them too."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


@dataclass
class Known:
    """A model with one site, x, and what is true of its posterior."""

    model: Callable[[], None]
    mean: Tensor
    sd: Tensor
    weights: Tensor  # of the modes
    label: Callable[[Tensor], Tensor]  # draws (n, dim) -> index into weights (n,)
    log_evidence: float = 0.0
    kurtosis: Tensor | None = None  # where tails are so long that a sample understates it


def fixed(seed: int) -> torch.Generator:
    """A target is the same whatever seed the sampler has."""
    return torch.Generator().manual_seed(seed)


def density_model(log_density: Callable, centre: Tensor, reach: float) -> Callable[[], None]:
    """The prior says only where to start: the factor cancels it."""
    prior = dist.Normal(centre, reach).to_event(1)

    def model():
        x = pyro.sample("x", prior)
        pyro.factor("density", log_density(x) - prior.log_prob(x))

    return model


def one_mode(model: Callable, mean: Tensor, sd: Tensor, log_evidence: float = 0.0) -> Known:
    return Known(model, mean, sd, torch.ones(1), lambda x: x[:, 0].long() * 0, log_evidence)


def mixture(weights: Tensor, parts: dist.Distribution, reach: float, centred=True) -> Known:
    """`parts` has an axis of modes and an event axis. The prior is centred on them, or on 0."""
    weights = weights / weights.sum()

    def joint(x):
        return parts.log_prob(x.unsqueeze(-2)) + weights.log()

    mean = weights @ parts.mean
    sd = (weights @ (parts.variance + (parts.mean - mean) ** 2)).sqrt()
    model = density_model(lambda x: joint(x).logsumexp(-1), parts.mean.mean(0) * centred, reach)
    return Known(model, mean, sd, weights, lambda x: joint(x).argmax(1))


def two_modes(dim: int = 2) -> Known:
    """Weights 0.3 and 0.7, and the lighter is half as wide."""
    means = torch.zeros(2, dim)
    means[:, 0] = torch.tensor([-8.0, 8.0])
    parts = dist.Normal(means, torch.tensor([[0.5], [1.0]])).to_event(1)
    return mixture(torch.tensor([0.3, 0.7]), parts, 6.0)


def rare_mode() -> Known:
    means = torch.tensor([[0.0] * 5, [7.0] * 5])
    parts = dist.Normal(means, torch.tensor([[1.0], [0.6]])).to_event(1)
    return mixture(torch.tensor([0.99, 0.01]), parts, 6.0)


def heavy_tails() -> Known:
    means = torch.tensor([[-20.0, 0, 0], [20.0, 5, 0]])
    parts = dist.StudentT(5.0, means, torch.tensor([[1.0], [0.3]])).to_event(1)
    return mixture(torch.tensor([0.6, 0.4]), parts, 15.0)


class SkewLogistic(dist.TorchDistribution):
    """The density of z = (x − loc) / scale is 4 σ(z)⁴ σ(−z)."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc, self.scale = torch.broadcast_tensors(loc, scale)
        super().__init__(self.loc.shape, validate_args=False)

    def log_prob(self, x: Tensor) -> Tensor:
        z, log_sigmoid = (x - self.loc) / self.scale, torch.nn.functional.logsigmoid
        return 4 * log_sigmoid(z) + log_sigmoid(-z) + (4 / self.scale).log()

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * (1 + 1 / 2 + 1 / 3)

    @property
    def variance(self) -> Tensor:
        return self.scale**2 * (math.pi**2 / 3 - 1 - 1 / 4 - 1 / 9)


def skewed() -> Known:
    locations = torch.tensor([[-15.0, 0, 0], [10.0, 4, 0], [0.0, -20, 3]])
    parts = SkewLogistic(locations, torch.tensor([[0.5], [0.3], [0.8]]))
    return mixture(torch.tensor([0.5, 0.2, 0.3]), parts.to_event(1), 12.0)


def many_skewed(weights: tuple[float, ...] = (0.3, 0.7), dim: int = 100) -> Known:
    """So many Gumbel coordinates that no draw of a Gaussian is accepted."""
    modes = torch.arange(len(weights)).unsqueeze(1) - (len(weights) - 1) / 2
    locations = 3 * modes * (-1) ** torch.arange(dim)
    return mixture(torch.tensor(weights), dist.Gumbel(locations, 1.0).to_event(1), 3.0)


def winding(dim: int = 16) -> Known:
    """Two modes in the first coordinate. The others lie on a ridge that no Gaussians follow."""
    weights, centres, width, height, noise = torch.tensor([0.3, 0.7]), (-3.0, 3.0), 0.5, 1.5, 0.4
    first = dist.MixtureSameFamily(
        dist.Categorical(weights), dist.Normal(torch.tensor(centres), width)
    )

    def log_density(x):
        later = dist.Normal(height * (2 * x[..., :-1]).sin(), noise)
        return first.log_prob(x[..., 0]) + later.log_prob(x[..., 1:]).sum(-1)

    generator, count = fixed(8), 1_000_000
    normals = torch.randn(dim, count, generator=generator)
    sides = torch.multinomial(weights, count, replacement=True, generator=generator)
    columns = [torch.tensor(centres)[sides] + width * normals[0]]
    for normal in normals[1:]:
        columns.append(height * (2 * columns[-1]).sin() + noise * normal)
    sd, mean = torch.std_mean(torch.stack(columns), 1)
    model = density_model(log_density, torch.zeros(dim), 2.0)
    return Known(model, mean, sd, weights, lambda x: (x[:, 0] > 0).long())


def far_and_correlated() -> Known:
    generator = fixed(1)
    axes = torch.linalg.qr(torch.randn(3, 6, 6, generator=generator)).Q
    roots = axes * torch.logspace(-1.3, 0, 6)
    means = 1000 + 8 * torch.randn(3, 6, generator=generator)
    parts = dist.MultivariateNormal(means, roots @ roots.mT)
    return mixture(torch.tensor([0.5, 0.3, 0.2]), parts, 12.0)


def grid(side: int = 8) -> Known:
    """side² modes of unequal weights and widths."""
    generator, axis = fixed(2), 10.0 * torch.arange(side)
    sds = 0.4 + 0.5 * torch.rand(side**2, 2, generator=generator)
    parts = dist.Normal(torch.cartesian_prod(axis, axis), sds).to_event(1)
    return mixture(0.5 + torch.rand(side**2, generator=generator), parts, 4.0 * side)


def scattered(modes: int = 8, dim: int = 20, reach: float = 6.0) -> Known:
    generator = fixed(3)
    means = reach * (2 * torch.rand(modes, dim, generator=generator) - 1)
    sds = 0.6 + 0.4 * torch.rand(modes, dim, generator=generator)
    weights = 0.3 + torch.rand(modes, generator=generator)
    return mixture(weights, dist.Normal(means, sds).to_event(1), reach)


def unequal_widths(modes: int, dim: int, narrowest: float) -> Known:
    """Round modes of widths from `narrowest` to 1. Few prior draws descend into the narrow ones."""
    generator = fixed(6)
    means = 12 * torch.rand(modes, dim, generator=generator) - 6
    parts = dist.Normal(means, torch.linspace(narrowest, 1, modes).unsqueeze(1)).to_event(1)
    return mixture(0.3 + torch.rand(modes, generator=generator), parts, 6.0, centred=False)


def two_phases(dim: int = 60) -> Known:
    """The narrow mode's tail is higher than the wide one's peak, so no barrier parts the two."""
    means = torch.zeros(2, dim)
    means[:, 0] = torch.tensor([-25.0, 25.0])
    parts = dist.StudentT(6.0, means, torch.tensor([[0.5], [1.0]])).to_event(1)
    return mixture(torch.tensor([0.5, 0.5]), parts, 10.0)


def nested(dim: int, widths: tuple[float, ...], centres: tuple[float, ...] = (0.0,)) -> Known:
    """Spike and slab: at each centre, round Gaussians of equal weight lie one inside another."""
    sizes = torch.cartesian_prod(torch.tensor(centres), torch.tensor(widths))
    parts = dist.Normal(sizes[:, :1].expand(-1, dim), sizes[:, 1:]).to_event(1)
    return mixture(torch.ones(len(sizes)), parts, 6.0)


def banana() -> Known:
    def log_density(x):
        along = dist.Normal(0.0, 2.0).log_prob(x[0])
        return along + dist.Normal(x[0] ** 2 / 2, 0.4).log_prob(x[1])

    model = density_model(log_density, torch.zeros(2), 5.0)
    known = one_mode(model, torch.tensor([0.0, 2.0]), torch.tensor([2.0, math.sqrt(8.16)]))
    known.kurtosis = torch.tensor([3, 3 + 12 * (8 / 8.16) ** 2])  # x[1] is 2 χ² plus noise
    return known


def student_t() -> Known:
    law = dist.MultivariateStudentT(5.0, torch.zeros(4), torch.eye(4))
    return one_mode(density_model(law.log_prob, law.mean, 5.0), law.mean, law.variance.sqrt())


def funnel(dim: int = 10, scale: float = 3.0) -> Known:
    """Neal's funnel, centred. The x have no useful sample variance, so only v is judged."""

    def log_density(x):
        neck = dist.Normal(0.0, scale).log_prob(x[0])
        return neck + dist.Normal(0.0, (x[0] / 2).exp()).log_prob(x[1:]).sum()

    model = density_model(log_density, torch.zeros(dim), 3.0)
    return one_mode(model, torch.zeros(1), torch.tensor([scale]))


def badly_scaled_regression() -> Known:
    """Conjugate, with raw predictors whose sizes differ a millionfold."""
    generator, rows, noise = fixed(4), 60, 0.5
    sizes = torch.tensor([1.0, 1e-3, 1.0, 1e3])
    features = (torch.randn(rows, 4, generator=generator) + torch.tensor([0, 0, 200, 3])) * sizes
    features[:, 0] = 1
    prior_sd = 100 / sizes
    y = features @ (1 / sizes) + noise * torch.randn(rows, generator=generator)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, prior_sd).to_event(1))
        pyro.sample("y", dist.Normal(features @ x, noise).to_event(1), obs=y)

    scaled, y64 = (features * prior_sd).double() / noise, y.double() / noise
    covariance = torch.linalg.inv(scaled.T @ scaled + torch.eye(4))
    mean = covariance @ scaled.T @ y64
    misfit = (y64 - scaled @ mean).square().sum() + mean.square().sum()
    log_evidence = (covariance.logdet() - misfit - rows * math.log(2 * math.pi * noise**2)) / 2
    moments = ((value * prior_sd).to(y.dtype) for value in (mean, covariance.diag().sqrt()))
    return one_mode(model, *moments, float(log_evidence))


def example3(y: Tensor, components: int = 3, offsets: Tensor | float = 0.0) -> None:
    """The model of the paper's Example 3, whose posterior has components! modes of one weight."""
    span = y.max() - y.min()
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(components)))
    beta = pyro.sample("beta", dist.Gamma(0.02, span**-2))
    with pyro.plate("components", components):
        mean = pyro.sample("mean", dist.Normal(y.mean() + offsets, span / 2))
        precision = pyro.sample("precision", dist.Gamma(2.0, beta))
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mean, precision.rsqrt()))
    with pyro.plate("data", len(y)):
        pyro.sample("y", law, obs=y)


def mixture_posterior(components: int, rows: int = 40) -> Callable[[], None]:
    """That model on made-up data, with `rows` points from each component."""
    centres = 5.0 * torch.arange(components).repeat(rows)
    return partial(example3, centres + torch.randn(len(centres), generator=fixed(5)), components)


def ordering_shares(means: Tensor) -> Tensor:
    """Return the share of draws (n, components) in each ordering of the components."""
    orderings = torch.tensor(list(itertools.permutations(range(means.shape[1]))))
    return (means.argsort(1).unsqueeze(1) == orderings).all(2).to(means.dtype).mean(0)


def errors(known: Known, x: Tensor) -> dict[str, tuple[float, float]]:
    """Return {name: (error, limit)}. The weights' limit is 0.02 over twice independent draws'."""
    shares = torch.bincount(known.label(x), minlength=len(known.weights)) / len(x)
    noise = (known.weights * (1 - known.weights) / (2 * math.pi * len(x))).sqrt().sum()
    x = x[:, : len(known.mean)].double()
    return {
        "weights": (float((shares - known.weights).abs().sum() / 2), 0.02 + 2 * float(noise)),
        "mean": (float(((x.mean(0) - known.mean) / known.sd).abs().max()), 0.1),
        "sd": (float((x.std(0) / known.sd - 1).abs().max()), 0.1),
    }


TARGETS = {
    target.__name__: target
    for target in (
        two_modes,
        rare_mode,
        heavy_tails,
        skewed,
        far_and_correlated,
        grid,
        scattered,
        banana,
        student_t,
        badly_scaled_regression,
    )
}
