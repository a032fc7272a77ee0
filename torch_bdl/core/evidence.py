"""Estimates of the evidence Z from the offspring, which are birth-death's proposals y ~ q.

The first is importance sampling: E[w(y)] = Z, with w = exp(−V) / q. The second is bridge sampling
(Meng and Wong, 1996), which also uses the particles' own w. For any r,
Z = E_q[w / (w + r)] / E_π[1 / (w + r)], and the terms of both means are bounded.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.records import Record

# Importance sampling is not used if the weights' ESS is below MIN_EFFECTIVE, or if one weight is
# more than MAX_SHARE of their sum. Its standard error would then usually be too small.
MIN_EFFECTIVE, MAX_SHARE = 100, 0.02
# The values of log r to try, as offsets from the particles' median log w in the first sweep. The
# best r is Z, which is not known in advance.
BRIDGES = tuple(range(-24, 4, 2))


@dataclass(frozen=True)
class Bridge(Record):
    """Running sums for bridge sampling, at several values of r."""

    logs: Tensor  # log r, (bridges,)
    # Σ over sweeps of w / (w + r) for the offspring and r / (w + r) for the particles.
    sums: Tensor  # (2, particles, bridges)
    heaviest: Tensor | None = None  # the largest log w that each particle has had, (particles,)

    @classmethod
    def of(cls, offspring: Tensor, particles: Tensor, earlier: "Bridge | None") -> "Bridge":
        """Add a sweep's log weights, each (generations, particles), to those seen earlier."""
        if earlier is None:
            logs = particles.double().median() + particles.new_tensor(BRIDGES).double()
            earlier = cls(logs, logs.new_zeros(2, particles.shape[1], len(logs)))
        gaps = torch.stack([offspring, particles]).double().unsqueeze(3) - earlier.logs
        terms = torch.stack([gaps[0], -gaps[1]]).sigmoid().sum(1)
        heaviest = particles.amax(0)
        heaviest = heaviest if earlier.heaviest is None else heaviest.maximum(earlier.heaviest)
        return replace(earlier, sums=earlier.sums + terms, heaviest=heaviest)

    def log_evidence(self, least: float = MIN_EFFECTIVE) -> tuple[float, float] | None:
        """Return log Z and its standard error, or None if q and π share under `least` points."""
        totals = self.sums.sum(1)
        best = totals.amin(0).argmax()
        if not totals[:, best].min() >= least:
            return None
        # Each particle is a chain, so the variance between them accounts for autocorrelation.
        shares = self.sums[..., best] / totals[:, best].unsqueeze(1)
        error = ((shares[0] - shares[1]).var() * shares.shape[1]).sqrt()
        return float(self.logs[best] + (totals[0, best] / totals[1, best]).log()), float(error)


@dataclass(frozen=True)
class ImportanceWeights(Record):
    """Running sums for importance sampling."""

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

    @property
    def effective(self) -> float:
        return float((2 * self.logs[0] - self.logs[1]).exp())

    def is_within_reach(self, bridge: Bridge | None) -> bool:
        """Whether the local move, too, takes particles to weights as large as the largest.

        Each heavy offspring becomes one such particle, so there must be clearly more of them.
        """
        if bridge is None or bridge.heaviest is None:
            return False
        heavy_offspring = float((self.logs[1] - 2 * self.logs[2]).exp())
        return int((bridge.heaviest > self.logs[2]).sum()) > 2 * heavy_offspring + 2

    def estimate(self) -> tuple[float, float]:
        """Return log Z and its standard error, however uneven the weights are."""
        error = math.sqrt(max(0.0, 1 / self.effective - 1 / self.count))
        return float(self.logs[0]) - math.log(self.count), error

    def log_evidence(self) -> tuple[float, float] | None:
        """Return the `estimate`, or None if the weights are too uneven for it."""
        even = self.effective >= MIN_EFFECTIVE and self.largest_share <= MAX_SHARE
        return self.estimate() if even else None


def best_estimate(
    importance: ImportanceWeights | None, bridge: Bridge | None
) -> tuple[float, float] | None:
    """Return the higher estimate of log Z, with its standard error, or None if there is none.

    Importance sampling is too low if the offspring miss some mass, such as a long tail. Bridge
    sampling is too low if the particles do. Neither standard error shows this.
    """
    found = (source.log_evidence() for source in (importance, bridge) if source is not None)
    return max(filter(None, found), default=None)
