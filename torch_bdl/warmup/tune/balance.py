"""The last phase of warm-up: full sweeps, and a refit after each round, until convergence."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.gaussians import choose
from torch_bdl.moves.offspring import best_bandwidth
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Settings, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.labels import LabelTable, by_table
from torch_bdl.warmup import anneal, effort
from torch_bdl.warmup.basins.groups import members_of, sum_by
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune import wells
from torch_bdl.warmup.tune.fit import refit, shared_out
from torch_bdl.warmup.tune.freeze import frozen
from torch_bdl.warmup.tune.mixing import Mixing
from torch_bdl.warmup.tune.modes import joined_by_local_move, missing_weight, partition
from torch_bdl.warmup.tune.paths import Paths
from torch_bdl.warmup.tune.pooled import Pooled
from torch_bdl.warmup.tune.redraws import Redraws
from torch_bdl.warmup.tune.round import Round, one_round, settled_part
from torch_bdl.warmup.tune.split import split
from torch_bdl.warmup.tune.tuner import Tuner
from torch_bdl.warmup.tune.uncovered import covering


@dataclass(frozen=True)
class Balance(LongStage):
    """One round of sweeps with birth-death, and the refit after it."""

    phase: ClassVar[str] = "balance"
    tuner: Tuner
    found: Found
    redraws: Redraws
    mixing: Mixing
    label_tables: tuple[LabelTable, ...] = ()  # of a near symmetry
    bandwidth: float = 1.0
    last: tuple[Ensemble, ...] = ()  # the previous round, without its first sweeps
    bent: bool = False  # whether a Gaussian has been split
    stiff: bool = False  # whether there are places that the step is too long for

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        if context.budget.sweeps_left < WARMUP.round:
            return self._frozen(context)
        done = yield from one_round(self.ensemble, self.tuner, context, self.tuning)
        stage, changed = self._refitted(done, context)
        yield done.last._replace(modes=len(stage.tuner))
        mixing = stage.mixing
        settled = mixing.settled and not changed
        if mixing.rounds >= WARMUP.fewest_rounds // 2 and stage._is_rough(context):
            result = yield from anneal.population_instead(stage.found, stage.tuner, context)
            if isinstance(result, Sampling):
                return result
            stage = replace(stage, found=result)
        if settled or mixing.rounds >= WARMUP.fewest_rounds // 2:
            if stage._should_pool(context):
                if stage._has_distant_modes(context.space, context.generator):
                    return stage._frozen(context)
                return Pooled.begin(
                    stage.last, stage.tuner, stage.found, stage.stiff, mixing, context
                )
            if (
                settled
                or mixing.spacing > context.budget.sweeps
                or mixing.is_over_budget(context.budget)
            ):
                return stage._frozen(context)
        return stage

    @classmethod
    def begin(cls, found: Found, context: Context) -> "Balance":
        """Divide the particles among the basins by mass, or by hits if there is no birth-death."""
        space, settings, generator = context.space, context.settings, context.generator
        basins = found.basins.affordable(context.budget)
        gaussians = basins.gaussians
        if settings.birth_death is None:
            gaussians = gaussians.weighted(basins.hits)
        elif context.budget.sweeps_left >= 4 * WARMUP.round:
            # The masses are rough, so flatten them. Birth-death soon corrects a basin that got too
            # many particles, but the fit of one that got none would never improve.
            gaussians = gaussians.weighted(gaussians.weights.sqrt())
        # The user's particles come first, and are in the right proportions on their own.
        more = max(WARMUP.fewest_particles, WARMUP.per_gaussian * len(basins)) - settings.particles
        counts = settings.particles, max(0, more)
        if len(basins) == 1:  # half the particles are enough to tune the local move
            counts = max(WARMUP.fewest_particles, settings.particles // 2), 0
        labels = torch.cat(
            [_systematic_labels(gaussians.weights, count, generator) for count in counts]
        )
        ensemble = basins.ensemble.take(members_of(basins.labels, labels, generator))
        tuner, found = basins.tuner.with_fit(gaussians), replace(found, basins=basins)
        redraws, tables = Redraws.of([], ensemble), space.symmetry.label_tables(ensemble.positions)
        ensemble = space.symmetry.spread_out(ensemble, space.potential, generator)
        mixing = Mixing.begin(int(basins.heavy.sum()) > 1, context.budget)
        return cls(ensemble, tuner, found, redraws, mixing, tables, frame=space.frame)

    @classmethod
    def of_wells(cls, parts: list[Tensor], found: Found, context: Context) -> "Balance":
        """Begin for independent wells: redraws for each part, and one Gaussian as the metric."""
        # A symmetry's copies are treated as ordinary wells.
        frame = replace(context.space.frame, cell=None)
        points = wells.arrived(found)
        rows = torch.randperm(points.size, device=parts[0].device, generator=context.generator)
        size = max(context.settings.particles, WARMUP.fewest_particles)
        tuner = Tuner.begin(wells.one_well(points, context.space.period))
        return cls(
            points.take(rows).cycled(size),
            tuner,
            found,
            Redraws.of(parts, points),
            Mixing.begin(False, context.budget),
            frame=frame,
        )

    def tuning(self, tuner: Tuner, settings: Settings) -> Tuning:
        """Return the exact moves closest to the user's, with their step size and bandwidth."""
        if settings.leapfrog_step is not None:
            fixed = torch.full_like(tuner.step_sizes, settings.leapfrog_step)
            tuner = replace(tuner, step_sizes=fixed)
        tuning = tuner.tuning(settings)
        if settings.dynamics in (None, "mala"):
            tuning = replace(tuning, dynamics=settings.dynamics, leapfrog_steps=1, isokinetic=False)
        bandwidth = settings.bandwidth if settings.birth_death == "metropolis" else None
        return replace(
            tuning,
            birth_death=settings.birth_death and "metropolis",
            bandwidth=bandwidth or self.bandwidth,
            marginals=self.redraws.marginals,
            redrawn=max(1, len(self.redraws.marginals)),
            parts=self.redraws.parts,
            label_tables=self.label_tables,
            retry=self.stiff and tuning.dynamics == "kinetic" and settings.step_size is None,
        )

    def _refitted(self, done: Round, context: Context) -> tuple["Balance", bool]:
        """Refit, split and retune after a round. Also return whether that changed much."""
        space, settings, generator = context.space, context.settings, context.generator
        before = self.mixing
        tuner, history, ensemble = done.tuner, done.history, done.last.ensemble
        useless = done.acceptance < WARMUP.useless_acceptance
        leading = done.acceptance > WARMUP.leading_acceptance or len(tuner) > 1
        leading |= settings.dynamics is None
        labels, settled = tuner.gaussians.nearest(history[-1].positions), settled_part(history)
        apart = useless and len(self.found.basins) > 1
        origins = tuner.gaussians.means[labels] if apart else 0.0
        mixing = before.after(history, done.acceptance, not leading, origins)
        if settings.dynamics not in (None, "mala") and done.acceptance < WARMUP.leading_acceptance:
            tuner = tuner.lengthened(settled, labels, context)

        # With slow mixing one round has few independent points, so use the previous round too.
        points = Ensemble.join([*settled, *(() if leading else self.last)])
        poor, slow = done.acceptance < WARMUP.good_acceptance, mixing.spacing > 2
        early = before.rounds < WARMUP.refining_rounds
        if self.redraws.parts:
            tuner, changed = tuner.with_fit(wells.one_well(points, context.space.period)), False
        else:
            tuner, changed = _refitted(tuner, points, history[0].size, space.walls, generator)
            if early and not useless and (poor or slow):
                tuner = _split(tuner, settled, generator)
            if early and len(tuner) > 1 and done.acceptance > WARMUP.rough_acceptance:
                tuner = covering(tuner, settled)
        bent = self.bent or len(tuner) > len(self.tuner)
        stiff = self.stiff or bent or (done.unstable > WARMUP.stiff_share and poor)
        # More coordinates get redraws only while that goes on helping.
        helping = not self.redraws.tried.any() or mixing.spacing < 0.8 * before.spacing
        more = early and slow and helping and settings.birth_death == "metropolis"
        redraws = self.redraws.revised(history, done.redrawn, more, space.symmetry, generator)

        size = max(ensemble.size, settings.particles * leading)
        if bent:
            heavy = max(8, 1 / float(tuner.gaussians.weights.square().sum()))
            wanted = min(WARMUP.per_bent_gaussian * heavy, effort.population(context.budget) / 2)
            size = max(size, round(wanted))
        changed |= len(tuner) > len(self.tuner) or stiff > self.stiff or not before.rounds
        changed |= size > 1.5 * ensemble.size or not redraws.tried.equal(self.redraws.tried)

        tables = self.label_tables
        if tables:
            seen = torch.cat(done.labellings[-len(settled) :])
            tables = tuple(table.fitted(own) for table, own in by_table(seen, tables))
        halves = history[-1].positions.chunk(2)
        bandwidth = best_bandwidth(tuner.gaussians, *halves) if leading else 1.0
        stage = replace(
            self,
            ensemble=ensemble.cycled(size),
            tuner=tuner,
            redraws=redraws,
            label_tables=tables,
            bandwidth=bandwidth,
            mixing=mixing,
            last=tuple(settled),
            bent=bent,
            stiff=stiff,
        )
        return stage, changed

    def _is_rough(self, context: Context) -> bool:
        """Whether many Gaussians mix the particles badly, and a population can be tried."""
        mixing = self.mixing
        poor = mixing.acceptance < WARMUP.rough_acceptance and mixing.spacing > WARMUP.round
        many = len(self.tuner) >= WARMUP.rough_basins
        return poor and many and anneal.can_try(self.found, context)

    def _should_pool(self, context: Context) -> bool:
        """Whether to switch to `Pooled`.

        That helps if offspring are almost never accepted, and several Gaussians or a cell restrict
        a local move that mixes slowly.
        """
        settings, symmetry, mixing = context.settings, context.space.symmetry, self.mixing
        free = (
            settings.has_exact_moves and settings.dynamics == "kinetic" and not settings.step_size
        )
        confined = len(self.tuner) > 1 or symmetry.confines
        failing = mixing.acceptance < WARMUP.useless_acceptance and mixing.spacing > 2
        time = context.budget.sweeps_left >= 4 * WARMUP.round
        return free and confined and failing and time and not symmetry.approximate

    def _has_distant_modes(self, space: Space, generator: torch.Generator) -> bool:
        """Whether a barrier is so high that a shared metric would not join the heavy Gaussians."""
        seen, gaussians = Ensemble.join(self.last), self.tuner.gaussians
        modes = partition(gaussians, seen, space, generator, WARMUP.negligible)
        weights = sum_by(gaussians.weights, modes.modes, modes.count)
        return float(weights.max()) < 1 - WARMUP.rare_share

    def _frozen(self, context: Context) -> Stage:
        space, tuning = context.space, self.tuning(self.tuner, context.settings)
        if self.redraws.parts:
            found = wells.with_findings(self.found, self.redraws.marginals, self.ensemble)
        else:
            seen = Ensemble.join(self.last or [self.ensemble])
            modes = partition(self.tuner.gaussians, seen, space, context.generator)
            poorly_fitted = self.bent or self.mixing.acceptance < WARMUP.leading_acceptance
            if modes.count > 1 and poorly_fitted and tuning.dynamics and self.last:
                modes = joined_by_local_move(modes, self.ensemble, tuning, context)
            unseen = missing_weight(self.found, modes, self.ensemble, tuning, context)
            found = self.found.noted(partition=modes, unseen=unseen)
        # If warm-up used fewer particles than the user asked for, add their earlier positions.
        earlier = () if space.symmetry.approximate else self.last[:1]
        ensemble = Ensemble.join([self.ensemble, *earlier])
        sampling = frozen(ensemble, tuning, self.mixing, found.findings, context)
        if self.redraws.parts or not Paths.are_needed(self.mixing, context.settings):
            return sampling
        return Paths(ensemble, self.tuner, tuning, found, self.mixing, sampling, frame=space.frame)


