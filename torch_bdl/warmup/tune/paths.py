"""The end of warm-up if plain offspring are seldom accepted: choose the length of their path.

With several modes, sampling then anneals its offspring. With one, a few paths give the evidence.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch

from torch_bdl.core.ensemble import Ensemble, cycled
from torch_bdl.core.evidence import Bridge
from torch_bdl.moves.annealed_offspring import Weighted
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.annealing import annealing_of, offspring_of, particle_weights
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.long_stage import LongStage, Sweeps, Swept
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Settings, Stage
from torch_bdl.sampler.sweep import Sampling, sweep
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup import anneal, effort
from torch_bdl.warmup.basins.groups import members_of, sum_by
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.fit import refit, without_noise
from torch_bdl.warmup.tune.mixing import Mixing
from torch_bdl.warmup.tune.round import one_round
from torch_bdl.warmup.tune.tuner import Tuner

NOTE = "Plain proposals fit the modes too badly, so birth-death anneals each one in {} steps."


class Trial(NamedTuple):
    """Paths in both directions, one of each for every particle."""

    old: Weighted
    new: Weighted

    @property
    def variance(self) -> float:
        """The variance of the log weight. It is also the gap between the directions' means."""
        gap = self.old.log_weights.median() - self.new.log_weights.median()
        return max(0.0, float(gap.nan_to_num(math.inf)))


