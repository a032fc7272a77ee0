"""The evidence by importance sampling: each offspring y has E[exp(−V(y)) / q(y)] = Z."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.records import Record

# The estimate is withheld if it rests on fewer equal weights than this, or if one weight is more
# than this share of the sum: its error would then be too small more often than not.
MIN_EFFECTIVE, MAX_SHARE = 100, 0.02


@dataclass(frozen=True)
class ImportanceWeights(Record):
    count: int
    logs: Tensor  # log Σw, log Σw², log max w

    @classmethod
    def of(cls, log_weights: Tensor, earlier: "ImportanceWeights | None") -> "ImportanceWeights":
        """Add log weights, shape (offspring,), to those seen earlier."""
        terms = torch.stack([log_weights, 2 * log_weights, log_weights]).double()
        if earlier is not None:
            terms = torch.cat([terms, earlier.logs.unsqueeze(1)], 1)
        logs = torch.cat([terms[:2].logsumexp(1), terms[2:].amax(1)])
        return cls(len(log_weights) + (earlier.count if earlier else 0), logs)

    @property
    def largest_share(self) -> float:
        return float((self.logs[2] - self.logs[0]).exp())

    def log_evidence(self) -> tuple[float, float] | None:
        """Return log Z and its standard error, or None if the weights are too uneven."""
        effective = float((2 * self.logs[0] - self.logs[1]).exp())
        if not (effective >= MIN_EFFECTIVE and self.largest_share <= MAX_SHARE):
            return None
        error = math.sqrt(max(0.0, 1 / effective - 1 / self.count))
        return float(self.logs[0]) - math.log(self.count), error
