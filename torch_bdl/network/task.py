"""A module together with its data, made ready once for any number of runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_bdl.network.data import Rows, TensorRows
from torch_bdl.network.forward import (
    BLOCK_ELEMENTS,
    PROBE_ROWS,
    Forward,
    RowCost,
    check_rows_are_independent,
    forward,
    row_cost,
)
from torch_bdl.network.frozen import without_frozen_part
from torch_bdl.network.inputs import rows_of, tensors
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.target.state import private_rng, validation


@dataclass(frozen=True)
class Task:
    network: Forward  # the module, or the part of it that the sampled weights reach
    weights: Mapping[str, Tensor]  # the module's own values of those
    rows: Rows  # what `network` takes: the user's data, or the features from the frozen part
    given: Rows  # the user's data

    @classmethod
    def of(
        cls, module: nn.Module, weights: Mapping[str, Tensor], rows: Rows, cache: bool = True
    ) -> "Task":
        """Unless `cache` is False, run the frozen part once and for all."""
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
        """The same for inference, with the targets in the likelihood's form."""
        x, _ = rows.sample()
        _refuse_gaps("x", tensors(x))
        check_rows_are_independent(partial(forward, module), weights, x)
        with torch.no_grad():
            outputs = forward(module, weights, rows_of(x, slice(PROBE_ROWS)))

        def formed(y: Tensor) -> Tensor:
            _refuse_gaps("y", [y])
            return likelihood.targets(y, outputs)

        return cls.of(module, weights, rows.with_targets(formed), cache)

    @cached_property
    def cost(self) -> RowCost:
        return row_cost(self.network, self.weights, self.rows.sample()[0])

    @cached_property
    @torch.no_grad()
    def outputs(self) -> Tensor:
        """At the module's own weights, for a few rows."""
        return self.network(self.weights, rows_of(self.rows.sample()[0], slice(PROBE_ROWS)))

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells these data from others."""
        size = () if isinstance(self.given, TensorRows) else (len(self.given),)
        return *self.given.sample(), *size

    def take(self, indices: Tensor) -> "Task":
        return self._on(self.rows.take(indices))

    def some(self, rows: int) -> "Task":
        """Return the same task on about so many rows, spread evenly, which it holds in memory."""
        spread = torch.arange(0, len(self.rows), -(-len(self.rows) // rows), device="cpu")
        with private_rng(0):
            return self._on(TensorRows(*next(self.rows.batches([spread]))))

    def with_targets(self, change: Callable[[Tensor], Tensor]) -> "Task":
        return self._on(self.rows.with_targets(change))

    def _on(self, rows: Rows) -> "Task":
        return replace(self, rows=rows, given=rows if self.given is self.rows else self.given)

    @torch.no_grad()
    def table(self, draws: Mapping[str, Tensor]) -> Tensor:
        """Return the outputs (draws, rows, ...) for weights {name: (draws, *shape)}."""
        blocks = self.rows.blocks(max(1, BLOCK_ELEMENTS // 8 // self.cost.activations))
        each = list(one_by_one({name: draws[name] for name in self.weights}))
        return torch.cat([torch.stack([self.network(w, x) for w in each]) for x, _ in blocks], 1)

    def log_likelihoods(self, likelihood: Likelihood, draws: Mapping[str, Tensor]) -> Tensor:
        """Return that of each row at each draw, shape (draws, rows)."""
        table, y = self.table(draws), self.targets
        noises = draws.get(NOISE_SITE, [None] * len(table))
        with validation(False):
            pairs = zip(table, noises, strict=True)
            return torch.stack([likelihood.by_row(*pair).log_prob(y) for pair in pairs])

    @cached_property
    def targets(self) -> Tensor:
        return self.rows.targets()


def one_by_one(draws: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    return (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))


def _refuse_gaps(name: str, parts: list[Tensor]) -> None:
    if not all(part.isfinite().all() for part in parts):
        raise ValueError(f"{name} holds NaN or infinity. Drop those rows, or fill them in.")
