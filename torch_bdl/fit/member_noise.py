"""Fit the likelihood's own parameters, such as a noise sd, for members that come without them."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.network.task import Task

# A scale starts from the best of these log values, as the targets may be in any units.
STARTS = range(-20, 21, 2)
ITERATIONS = 50
# A normal prior about the start bounds a parameter that the rows do not. It has this sd.
PRIOR_SD = 5.0


def with_noise_of_each(
    task: Task, likelihood: Likelihood, weights: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Add to each member the noise that maximises its own likelihood on the task's rows."""
    unit = likelihood.unit_noise(task.outputs)
    if unit is None:
        return dict(weights)
    is_scale = torch.zeros_like(unit)
    is_scale.view(-1)[: likelihood.count_of_scales(unit.numel())] = 1

    def fitted(outputs: Tensor) -> Tensor:
        def score(logs: Tensor) -> Tensor:
            return likelihood.by_row(outputs, logs.exp()).log_prob(task.targets).sum()

        starts = torch.stack([value * is_scale for value in STARTS])
        scores = torch.stack([score(each) for each in starts]).nan_to_num(-math.inf)
        return _maximised(score, starts[scores.argmax()]).exp()

    table = task.table(weights, likelihood.allows_padding)
    return {**weights, NOISE_SITE: torch.stack([fitted(outputs) for outputs in table])}


def with_noise_of_mixture(
    task: Task, likelihood: Likelihood, samples: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Multiply all members' noise by the factor that maximises the likelihood of their mixture.

    A member's own residuals include its disagreement with the others, which a mixture adds again.
    """
    if NOISE_SITE not in samples:
        return dict(samples)
    table, noise = task.table(samples, likelihood.allows_padding), samples[NOISE_SITE]

    def score(logs: Tensor) -> Tensor:
        pairs = zip(table, noise * logs.exp(), strict=True)
        scores = [likelihood.by_row(*pair).log_prob(task.targets) for pair in pairs]
        return torch.stack(scores).logsumexp(0).sum()

    return {**samples, NOISE_SITE: noise * _maximised(score, torch.zeros_like(noise[0])).exp()}


def _maximised(score: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Return the maximum near `start`, or `start` itself if the search does not improve on it."""
    first = score(start)
    if not first.isfinite():
        return start
    point = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([point], max_iter=ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        value = ((point - start) / PRIOR_SD).square().sum() / 2 - score(point)
        (point.grad,) = torch.autograd.grad(value, point)
        return value.detach()

    optimiser.step(loss)
    return point.detach() if score(point) > first else start