def _refitted(
    tuner: Tuner, points: Ensemble, size: int, walls: bool, generator: torch.Generator
) -> tuple[Tuner, bool]:
    """Refit to past points of `size` particles. Also return whether the change exceeds noise."""
    old = tuner.gaussians
    points, labels = shared_out(old, points, generator)
    new, change = refit(old, points, labels, walls=walls, equilibrium=True)
    # Keep part of the old weight, so that a rare mode survives a round with no particles in it.
    shares = (torch.bincount(labels, minlength=len(old)) / points.size).to(old.weights.dtype)
    new = new.weighted(shares.lerp(old.weights, 0.2).clamp(min=1e-12))

    weight_noise = (old.weights / size).sqrt().sum()
    shape_noise = 2 * math.sqrt(points.dim * len(old) / points.size)
    reweighted = (new.weights - old.weights).abs().sum() > weight_noise + 0.04
    return tuner.with_fit(new), bool(reweighted | (new.weights @ change > shape_noise + 0.25))


def _split(tuner: Tuner, history: list[Ensemble], generator: torch.Generator) -> Tuner:
    # Order the points by particle, so that a split is tested on particles it was not fitted to.
    fields = zip(*history, strict=True)
    points = Ensemble(*(torch.stack(field, 1).flatten(0, 1) for field in fields))
    points, labels = shared_out(tuner.gaussians, points, generator)
    gaussians, parents = split(tuner.gaussians, points, labels)
    return tuner.take(parents).with_fit(gaussians)


def _systematic_labels(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return `count` labels by systematic resampling, in random order."""
    places = torch.randperm(count, device=weights.device, generator=generator)
    return choose(weights, (places + uniform_like(weights[:1], generator)) / max(count, 1))
