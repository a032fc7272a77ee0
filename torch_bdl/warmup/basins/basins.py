"""The basins found so far, each with its members, its Gaussian and its estimated mass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.records import Record
from torch_bdl.sampler.budget import Budget
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.groups import (
    mean_by,
    members_of,
)
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.fit import refit
from torch_bdl.warmup.tune.tuner import Tuner


@dataclass(frozen=True)
class Basins(Record):
    ensemble: Ensemble
    labels: Tensor  # each member's basin, (members,)
    tuner: Tuner  # one Gaussian per basin, weighted by estimated mass
    # How many explorers reached each: (basins, 2), as for `Starts.counts`.
    reached: Tensor
    ages: Tensor  # the number of rounds that each has been surveyed, (basins,)
    lost: float = 0.0  # the estimated weight of the basins dropped for exceeding `capacity`

    def joined(self, new: "Basins") -> "Basins":
        ensemble = Ensemble.join([self.ensemble, new.ensemble])
        labels = torch.cat([self.labels, new.labels + len(self)])
        reached, ages = torch.cat([self.reached, new.reached]), torch.cat([self.ages, new.ages])
        joined = Basins(ensemble, labels, self.tuner.joined(new.tuner), reached, ages, self.lost)
        return joined.weighed([ensemble])

    def __len__(self) -> int:
        return len(self.hits)

    @property
    def gaussians(self) -> Gaussians:
        return self.tuner.gaussians

    @property
    def hits(self) -> Tensor:
        """The independent starts that reached each basin, or the others if there are none."""
        return self.reached[:, 0] if self.reached[:, 0].any() else self.reached[:, 1]

    @property
    def sightings(self) -> Tensor:
        """The counts for estimating missed modes.

        Dependent starts count only in a basin that no independent start reached.
        """
        return self.reached[:, 0].where(self.reached[:, 0] > 0.5, self.reached[:, 1])

    @property
    def are_fitted(self) -> bool:
        return bool((self.ages >= 2).all())

    def as_ends(self) -> Starts:
        credit = (self.reached / torch.bincount(self.labels).unsqueeze(1))[self.labels]
        lineages = torch.arange(len(credit), device=credit.device)
        return Starts(self.ensemble, self.gaussians.deviations[self.labels], credit, lineages)

    @property
    def heavy(self) -> Tensor:
        """Which basins have enough mass to appear in an ordinary run's draws."""
        return self.gaussians.weights > self.gaussians.weights.max() / 1000

    def regrouped(self, labels: Tensor) -> "Basins":
        """End a round with new labels. A merged basin keeps the Gaussian of its oldest source."""
        sizes, count = torch.bincount(self.labels), int(labels.max()) + 1
        shares = self.hits.new_zeros(count, len(self))
        shares.index_put_((labels, self.labels), (1 / sizes.to(shares.dtype))[self.labels], True)
        # A small group that split off keeps its old basin's fit, but starts at age 0.
        ages = (self.ages + 1) * (shares > 0.5)
        sources = (ages + shares * sizes / sizes.max() / 2).argmax(1)
        tuner, reached = self.tuner.take(sources), shares @ self.reached
        return replace(self, labels=labels, tuner=tuner, reached=reached, ages=ages.amax(1))

    def refitted(self, history: Sequence[Ensemble], walls: bool) -> tuple["Basins", Tensor]:
        """Refit shapes and masses to `history`, or to the members if that is empty.

        Also return the change in each Gaussian, as `refit` gives it.
        """
        history = history or [self.ensemble]
        points, labels = Ensemble.join(history), self.labels.repeat(len(history))
        gaussians, change = refit(self.gaussians, points, labels, walls=walls)
        return replace(self, tuner=self.tuner.with_fit(gaussians)).weighed(history), change

    def weighed(self, history: Sequence[Ensemble]) -> "Basins":
        log_masses = self.log_masses(history)
        weights = (log_masses - log_masses.max()).clamp(min=-3 * WARMUP.negligible).exp()
        return replace(self, tuner=self.tuner.with_fit(self.gaussians.weighted(weights)))

    def log_masses(self, history: Sequence[Ensemble]) -> Tensor:
        """Return entropy − mean V, up to a constant. It is exact for a Gaussian at equilibrium."""
        # A tiny step size shows that the basin is far narrower than its Gaussian.
        shortfall = (
            self.ensemble.dim * (self.tuner.step_sizes / WARMUP.stalled_step).clamp(max=1).log()
        )
        energies = torch.stack([members.potentials for members in history])
        return (
            self.gaussians.log_volumes
            + shortfall
            - mean_by((energies - energies.min()).mean(0), self.labels)
        )

    def affordable(self, budget: Budget) -> "Basins":
        """Keep the heaviest basins up to `capacity`, with only a few new, light and rare ones."""
        log_masses, new = self.log_masses([self.ensemble]), self.ages == 0
        unpromising = new & ~self.heavy & (self.reached.sum(1) < WARMUP.few_hits)
        # Surveyed basins come first, since a new basin's mass is only a rough estimate.
        order = log_masses.where(new, torch.inf).argsort(descending=True, stable=True)
        order = order[~unpromising[order] | (unpromising[order].cumsum(0) <= WARMUP.members)]
        kept, others = order.tensor_split([capacity(budget)])
        lost = max(self.lost, float(self.gaussians.weights[others].sum()))
        return replace(self.only(kept.sort().values), lost=lost)

    def only(self, kept: Tensor) -> "Basins":
        """Return the basins with these indices, and their members."""
        renamed = torch.full_like(self.hits, -1, dtype=torch.long)
        renamed[kept] = torch.arange(len(kept), device=kept.device)
        rows = (renamed[self.labels] >= 0).nonzero().squeeze(1)
        ensemble, labels = self.ensemble.take(rows), renamed[self.labels[rows]]
        return Basins(
            ensemble, labels, self.tuner.take(kept), self.reached[kept], self.ages[kept], self.lost
        )

    def populated(self, budget: Budget, generator: torch.Generator) -> "Basins":
        """Copy or drop members, so that each basin has enough for a fit, even with one hit."""
        # A basin that seems light and that few explorers reached is most often false.
        counts = torch.where(
            self.heavy | (self.reached.sum(1) >= WARMUP.few_hits),
            WARMUP.members,
            WARMUP.members // 3,
        )
        # A full covariance needs a few points for each dimension, over a round's sweeps.
        often = self.hits >= min(self.hits.sum() / 10, self.hits.max())
        shared = WARMUP.all_members if budget.base.batched else WARMUP.fewest_particles
        enough = max(min(self.ensemble.dim // 2, WARMUP.all_members), shared // int(often.sum()))
        counts = counts.maximum(often * min(enough, effort.population(budget) // int(often.sum())))
        labels = torch.repeat_interleave(counts)
        # Interleave the basins, so that the first rows, which the user sees, include every basin.
        turns = (
            torch.arange(len(labels), device=labels.device) - (counts.cumsum(0) - counts)[labels]
        )
        labels = labels[turns.argsort(stable=True)]
        rows = members_of(self.labels, labels, generator)
        return replace(self, ensemble=self.ensemble.take(rows), labels=labels)


def capacity(budget: Budget) -> int:
    """Return the most basins that can be surveyed at once."""
    return effort.population(budget) // WARMUP.members
