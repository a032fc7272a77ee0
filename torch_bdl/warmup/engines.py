"""The engines that suit any model."""

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.warmup.classic import Iterate
from torch_bdl.warmup.search import Search


class ModeSearch(Engine):
    """The default: search for the modes, tune the moves to them, and weigh them by birth-death."""

    fits_modes = True

    def first_stage(self, given: Ensemble | None, context: Context) -> Stage:
        return Search.begin(given, context)


class Classic(Engine):
    """Algorithm 1 of the paper, which tunes nothing."""

    def __init__(self, usual_particles: int | None) -> None:
        self.usual_particles = usual_particles

    def first_stage(self, given: Ensemble | None, context: Context) -> Stage:
        start = given or context.space.drawn(context.settings.particles, context.generator)
        return Iterate.begin(start, context)