@dataclass(frozen=True)
class Paths(LongStage):
    """The ensemble is in the cell, and `tuner` and `tuning` have its Gaussians."""

    phase: ClassVar[str] = "balance"
    tuner: Tuner
    tuning: Tuning
    found: Found
    mixing: Mixing
    otherwise: Sampling  # how to sample if no path is short enough

    @staticmethod
    def are_needed(mixing: Mixing, settings: Settings) -> bool:
        free = settings.has_exact_moves and settings.dynamics == "kinetic"
        return free and mixing.acceptance < WARMUP.poor_acceptance

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        space, budget = context.space, context.budget
        if self.otherwise.mode_count > 1 and budget.sweeps_left >= 4 * WARMUP.round:
            if sampling := (yield from self._with_annealed_offspring(context)):
                return sampling
            if anneal.can_try(self.found, context):
                result = yield from anneal.population_instead(self.found, self.tuner, context)
                if isinstance(result, Sampling):
                    return result
            return self.otherwise
        findings = self.otherwise.findings
        if space.base.normalised and self.otherwise.mode_count == 1:
            evidence = self._evidence(space, budget, context.generator)
            findings = replace(findings, log_evidence=evidence or findings.log_evidence)
        return replace(self.otherwise, findings=findings)

    def _with_annealed_offspring(self, context: Context) -> Sweeps[Sampling | None]:
        """Lengthen the path until offspring are often accepted, or else return None."""
        space, generator, particles = context.space, context.generator, context.settings.particles
        ensemble = self.ensemble.cycled(max(particles, WARMUP.fewest_particles))
        tuner = yield from self._refitted(context)
        tuning = _for_paths(
            replace(self.tuning, gaussians=tuner.gaussians, step_sizes=tuner.step_sizes)
        )
        # In trajectories, for the way back and the offspring together.
        affordable = effort.steps_per_draw(space, context.budget) / tuning.leapfrog_steps
        longest = max(tuning.path_length, int(WARMUP.path_effort * affordable / 2))
        while True:
            trial = _trial(ensemble, tuning, space, generator)
            tuning = _reweighted(tuning, trial)
            yield Swept(self.phase, ensemble, space.frame, Counts(), self.otherwise.mode_count)
            excess = trial.variance / WARMUP.path_variance
            if excess < 1.3 or tuning.path_length == longest:
                break
            length = math.ceil(tuning.path_length * min(excess, 4))
            tuning = replace(tuning, path_length=min(length, longest))
        if trial.variance > WARMUP.largest_path_variance:
            return None

        generations = 2 if 3 * tuning.path_length < affordable else 1
        tuning = replace(tuning, generations=generations, thinning=1)
        for _ in range(WARMUP.round // 2):  # The modes' shares of the particles settle.
            images, counts = sweep(ensemble, tuning, space, generator, context.budget.epoch)
            ensemble = images.particles
            yield Swept(self.phase, ensemble, space.frame, counts, self.otherwise.mode_count)
        findings = replace(self.found.findings, settled=self.otherwise.findings.settled)
        findings = replace(findings, notes=(*findings.notes, NOTE.format(tuning.path_length)))
        # The local move must still give new draws within each mode.
        repeats = min(math.ceil(self.mixing.spacing), tuning.path_length)
        tuning = replace(tuning, local_repeats=repeats)
        return Sampling(ensemble.cycled(particles), tuning, findings, frame=space.frame)

    def _refitted(self, context: Context) -> Sweeps[Tuner]:
        """Fit every Gaussian to equally many points. Noise in a fit makes the path longer."""
        space, tuner = context.space, self.tuner
        points: list[Ensemble] = []
        images = space.at(space.symmetry.fold_particles(self.ensemble.positions))
        nearest = tuner.gaussians.nearest(images.positions)
        labels = cycled(nearest.unique(), WARMUP.particles)
        members = images.take(members_of(nearest, labels, context.generator))
        for _ in range(2):
            done = yield from one_round(members, tuner, context, labels=labels, deaths=False)
            yield done.last
            members, tuner, points = done.last.ensemble, done.tuner, points + done.history
        points = points[WARMUP.round // 2 :]
        seen, labels = Ensemble.join(points), labels.repeat(len(points))
        fitted = refit(tuner.gaussians, seen, labels, walls=space.walls, equilibrium=True)[0]
        return tuner.with_fit(without_noise(fitted, seen.size / len(nearest.unique())))

    def _evidence(
        self, space: Space, budget: Budget, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """Return log Z and its error by bridge sampling, for a share of the run's work."""
        later = self.otherwise.tuning
        sampling = later.thinning * later.leapfrog_steps * space.work(self.otherwise.ensemble.size)
        limit = budget.spent + WARMUP.evidence_share * (
            budget.spent + WARMUP.usual_batches * sampling
        )
        tuning, bridge, evidence = _for_paths(self.tuning), None, None
        count = min(self.ensemble.size, 2 * WARMUP.fewest_particles)
        rows = torch.arange(count, device=self.ensemble.positions.device)
        step = 2 * tuning.leapfrog_steps * space.work(count)
        while (affordable := (limit - budget.spent) / step) >= tuning.path_length:
            rows = (rows + count) % self.ensemble.size
            trial = _trial(self.ensemble.take(rows), tuning, space, generator)
            length = tuning.path_length * min(trial.variance / WARMUP.evidence_variance, 8)
            length = int(min(length, affordable - tuning.path_length))
            if bridge is None and length > 1.5 * tuning.path_length:
                tuning = replace(tuning, path_length=length)
                continue
            bridge = Bridge.of(trial.new.log_weights[None], trial.old.log_weights[None], bridge)
            evidence = bridge.log_evidence(WARMUP.least_overlap)
            if evidence and evidence[1] < WARMUP.evidence_error:
                break
        return evidence and (evidence[0] + space.symmetry.log_copies, evidence[1])


def _for_paths(tuning: Tuning) -> Tuning:
    """Return the first settings to try. Each t has a fixed cost, so trajectories are not short."""
    steps = max(tuning.leapfrog_steps, WARMUP.round)
    return replace(tuning, birth_death="metropolis", leapfrog_steps=steps, path_length=3)


def _trial(ensemble: Ensemble, tuning: Tuning, space: Space, generator: torch.Generator) -> Trial:
    """Anneal each particle back to the Gaussians, and an offspring for each."""
    images = space.symmetry.images(ensemble, space.potential, generator)
    old = particle_weights(images, tuning, space, generator)
    labels = annealing_of(tuning, space).labels(ensemble.size, generator)
    return Trial(old, offspring_of(images, labels, tuning, space, generator)[1])


def _reweighted(tuning: Tuning, trial: Trial) -> Tuning:
    """Give each Gaussian the mass that its offspring show."""
    assert tuning.gaussians is not None
    shares = trial.new.log_weights.softmax(0).nan_to_num()
    masses = sum_by(shares, trial.new.labels, len(tuning.gaussians))
    # The estimate is as good as the number of offspring that share the weight.
    trust = 1 - float(shares.square().sum())
    weights = tuning.gaussians.weights.lerp(masses, trust * 0.9)
    return replace(tuning, gaussians=tuning.gaussians.weighted(weights))
