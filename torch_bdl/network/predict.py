"""The predictive distribution: the likelihood at new inputs, mixed over posterior draws."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import torch
from torch import Tensor, distributions, nn
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from torch_bdl.network.forward import BLOCK_ELEMENTS, activations_per_row, forward, free_weights
from torch_bdl.network.likelihoods import Bernoulli, Categorical, Gaussian, Likelihood
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.prior import NOISE_SITE

# Outputs that a mixture keeps (256 MB). Past this it runs the module again for each question.
KEPT_ELEMENTS = 2**26
# Outputs in one block of a mixture's components.
MIXED_ELEMENTS = 2**20


def predict(
    module: nn.Module, likelihood: Likelihood, samples: Mapping[str, Tensor], x: Tensor
) -> Distribution:
    shapes = {name: weight.shape for name, weight in free_weights(module).items()}
    weights, draws = _draws_of(samples, shapes)
    row_blocks = x.split(max(1, BLOCK_ELEMENTS // activations_per_row(module, x)))

    @torch.no_grad()
    def outputs(draw: int) -> Tensor:
        own = {name: value[draw] for name, value in weights.items()}
        return torch.cat([forward(module, own, block) for block in row_blocks])

    if isinstance(likelihood, Categorical):
        total = reduce(torch.logaddexp, (outputs(i).log_softmax(-1) for i in range(draws)))
        return distributions.Categorical(logits=total - math.log(draws))
    if isinstance(likelihood, Bernoulli):
        logits = (likelihood.distribution(outputs(i), None).logits for i in range(draws))  # type: ignore[attr-defined]
        yes, no = reduce(torch.logaddexp, (logsigmoid(torch.stack([z, -z])) for z in logits))
        return distributions.Bernoulli(logits=yes - no)

    first = outputs(0)
    noise_shape = likelihood.noise_shape(first)
    if noise_shape is not None:
        noise = _draws_of(samples, shapes | {NOISE_SITE: noise_shape})[0][NOISE_SITE]

    def blocks() -> Iterator[Distribution]:
        if not isinstance(likelihood, Gaussian):
            # The user's function is shown outputs of the shape that it saw in sampling.
            yield from (
                likelihood.by_row(outputs(i), None).expand((1, len(x))) for i in range(draws)
            )
            return
        shape = likelihood.distribution(first, noise[0]).batch_shape
        size = max(1, MIXED_ELEMENTS // first.numel())
        for start in range(0, draws, size):
            block = range(start, min(start + size, draws))
            means = torch.stack([outputs(i).reshape(shape) for i in block])
            scales = noise[start : block.stop].reshape(len(block), *[1] * (len(shape) - 1), -1)
            normal = distributions.Normal(means, scales, validate_args=False)
            yield distributions.Independent(normal, len(shape) - 1)

    if draws * first.numel() > KEPT_ELEMENTS:
        return Mixture(blocks, draws)
    return Mixture(list(blocks()).__iter__, draws)


def _draws_of(
    samples: Mapping[str, Tensor], shapes: Mapping[str, torch.Size]
) -> tuple[dict[str, Tensor], int]:
    """Return the sites in `shapes` with one axis of draws, and its length."""
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples is a {type(samples).__name__}. Pass `mcmc.get_samples()`.")
    sites, leading = {}, None
    for name, shape in shapes.items():
        if name not in samples:
            raise ValueError(f"samples lacks {name!r}. Pass `mcmc.get_samples()` of this model.")
        value = samples[name].detach()
        if leading is None:
            leading = value.shape[: max(0, value.dim() - len(shape))]
        if value.shape != leading + shape or not leading.numel():
            raise ValueError(
                f"samples[{name!r}] has shape {tuple(value.shape)}, but must have shape "
                f"{('draws', *shape)}, with as many draws as every other site and at least one."
            )
        sites[name] = value.reshape(leading.numel(), *shape)
    assert leading is not None
    return sites, leading.numel()
