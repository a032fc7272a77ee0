"""The settings of a sweep."""

from dataclasses import dataclass

from torch import Tensor

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.records import Record
from torch_bdl.symmetry.labels import LabelTable


@dataclass(frozen=True)
class Tuning(Record):
    """The settings of a sweep.

    The metric is `gaussians` if set, otherwise `scales` if set, otherwise the identity.
    """

    dynamics: str | None
    birth_death: str | None
    step_sizes: Tensor  # leapfrog's ε: (gaussians,) with `gaussians`, else (particles,)
    leapfrog_steps: int = 1
    gaussians: Gaussians | None = None
    scales: Tensor | None = None  # (particles, dim)
    time_step: float = 0.0  # Δt of the unadjusted moves and of the clocks
    bandwidth: float = 1.0
    thinning: int = 1  # sweeps between two batches of draws
    retry: bool = False  # whether an unstable trajectory is retried with shorter steps
    isokinetic: bool = False
    marginals: tuple[Marginal, ...] = ()  # the proposal of each part that gets redraws
    redrawn: int = 1  # the number of redraws in a sweep
    parts: tuple[Marginal, ...] = ()  # if set, offspring are drawn from the product of these
    generations: int = 1  # birth-death moves in a sweep
    path_length: int = 1  # the steps in t by which an offspring is annealed
    local_repeats: int = 1  # local moves in a sweep
    local_period: int = 1  # the local move is made once in this many sweeps
    tapered_from: int | None = None  # the sweep from which a network's own sweeps get shorter
    # Proposals for a near symmetry's labels, one per factor.
    label_tables: tuple[LabelTable, ...] = ()
