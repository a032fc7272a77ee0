"""Adaptation of the local move: a metric and a step size per Gaussian, and one duration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.records import Record
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian, leapfrog
from torch_bdl.moves.outcome import Outcome
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.groups import sum_by
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.mixing import features


@dataclass(frozen=True)
class Tuner(Record):
    gaussians: Gaussians
    step_sizes: Tensor  # (gaussians,)
    # A trajectory's integration time, in the metric's standard deviations.
    duration: float = WARMUP.shortest_duration
    # The maximum number of leapfrog steps. It starts low: early on, a small step size means a poor
    # fit, and a refit is cheaper than long trajectories.
    most: int = 6

    @classmethod
    def begin(cls, gaussians: Gaussians) -> "Tuner":
        return cls(gaussians, torch.full_like(gaussians.weights, min(0.5, gaussians.dim**-0.25)))

    def __len__(self) -> int:
        return len(self.gaussians)

    @property
    def steps(self) -> int:
        """The leapfrog steps in which a typical particle travels for `duration`."""
        return max(2, min(self.most, round(self.duration / self._typical_step)))

    @property
    def _typical_step(self) -> float:
        return math.exp(float(self.gaussians.weights @ self.step_sizes.log()))

    def tuning(self, settings: Settings) -> Tuning:
        """Return the settings of a sweep that has only the local move."""
        isokinetic = self.gaussians.dim >= WARMUP.isokinetic_dim and settings.step_size is None
        steps = min(self.steps, settings.most_steps or self.steps)
        move = "kinetic", None, self.step_sizes, steps, self.gaussians
        return Tuning(*move, isokinetic=isokinetic)

    def take(self, rows: Tensor) -> "Tuner":
        return replace(self, gaussians=self.gaussians.take(rows), step_sizes=self.step_sizes[rows])

    def joined(self, other: "Tuner") -> "Tuner":
        step_sizes = torch.cat([self.step_sizes, other.step_sizes])
        return replace(
            self, gaussians=self.gaussians.joined(other.gaussians), step_sizes=step_sizes
        )

    def with_fit(self, gaussians: Gaussians) -> "Tuner":
        return replace(self, gaussians=gaussians)

    def adapted(self, labels: Tensor, outcome: Outcome, aim: float | None) -> "Tuner":
        """Adapt each Gaussian's step size to the target acceptance, slowly if it has few points."""
        assert outcome.accuracy is not None
        aim = aim or WARMUP.acceptance
        # Give less weight to a trajectory that hit V = ∞: with shorter steps it would go as far.
        excess = (outcome.accuracy - aim) / torch.where(
            outcome.non_finite, max(4, min(self.steps, 16)), 1
        )
        counts = torch.bincount(labels, minlength=len(self.step_sizes))
        surplus = sum_by(excess, labels, len(counts)) / (counts + 4)
        steps = (self.step_sizes * (WARMUP.step_rate * surplus).exp()).clamp(
            1e-8, WARMUP.longest_step
        )
        return replace(self, step_sizes=steps)

    def lengthened(self, history: Sequence[Ensemble], labels: Tensor, context: Context) -> "Tuner":
        """Choose the duration that maximises the slowest features' squared jump per step.

        That is the criterion of SNAPER (Sountsov and Hoffman, 2021). Here it is measured along
        trajectories of twice the present length, so the duration can double in a round.
        """
        space = context.space
        most = min(max(self.most, 2 * self.steps), effort.longest_trajectory(space, context.budget))
        weights = self.gaussians.weights[labels] / torch.bincount(labels)[labels]
        rows = weights.argsort(descending=True, stable=True)[: WARMUP.length_trials]
        labels, weights = labels[rows], weights[rows] / weights[rows].sum()
        means, scales = self.gaussians.means[labels], self.gaussians.deviations[labels]

        def features_at(points: Ensemble) -> Tensor:
            offsets = displacement(points.positions - means, space.period) / scales
            return features(offsets, points.potentials)

        past = torch.stack([features_at(ensemble.take(rows)) for ensemble in history])
        variances = (weights @ (past - (weights @ past).mean(0)).square()).mean(0)
        changes = (weights @ past.diff(dim=0).square()).mean(0) / variances / 2
        changes, slowest = changes.nan_to_num(1.0).topk(
            min(WARMUP.slowest_features, len(changes)), largest=False
        )
        if changes.mean() > 0.5 and self.duration == WARMUP.shortest_duration:  # nothing is slow
            return replace(self, most=most)

        start, step_sizes = history[-1].take(rows), self.step_sizes[labels].unsqueeze(1)
        law = Isokinetic if self.tuning(context.settings).isokinetic else Newtonian
        momentum = law(normal_like(start.positions, context.generator))
        metric = self.gaussians.metric(labels)
        path = leapfrog(start, space.potential, momentum, metric, step_sizes, space.boundaries)
        rows_of_jumps = []
        for step in islice(path, 2 * self.steps):
            jumps = (features_at(step.ensemble) - past[-1]).square_().div_(variances)
            # A jump of over four standard deviations is a divergence.
            jumps = weights @ jumps.where(jumps < 16, 0)
            # Also track the mean jump of |x − mean|, which returns to 0 after half a period.
            sizes = jumps[start.dim : -1].mean(0, keepdim=True)
            rows_of_jumps.append(torch.cat([jumps[slowest], sizes]))
        decorrelation = (
            -(-torch.stack(rows_of_jumps) / 2).clamp(WARMUP.correlation - 1, -1e-30).log1p()
        )
        counts = torch.arange(1, len(decorrelation) + 1, dtype=weights.dtype, device=weights.device)
        rates = (
            decorrelation[:, :-1].reciprocal().mean(1).reciprocal().minimum(decorrelation[:, -1])
            / counts
        )
        # One jump understates a random walk's autocorrelation time, so among similar rates take the
        # longest trajectory.
        best = float(counts[rates >= 0.9 * rates.max()].max()) * self._typical_step
        # If the longest tried is the best, take it. Otherwise the estimate is noisy, so average it.
        duration = best if rates[-1] == rates.max() else math.sqrt(best * self.duration)
        return replace(self, duration=max(WARMUP.shortest_duration, duration), most=most)
