"""`Engine`, the algorithm of a run.

An engine is chosen once for a run, and holds none of its state. The engines are in
`warmup/engines.py` and `network/chains/`.
"""

from abc import ABC, abstractmethod

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage


class Engine(ABC):
    """Begins warm-up, and does each sweep. By default a stage does its own sweeps.

    Attributes:
        usual_particles: The default number of particles, or None to suit the model's cost.
        fits_modes: Whether warm-up fits a Gaussian to each mode, and scales the moves by it.
        thinning_may_grow: Whether correlated draws lead to more sweeps between the later ones.
    """

    usual_particles: int | None = None
    fits_modes = False
    thinning_may_grow = True

    @abstractmethod
    def first_stage(self, given: Ensemble | None, context: Context) -> Stage:
        """Return warm-up's first stage. `given` is the initial particles, if there are any."""

    def advance(self, stage: Stage, context: Context) -> tuple[Stage, Counts]:
        """Do one sweep, in warm-up or after it. Return the next stage."""
        return stage.advance(context)

    def finish(self, stage: Stage, context: Context) -> Stage:
        """End warm-up at once, and return `Sampling`."""
        return stage.finish(context)
