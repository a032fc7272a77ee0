"""The engine that runs a network's particles as separate chains, or anneals a small network."""

from dataclasses import replace

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.network.chains.annealed import AnnealedNetwork
from torch_bdl.network.chains.descent import Descend
from torch_bdl.network.chains.exact import Chains, tapered_steps
from torch_bdl.network.chains.moves.stochastic import stochastic_move
from torch_bdl.network.chains.plan import ChainPlan
from torch_bdl.network.chains.sweep import tuning_sweep
from torch_bdl.network.chains.training import Training
from torch_bdl.network.target import CHAINS, NetworkTarget
from torch_bdl.run.options import NETWORK_DYNAMICS
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.long_stage import LongStage
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling, sweep


class NetworkChains(Engine):
    usual_particles = CHAINS
    thinning_may_grow = False  # The chains may never mix, so more thinning would not help.

    def __init__(self, network: NetworkTarget, plan: ChainPlan) -> None:
        self.network, self.plan = network, plan

    def first_stage(self, given: Ensemble | None, context: Context) -> Stage:
        settings = context.settings
        start = given or context.space.drawn(settings.particles, context.generator)
        if settings.dynamics in NETWORK_DYNAMICS:
            return Training.begin(start, self.network, self.plan, context)
        descent = Descend.begin(start, context)
        if not settings.explore:
            return self._after_descent(descent, context)
        return AnnealedNetwork.instead_of(descent, self.network, context)

    def advance(self, stage: Stage, context: Context) -> tuple[Stage, Counts]:
        if isinstance(stage, Sampling) and stage.groups is None:
            return self._sample(stage, context)
        if isinstance(stage, Training):
            return stage.train(self.network, self.plan, context)
        stage, counts = stage.advance(context)
        if isinstance(stage, Descend) and stage.is_done:
            stage = self._after_descent(stage, context)
        return stage, counts

    def finish(self, stage: Stage, context: Context) -> Stage:
        while isinstance(stage, LongStage):
            stage = stage.advance(context)[0]
        if isinstance(stage, Sampling):
            return stage
        if isinstance(stage, Descend):
            stage = self._after_descent(stage, context)
        if isinstance(stage, Training):
            return stage.end(self.network, context)
        return stage.finish(context)

    def _after_descent(self, descent: Descend, context: Context) -> Stage:
        start, network = descent.ensemble, self.network
        if network.stochastic:
            return Training.begin_langevin(start, descent.squares, network, self.plan, context)
        return Chains.begin(start, descent.scales, context)

    def _sample(self, stage: Sampling, context: Context) -> tuple[Stage, Counts]:
        ensemble, tuning = stage.ensemble, stage.tuning
        if tuning.dynamics in NETWORK_DYNAMICS:
            steps = self.plan.sweep_steps
            ensemble, tuning, outcome = tuning_sweep(ensemble, tuning, self.network, steps, context)
            counts = Counts(outcome)
        elif tuning.dynamics == "sgld":
            assert tuning.scales is not None
            scales, time_step, steps = tuning.scales, tuning.time_step, tuning.leapfrog_steps
            ensemble, outcome = stochastic_move(
                ensemble,
                context.space.estimates(0, context.generator),
                scales,
                time_step,
                steps,
                context.generator,
            )
            counts = Counts(outcome)
        else:
            shortened = replace(tuning, leapfrog_steps=tapered_steps(tuning, context.budget.epoch))
            images, counts = sweep(ensemble, shortened, context.space, context.generator)
            ensemble = images.particles
        return replace(stage, ensemble=ensemble, tuning=tuning), counts
