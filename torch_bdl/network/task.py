"""`Task`: a module paired with its data, prepared once for any number of runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.core.cached import cached_property
from torch_bdl.network.data import Batch, Rows, TargetChange, TensorRows, joined
from torch_bdl.network.draws import HELD_ELEMENTS, outputs_at_draws
from torch_bdl.network.forward import (
    PROBE_ROWS,
    Forward,
    RowCost,
    check_rows_are_independent,
    first_outputs,
    forward,
    row_cost,
)
from torch_bdl.network.frozen import without_frozen_part
from torch_bdl.network.inputs import Inputs, rows_of, tensors
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.network.weighting import Weighted, row_sums, with_row_weights
from torch_bdl.target.state import validation

# In each batch, the module is tested on at most this many rows whose inputs hold NaN.
CHECKED_ROWS = 64


@dataclass(frozen=True)
class Task:
    network: Forward  # the module, or the part of it that the sampled weights reach
    weights: Mapping[str, Tensor]  # the module's own values of the sampled weights
    rows: Rows  # what `network` takes: the user's data, or the features from the frozen part
    given: Rows  # the user's data
    row_weights: Tensor | None = None  # each row's factor in the log likelihood, of shape (rows,)

    @classmethod
    def of(
        cls, module: nn.Module, weights: Mapping[str, Tensor], rows: Rows, cache: bool = True
    ) -> "Task":
        """Make a task. With `cache`, run the module's frozen part once and keep its outputs."""
        weights = {name: weight.detach() for name, weight in weights.items()}
        if not cache:
            return cls(partial(forward, module), weights, rows, rows)
        network, inputs = without_frozen_part(module, weights, rows)
        return cls(network, weights, inputs, rows)

    @classmethod
    def checked(
        cls,
        module: nn.Module,
        weights: Mapping[str, Tensor],
        rows: Rows,
        likelihood: Likelihood,
        cache: bool = True,
    ) -> "Task":
        """Like `of`, but check the module and data, and convert the targets for the likelihood."""
        network = partial(forward, module)
        check_rows_are_independent(network, weights, rows.sample()[0])
        outputs: dict[tuple[torch.Size, ...], Tensor] = {}  # for each shape of a row's inputs

        def checked_targets(x: Inputs, y: Tensor) -> Tensor:
            _refuse_missing_values(partial(network, weights), x, y, likelihood.missing)
            if (shapes := tuple(part.shape[1:] for part in tensors(x))) not in outputs:
                outputs[shapes] = first_outputs(network, weights, x)
                if not likelihood.allows_padding:
                    _refuse_unequal_shapes([each.shape[1:] for each in outputs.values()])
            return likelihood.targets(y, outputs[shapes])

        rows = rows.with_targets(checked_targets)
        # A dataset is checked as it is read. Read some now, so that errors show early.
        rows.sample()
        return cls.of(module, weights, rows, cache)

    @cached_property
    def cost(self) -> RowCost:
        return row_cost(self.network, self.weights, self.rows.sample()[0])

    @cached_property
    @torch.no_grad()
    def outputs(self) -> Tensor:
        """The outputs for a few rows, at the module's own weights."""
        return self.network(self.weights, rows_of(self.rows.sample()[0], slice(PROBE_ROWS)))

    @property
    def identity(self) -> tuple[Any, ...]:
        """The values that identify these data in a checkpoint's fingerprint."""
        size = () if isinstance(self.given, TensorRows) else (len(self.given),)
        weights = () if self.row_weights is None else (self.row_weights,)
        return *self.given.sample(), *size, *weights

    def take(self, indices: Tensor) -> "Task":
        return self._with_rows(self.rows.take(indices))._with_weights_of(indices)

    def in_memory(self, most_rows: int) -> "Task":
        """Return the task on at most `most_rows` evenly spaced rows, which are read once."""
        task = self._with_rows(self.rows.in_memory(most_rows))
        if self.row_weights is None:
            return task
        return task._with_weights_of(self.rows.evenly_spaced(most_rows))

    def with_targets(self, change: TargetChange) -> "Task":
        return self._with_rows(self.rows.with_targets(change))

    def _with_rows(self, rows: Rows) -> "Task":
        return replace(self, rows=rows, given=rows if self.given is self.rows else self.given)

    def _with_weights_of(self, indices: Tensor) -> "Task":
        if self.row_weights is None:
            return self
        return replace(self, row_weights=self.row_weights[indices.to(self.row_weights.device)])

    def table(self, draws: Mapping[str, Tensor], pad: bool) -> Tensor:
        """Return the outputs (draws, rows, ...) for weights {name: (draws, *shape)}.

        With `pad`, outputs that are shorter in some batches than in others are filled with zeros.
        """
        return joined(list(self.tables(draws, pad, len(self.rows))), 1, 0)

    def tables(self, draws: Mapping[str, Tensor], pad: bool, most_rows: int) -> Iterator[Tensor]:
        """Yield `table` in blocks of rows. Gradients reach the inputs that require them."""
        draws, shapes = {name: draws[name] for name in self.weights}, []
        for x, _ in self.rows.blocks(
            max(1, min(most_rows, HELD_ELEMENTS // self.cost.activations))
        ):
            block = outputs_at_draws(self.network, draws, x, self.cost)
            shapes.append(block.shape[2:])
            if not pad:
                _refuse_unequal_shapes([shapes[0], shapes[-1]])
            yield block

    @property
    def training_rows(self) -> Rows:
        """The rows as `log_likelihood` takes them: any row weights are part of their inputs."""
        if self.row_weights is None:
            return self.rows
        return with_row_weights(self.rows, self.row_weights)

    def log_likelihood(
        self,
        likelihood: Likelihood,
        network: Callable[[Inputs], Tensor],
        noise: Tensor | None,
        batch: Batch,
    ) -> Tensor:
        """Return the weighted log likelihood of a batch of `training_rows`."""
        x, y = batch
        if self.row_weights is None:
            return likelihood.log_likelihood(network(x), noise, y)
        x, row_weights = x
        return (row_weights * likelihood.row_log_likelihoods(network(x), noise, y)).sum()

    def log_likelihoods(self, likelihood: Likelihood, draws: Mapping[str, Tensor]) -> Tensor:
        """Return each row's log likelihood at each draw (draws, rows), weighted as in `scores`."""
        table, y = self.table(draws, likelihood.allows_padding), self.targets
        noises = draws.get(NOISE_SITE, [None] * len(table))
        with validation(False):
            pairs = zip(table, noises, strict=True)
            if (weighted := self.weighted(likelihood, y)) is None:
                return torch.stack([likelihood.by_row(*pair).log_prob(y) for pair in pairs])
            logs = torch.stack([likelihood.row_log_likelihoods(*pair, y) for pair in pairs])
        factors = 1.0 if self.row_weights is None else self.row_weights
        return logs * factors / weighted.by_row.mean()

    def weighted(self, likelihood: Likelihood, y: Tensor) -> Weighted | None:
        """Return these rows' targets `y` with their weights, or None if all count alike."""
        if self.row_weights is None and not likelihood.is_weighted:
            return None
        weighted = likelihood.weighted(y, next(iter(self.weights.values())).dtype)
        return weighted if self.row_weights is None else weighted.times(self.row_weights)

    def scores(self, likelihood: Likelihood, predictive: Distribution, y: Tensor) -> Tensor:
        """Return each row's log probability times its weight. The mean weight is 1."""
        if (weighted := self.weighted(likelihood, y)) is None:
            return row_sums(predictive.log_prob(y))
        logs = predictive.log_prob(weighted.y).masked_fill(weighted.weights == 0, 0)
        return row_sums(weighted.weights * logs) / weighted.by_row.mean()

    def figures(
        self, likelihood: Likelihood, predictive: Distribution, y: Tensor
    ) -> dict[str, float]:
        """Return the likelihood's own scores, such as the accuracy, weighted as in `scores`."""
        if (weighted := self.weighted(likelihood, y)) is None:
            return likelihood.figures(predictive, y)
        return likelihood.figures(predictive, weighted.y, weighted.weights)

    @cached_property
    def targets(self) -> Tensor:
        return self.rows.targets()


def _refuse_missing_values(
    network: Callable[[Inputs], Tensor], x: Inputs, y: Tensor, missing: bool
) -> None:
    """Inputs may hold NaN or infinity only if the module deals with them, as with a mask."""
    remedy = "holds NaN or infinity. Drop those rows, or fill them in."
    if y.isinf().any():
        raise ValueError(f"y {remedy}")
    if not missing and y.isnan().any():
        raise ValueError(
            f"y {remedy} If NaN marks missing targets, give fit_network missing_targets=True."
        )
    for part in tensors(x):
        if part.is_floating_point() and not part.sum().isfinite():
            rows = (~part.isfinite()).reshape(len(part), -1).any(1).nonzero()[:CHECKED_ROWS, 0]
            with torch.no_grad():
                if len(rows) and not network(rows_of(x, rows)).isfinite().all():
                    raise ValueError(f"x {remedy}")


def _refuse_unequal_shapes(shapes: list[torch.Size]) -> None:
    if len(set(shapes)) > 1:
        first, second, *_ = map(tuple, dict.fromkeys(shapes))
        raise ValueError(
            f"A row's outputs have shape {first} in one batch and {second} in another, which only "
            'likelihood="categorical" can take. Crop or pad all rows to one size, or predict one '
            "batch at a time."
        )
