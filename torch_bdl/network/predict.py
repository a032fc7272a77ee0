"""The predictive distribution: the likelihood at new inputs, mixed over posterior draws."""

import math
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.core.cached import cached_property
from torch_bdl.core.threads import entry_point
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import MODULE_LOCK, first_outputs, forward, free_weights
from torch_bdl.network.inputs import as_inputs, as_targets, requires_grad
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.loaders import unlabelled_rows
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.network.task import Task

# The most output elements that a mixture caches (256 MB). Beyond this, each of its methods runs the
# module again.
KEPT_ELEMENTS = 2**26
# The most output elements in one pass over the data, and in one block of a mixture.
PASS_ELEMENTS, MIXED_ELEMENTS = 2**24, 2**20


class Prediction:
    """The module's outputs for some rows at each of the draws, a block of draws at a time."""

    def __init__(self, task: Task, likelihood: Likelihood, samples: Mapping[str, Tensor]) -> None:
        shapes = {name: weight.shape for name, weight in task.weights.items()}
        if (noise_shape := likelihood.noise_shape(task.outputs)) is not None:
            shapes[NOISE_SITE] = noise_shape
        self.task, self.likelihood = task, likelihood
        self.samples, self.draws = _draws_of(samples, shapes, task.outputs)
        self.size = len(task.rows) * task.outputs[0].numel()

    def outputs(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield the outputs (draws in block, rows, ...), and those draws' noise."""
        step, size = (max(1, limit // self.size) for limit in (PASS_ELEMENTS, MIXED_ELEMENTS))
        for start in range(0, self.draws, step):
            part = {name: values[start : start + step] for name, values in self.samples.items()}
            table, noise = (
                self.task.table(part, self.likelihood.allows_padding),
                part.get(NOISE_SITE),
            )
            for first in range(0, len(table), size):
                block = slice(first, first + size)
                yield table[block], None if noise is None else noise[block]

    def outputs_by_rows(self, copies: int = 0) -> Iterator[Tensor]:
        """Yield the outputs (draws, rows in block, ...), leaving memory for `copies` more draws."""
        rows = PASS_ELEMENTS // ((self.draws + copies) * self.task.outputs[0].numel())
        return self.task.tables(self.samples, self.likelihood.allows_padding, rows)

    @cached_property
    def mixed_log_probabilities(self) -> Tensor:
        """A classifier's mixture over the draws, of shape (rows, ..., classes)."""
        blocks = (self.likelihood.log_probabilities(outputs) for outputs, _ in self.outputs())
        sums = (block.logsumexp(0) for block in blocks)
        return reduce(torch.logaddexp, sums) - math.log(self.draws)

    def components(self) -> Iterator[Distribution]:
        """Yield the likelihood, with batch shape (draws in block, rows)."""
        for outputs, noise in self.outputs():
            yield from self.likelihood.components(outputs, noise)

    def mixture(self) -> Mixture:
        if self.draws * self.size > KEPT_ELEMENTS:
            return Mixture(self.components, self.draws, self.likelihood.missing)
        return Mixture(list(self.components()).__iter__, self.draws, self.likelihood.missing)


@entry_point
def prediction_at(
    module: nn.Module,
    likelihood: Likelihood,
    samples: Mapping[str, Tensor],
    x: Any,
    layout: BatchLayout,
) -> Prediction:
    """Return the prediction at the user's inputs: tensors, a table, a dataset or a loader."""

    def fits_as_target(x: Any, y: Any) -> bool:
        try:
            x = as_inputs(x, next(module.parameters()))
            y = as_targets(y, x)
            likelihood.targets(y, first_outputs(partial(forward, module), weights, x))
        except (TypeError, ValueError):
            return False
        return y.dtype != torch.bool or likelihood.takes_booleans

    with MODULE_LOCK:
        weights = free_weights(module)
        rows = unlabelled_rows(module, x, layout, fits_as_target)
        # Inputs that the module cannot take, such as a row without its first axis, fail here.
        first_outputs(partial(forward, module), weights, x := rows.sample()[0])
        task = Task.of(module, weights, rows, cache=not requires_grad(x))
        # Measuring the cost adds hooks to every module in the process, so do it under the lock.
        _ = task.cost
        return Prediction(task, likelihood, samples)


def _draws_of(
    samples: Mapping[str, Tensor], shapes: Mapping[str, torch.Size], like: Tensor
) -> tuple[dict[str, Tensor], int]:
    """Return the sites in `shapes` with leading axes flattened to one, and the number of draws."""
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
        sites[name] = value.reshape(leading.numel(), *shape).to(like.device)
    assert leading is not None
    return sites, leading.numel()
