"""The chains descend to the typical set, learn a diagonal metric and a step each, and freeze."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Problem, Stage
from torch_bdl.sampler.sweep import UNADJUSTED, Findings, Sampling, Tuning, sweep
from torch_bdl.sampler.warmup.chains.descent import Descent
from torch_bdl.sampler.warmup.chains.minibatch import MinibatchAdapt, estimator
from torch_bdl.sampler.warmup.chains.tuning import Window, trajectory_steps
from torch_bdl.sampler.warmup.freeze import CLOCK_BANDWIDTH, TIME_STEP
from torch_bdl.sampler.warmup.tune import MAX_STEP, TARGET_ACCEPTANCE

# Above this many dimensions no mixture is tried.
MIXTURE_DIM = 1024
# A network's gradient is dear. Other models get more chains, to show more of their modes.
PARTICLES, NETWORK_PARTICLES = 32, 8
# The descent's steps, the sweeps that share them, and its share of a short warm-up.
DESCENT_STEPS, DESCENT_SWEEPS, DESCENT_SHARE = 2000, 20, 0.2
# Its first learning rate: for a network, and for other models in units of the start's spread.
NETWORK_RATE, RATE = 0.02, 0.05
# On minibatches the descent does the training, so a longer warm-up buys more of it.
MINIBATCH_STEPS_PER_SWEEP, MAX_MINIBATCH_STEPS = 10, 50_000
# Sweeps of adaptation: the fewest that can be trusted, the usual number, and the most.
ENOUGH_SWEEPS, ADAPT_SWEEPS, MAX_ADAPT_SWEEPS = 40, 120, 1000
# Beyond the usual number, adaptation takes this share of the warm-up.
ADAPT_SHARE = 0.25
# The shares of adaptation at which the metric changes. The rest tunes the step sizes alone.
WINDOW_ENDS = (0.15, 0.4, 0.75)
# A network's chain drifts on into stiffer places after its step is frozen, and would diverge.
NETWORK_MARGIN = 0.75
# Gradients in a trajectory, at first and at most.
FIRST_STEPS, MAX_STEPS = 32, 256
# The most work between two hand-outs, in longest trajectories. A network, which never forgets
# its weights, gets one.
HAND_OUT_TRAJECTORIES = 2
# Hand-outs for which a network's trajectories keep their full length.
FULL_HAND_OUTS = 50
# A network dearer than this gets trajectories shorter by the root of the ratio.
CHEAP_COST = 1e5
# The sd between chains over that within them. Chains that mix stay well below this.
APART = 1.5
SEPARATED = (
    "The chains stay in separate regions, which may be modes. In this many dimensions birth-death "
    "cannot weigh them, so their shares of the draws reflect only where the chains started. "
    "Use each chain's draws on their own, or reduce the model by integrating sites out."
)


def needs_chains(target: Problem) -> bool:
    return target.stochastic or target.dim > MIXTURE_DIM or target.large_network


def default_particles(target: Problem) -> int:
    """The number of particles for a target of which `needs_chains` is true."""
    return PARTICLES if target.batched and not target.large_network else NETWORK_PARTICLES


def begin_chains(given: Ensemble | None, context: Context) -> Stage:
    """Start `settings.particles` chains.

    Args:
        given: the user's initial particles, or explorers that found countless modes (lowest V
            first, at least `settings.particles` of them), or None.
    """
    settings, target = context.settings, context.target
    if settings.dynamics is None:
        raise ValueError(
            f"Birth-death alone cannot move particles in these {target.dim} dimensions. "
            "Leave `dynamics` at its default."
        )
    if given is None:
        potential = estimator(context) if target.stochastic else context.potential
        given = Ensemble.at(target.draw_start(settings.particles, context.generator), potential)
    start = given.take(slice(settings.particles))
    if target.large_network or target.stochastic:
        rates = torch.full_like(start.positions[0], NETWORK_RATE)
    else:
        deviations = (start.positions - start.positions.median(0).values).abs()
        deviations = deviations.maximum(deviations.median(0).values)  # An outlier has far to go.
        rates = RATE * deviations.where(deviations > 0, 1.0)
    length = round(_effort(context) * DESCENT_STEPS)
    if target.stochastic:
        bought = MINIBATCH_STEPS_PER_SWEEP * context.remaining
        length = max(length, min(bought, MAX_MINIBATCH_STEPS))
    length *= settings.explore
    sweeps = max(1, min(DESCENT_SWEEPS, int(DESCENT_SHARE * context.remaining)))
    return Descend(start, Descent.begin(start, rates, length), -(-length // sweeps))


@dataclass(frozen=True)
class Descend(Stage):
    phase: ClassVar[str] = "explore"
    descent: Descent
    steps: int  # in each sweep

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        potential = estimator(context) if context.target.stochastic else context.potential
        ensemble, descent = self.descent.moved(
            self.ensemble, potential, self.steps, context.boundaries, context.generator
        )
        stage = replace(self, ensemble=ensemble, descent=descent)
        return (stage._next(context) if descent.steps == descent.length else stage), Counts()

    def finish(self, context: Context) -> Stage:
        return self._next(context).finish(context)

    def _next(self, context: Context) -> Stage:
        ensemble, descent = self.ensemble, self.descent
        if context.target.stochastic:
            return MinibatchAdapt(ensemble, descent.squares, descent.steps == descent.length)
        scales = descent.scales
        if not descent.steps:  # One gradient says little of a single coordinate.
            scales = scales.median(1, keepdim=True).values.expand_as(scales).contiguous()
        # Right for independent coordinates is d^-¼. Too short a step is the quicker to correct.
        step_sizes = torch.full_like(ensemble.potentials, 0.25 * ensemble.dim**-0.25)
        tuning = Tuning("kinetic", None, step_sizes, FIRST_STEPS, scales=scales)
        wanted = max(ADAPT_SWEEPS, min(int(ADAPT_SHARE * context.remaining), MAX_ADAPT_SWEEPS))
        return Adapt(ensemble, tuning, Window.open(ensemble), min(wanted, context.remaining))


@dataclass(frozen=True)
class Adapt(Stage):
    phase: ClassVar[str] = "adapt"
    tuning: Tuning
    window: Window
    length: int
    sweeps: int = 0

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        ensemble, counts = sweep(self.ensemble, self.tuning, context)
        assert counts.local is not None
        window, sweeps = self.window.after(self.ensemble, ensemble), self.sweeps + 1
        # Robbins and Monro's steps, which start afresh with each metric.
        change = (counts.local.acceptance - TARGET_ACCEPTANCE) * 2 * (window.sweeps + 1) ** -0.6
        step_sizes = (self.tuning.step_sizes * change.exp()).clamp(1e-8, MAX_STEP)
        stage = Adapt(
            ensemble, replace(self.tuning, step_sizes=step_sizes), window, self.length, sweeps
        )
        if sweeps >= self.length:
            return stage.finish(context), counts
        if window.sweeps > 2 and sweeps in [round(end * self.length) for end in WINDOW_ENDS]:
            stage = stage._retuned(context)
        return stage, counts

    def _retuned(self, context: Context) -> "Adapt":
        ensemble, tuning, network = self.ensemble, self.tuning, context.target.large_network
        assert tuning.scales is not None
        scales = self.window.scales(tuning.scales, by_gradient=network)
        # The energy error goes as Σ (ε · scale · force)⁴, so this keeps the acceptance.
        forces = self.window.squared_gradients
        old, new = ((each.square() * forces).norm(dim=1) for each in (tuning.scales, scales))
        step_sizes = (tuning.step_sizes * (old / new).sqrt().nan_to_num(1.0)).clamp(1e-8, MAX_STEP)
        strides, most = step_sizes.unsqueeze(1) * scales, _most_steps(context)
        steps = trajectory_steps(ensemble, context.potential, strides, most, context.generator)
        tuning = replace(tuning, step_sizes=step_sizes, scales=scales, leapfrog_steps=steps)
        return replace(self, tuning=tuning, window=Window.open(ensemble))

    def finish(self, context: Context) -> Stage:
        tuning, target, settled = self.tuning, context.target, self.sweeps >= ENOUGH_SWEEPS
        warnings: tuple[str, ...] = ()
        if target.large_network:
            tuning = replace(tuning, step_sizes=NETWORK_MARGIN * tuning.step_sizes)
        if self.window.sweeps > 1:
            if settled and not target.large_network and self.window.separation() > APART:
                warnings = (SEPARATED,)
            trajectories = 1 if target.large_network else HAND_OUT_TRAJECTORIES
            most = trajectories * _most_steps(context) // tuning.leapfrog_steps
            tuning = replace(tuning, thinning=min(most, math.ceil(self.window.sweeps_to_forget())))
        note = (
            f"Birth-death is skipped: {self.ensemble.size} particles cannot describe this density "
            f"in {target.dim} dimensions, so each is an independent chain. If they lie in "
            "different modes, their shares are not those modes' weights."
        )
        findings = Findings(
            settled=settled,
            warnings=warnings,
            notes=(note,) if context.settings.birth_death == "metropolis" else (),
        )
        sampling = Tapering if target.large_network else Sampling
        return sampling(self.ensemble, _as_asked(tuning, context), findings)


@dataclass(frozen=True)
class Tapering(Sampling):
    """A network's trajectories shorten as its draws mount up, or 10,000 would take many minutes.

    The schedule is fixed in advance, so every sweep stays exact.
    """

    sweeps: int = 0

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        full, sweeps = self.tuning.leapfrog_steps, self.sweeps + 1
        steps = min(full, max(FIRST_STEPS, full * FULL_HAND_OUTS * self.tuning.thinning // sweeps))
        ensemble, counts = sweep(self.ensemble, replace(self.tuning, leapfrog_steps=steps), context)
        return replace(self, ensemble=ensemble, sweeps=sweeps), counts


def _as_asked(tuning: Tuning, context: Context) -> Tuning:
    """Turn the tuned kinetic move into the moves that the user chose."""
    settings = context.settings
    assert tuning.scales is not None
    narrowest = float((tuning.step_sizes.unsqueeze(1) * tuning.scales).min())
    if settings.dynamics != "kinetic":
        thinning = tuning.thinning * tuning.leapfrog_steps
        tuning = replace(tuning, dynamics=settings.dynamics, leapfrog_steps=1, thinning=thinning)
    if settings.dynamics in UNADJUSTED:
        tuning = replace(tuning, time_step=settings.step_size or narrowest**2 / 2)
    elif settings.leapfrog_step is not None:
        tuning = replace(
            tuning, step_sizes=torch.full_like(tuning.step_sizes, settings.leapfrog_step)
        )
    if settings.birth_death == "clock":
        bandwidth = settings.bandwidth or CLOCK_BANDWIDTH * narrowest
        time_step = tuning.time_step or TIME_STEP
        tuning = replace(tuning, birth_death="clock", bandwidth=bandwidth, time_step=time_step)
    return tuning


def _effort(context: Context) -> float:
    """Particles beyond the usual number share the work, down to an eighth each."""
    return min(1.0, max(1 / 8, PARTICLES / context.settings.particles))


def _most_steps(context: Context) -> int:
    ratio = max(1.0, context.target.cost / CHEAP_COST) if context.target.large_network else 1.0
    return max(FIRST_STEPS, round(_effort(context) * MAX_STEPS / math.sqrt(ratio)))
