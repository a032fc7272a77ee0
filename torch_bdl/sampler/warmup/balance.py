"""The last stage of warm-up: whole sweeps with birth-death, refitting between rounds of them."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Findings, Sampling, Tuning, is_refined, sweep
from torch_bdl.sampler.warmup import tune
from torch_bdl.sampler.warmup.colony import MAX_SIZE, Colony
from torch_bdl.sampler.warmup.fit import refit, whiten_by_responsibility
from torch_bdl.sampler.warmup.freeze import USELESS, final_tuning
from torch_bdl.sampler.warmup.merge import partition
from torch_bdl.sampler.warmup.population import enlarged, rescued, systematic
from torch_bdl.sampler.warmup.split import split

# Sweeps between refits: enough lags to measure the memory of a well-fitted target.
ROUND = 8
# A run that has not settled after this many rounds, or gradients for each of the user's particles,
# will not. Its report says what is wrong.
MAX_ROUNDS, MAX_GRADIENTS = 40, 12_000
# Gaussians are split in the first rounds only, and only while mixing is slow or offspring fare
# worse than this.
SPLIT_ROUNDS, GOOD_ACCEPTANCE = 10, 0.7
# A target that needs a split, or more sweeps than this to forget a draw, is awkward. Warm-up then
# takes more particles, to see its tails: this many in all, and for each Gaussian that matters.
SLOW_MEMORY, AWKWARD_SIZE, AWKWARD_PER_GAUSSIAN = 4, 1024, 128
# With more dimensions, no affordable number of particles could justify a split.
SPLIT_DIM = 32
# The particles are at equilibrium after this many times the sweeps that forget a draw.
MEMORIES = 2.5
# Particles for each Gaussian, on average, where the user's number would be too few to fit it.
PER_GAUSSIAN = 8
# Refits read at most this many particles, however many there are.
FITTED = 2048
# In a trajectory, and in all the sweeps between two hand-outs.
MAX_LEAPFROG_STEPS, MAX_STEPS_A_DRAW = 24, 192


@dataclass(frozen=True)
class Balance(Stage):
    phase: ClassVar[str] = "balance"
    tuning: Tuning
    findings: Findings
    history: tuple[Ensemble, ...] = ()  # of this round
    births: float = 0.0  # in this round
    rounds: int = 0
    forgetting: float = 0.0  # progress towards equilibrium; 1 is enough
    acceptance: float = 1.0  # of offspring, in the last round
    gradients: int = 0  # spent in this stage

    @classmethod
    def begin(cls, colony: Colony, findings: Findings, context: Context) -> "Balance":
        """Share the particles among the basins by mass; without birth-death, as they came."""
        settings, gaussians = context.settings, colony.gaussians
        if settings.birth_death is None:
            gaussians = gaussians.weighted(colony.hits)
        elif context.remaining >= 4 * ROUND:
            # The masses are rough. Birth-death soon empties a basin that got too many particles,
            # whereas one that got none would never be fitted better.
            gaussians = gaussians.weighted(gaussians.weights.sqrt())
        size = max(settings.particles, 32, min(PER_GAUSSIAN * len(gaussians), MAX_SIZE))
        # The user's particles come first, and are in the right proportions on their own.
        labels = torch.cat(
            [
                systematic(gaussians.weights, count, context.generator)
                for count in (settings.particles, size - settings.particles)
            ]
        )
        dynamics = settings.dynamics if settings.dynamics in (None, "mala") else "kinetic"
        birth_death = settings.birth_death and "metropolis"
        tuning = Tuning(dynamics, birth_death, colony.step_sizes, gaussians=gaussians)
        ensemble = colony.members_of(labels, context.generator)
        return cls(ensemble, _with_choices(tuning, context), findings)

    @property
    def gaussians(self) -> Gaussians:
        assert self.tuning.gaussians is not None
        return self.tuning.gaussians

    @property
    def mode_count(self) -> int:
        return len(self.gaussians)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        ensemble, counts = sweep(self.ensemble, self.tuning, context)
        tuning, births = self.tuning, self.births
        learning = context.settings.leapfrog_step is None and not is_refined(tuning, context)
        if counts.local is not None and learning:
            labels = self.gaussians.nearest(self.ensemble.positions)
            step_sizes = tune.adapted_steps(tuning.step_sizes, labels, counts.local)
            tuning = replace(tuning, step_sizes=step_sizes)
        if counts.turnover is not None:
            births += float(counts.turnover.births)
        history = (*self.history, ensemble.take(slice(FITTED)))
        stage = replace(self, ensemble=ensemble, tuning=tuning, history=history, births=births)
        stage = replace(stage, gradients=self.gradients + context.gradients)
        return (stage._reviewed(context) if len(history) == ROUND else stage), counts

    def finish(self, context: Context) -> Stage:
        # Further splits would only have made the sweeps faster; equilibrium is what counts.
        return self._frozen(self.findings.settled and self.forgetting >= 1, context)

    def _reviewed(self, context: Context) -> Stage:
        """End a round: refit, split and retune, and freeze once nothing changes any more."""
        acceptance = self.births / (ROUND * self.ensemble.size)
        memory = tune.sweeps_to_forget(tune.memory(self._positions(acceptance)))
        # Particle by particle, so that a split is judged on particles that it has not seen.
        recent = zip(*self.history[ROUND // 4 :], strict=True)
        points = Ensemble(*(torch.stack(field, 1).flatten(0, 1) for field in recent))
        gaussians, moving = self._refitted(points, context)

        ensemble, step_sizes = self.ensemble, self.tuning.step_sizes
        awkward = memory > SLOW_MEMORY and ensemble.dim <= SPLIT_DIM
        if self.tuning.birth_death and self.rounds < SPLIT_ROUNDS:
            if acceptance < GOOD_ACCEPTANCE or memory > 2:
                groups = whiten_by_responsibility(gaussians, points, context.generator)
                gaussians, parents = split(gaussians, groups)
                step_sizes = step_sizes[parents]
                if len(gaussians) > len(self.gaussians):
                    moving = awkward = True
            grow = awkward and context.target.batched and acceptance > USELESS
            ensemble, changed = self._repopulated(gaussians, grow)
            moving |= changed

        stage = replace(
            self,
            ensemble=ensemble,
            tuning=self._retuned(gaussians, step_sizes, memory, awkward, context),
            births=0.0,
            rounds=self.rounds + 1,
            forgetting=self.forgetting + ROUND / memory / MEMORIES,
            acceptance=acceptance,
        )
        allowance = MAX_GRADIENTS * max(context.settings.particles, 256 * context.target.batched)
        spent = stage.rounds >= MAX_ROUNDS or self.gradients > allowance
        if (stage.rounds >= 2 and stage.forgetting >= 1 and not moving) or spent:
            return stage.finish(context)
        return replace(stage, history=())

    def _repopulated(self, gaussians: Gaussians, grow: bool) -> tuple[Ensemble, bool]:
        """Return the next round's particles, and whether they need that round to settle."""
        ensemble, changed = self.ensemble, False
        # No split will come to fit a stiff place in which particles were left on the way in.
        if ensemble.dim > SPLIT_DIM and (freed := rescued(ensemble, self.history[0])):
            ensemble, changed = freed, True
        if grow:
            wanted = round(AWKWARD_PER_GAUSSIAN / float(gaussians.weights.square().sum()))
            ensemble = enlarged(ensemble, min(max(AWKWARD_SIZE, wanted), FITTED))
        return ensemble, changed or ensemble.size > 1.5 * self.ensemble.size

    def _retuned(
        self, gaussians: Gaussians, steps: Tensor, memory: float, awkward: bool, context: Context
    ) -> Tuning:
        may_refine = self.tuning.dynamics == "kinetic" and context.settings.step_size is None
        # An awkward target's tails have a longer memory than one round can show.
        awkward |= self.tuning.refined
        parents, held_out = self.ensemble.positions.chunk(2)
        tuning = replace(
            self.tuning,
            gaussians=gaussians,
            step_sizes=steps,
            bandwidth=tune.best_bandwidth(gaussians, parents, held_out[:FITTED]),
            thinning=min(tune.MAX_THINNING, math.ceil(memory) * (2 if awkward else 1)),
            refined=may_refine and awkward,
        )
        return _with_choices(tuning, context)

    def _refitted(self, points: Ensemble, context: Context) -> tuple[Gaussians, bool]:
        """Return the new Gaussians, and whether they differ from the old by more than noise."""
        groups = whiten_by_responsibility(self.gaussians, points, context.generator)
        counts = points.potentials.new_tensor([len(group.positions) for group in groups])
        old = self.gaussians.weights
        gaussians, change = refit(self.gaussians, groups, equilibrium=True, walls=context.walls)
        # Part of the old weight stays, so that a rare mode is not forgotten after an empty round.
        gaussians = gaussians.weighted((counts / points.size).lerp(old, 0.2).clamp(min=1e-12))

        weight_noise = (old / self.history[0].size).sqrt().sum()
        shape_noise = 2 * math.sqrt(points.dim * len(old) / points.size)
        reweighted = (gaussians.weights - old).abs().sum() > weight_noise + 0.04
        return gaussians, bool(reweighted | (gaussians.weights @ change > shape_noise + 0.25))

    def _positions(self, acceptance: float) -> Tensor:
        """This round's positions; relative to their basins if nothing moves between those."""
        positions = torch.stack([ensemble.positions for ensemble in self.history])
        if acceptance < USELESS:
            positions = positions - self.gaussians.means[self.gaussians.nearest(positions[0])]
        return positions

    def _frozen(self, settled: bool, context: Context) -> Sampling:
        points = Ensemble.join(self.history or [self.ensemble])
        modes = partition(self.gaussians, points, context)
        findings = replace(self.findings, partition=modes, settled=settled)
        tuning, findings = final_tuning(self.tuning, findings, self.acceptance, context)
        return Sampling(self.ensemble.take(slice(context.settings.particles)), tuning, findings)


def _with_choices(tuning: Tuning, context: Context) -> Tuning:
    """Put in what the user fixed, and the trajectory length that suits the steps."""
    assert tuning.gaussians is not None
    settings, step_sizes = context.settings, tuning.step_sizes
    if settings.leapfrog_step is not None:
        step_sizes = torch.full_like(step_sizes, settings.leapfrog_step)
    steps = tune.leapfrog_steps(step_sizes, tuning.gaussians.weights, MAX_LEAPFROG_STEPS)
    fixed = settings.bandwidth if settings.birth_death == "metropolis" else None
    return replace(
        tuning,
        step_sizes=step_sizes,
        thinning=min(tuning.thinning, max(1, MAX_STEPS_A_DRAW // steps)),
        leapfrog_steps=1 if tuning.dynamics == "mala" else steps,
        bandwidth=fixed or tuning.bandwidth,
    )
