"""What the sampler needs to know about a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.core.frame import Frame, Hierarchy
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, MachineCode, Problem, Stage
from torch_bdl.sampler.sweep import Sampling

# Part of the checkpoint format, as are the points themselves.
PROBE_POINTS = 4
# In a flat direction warm-up spreads the particles over 1e19 or more, from a start near 1. Along a
# flat ridge, it stalls unsettled where the ridge's width is lost to rounding.
RUNAWAY, STALLED_RUNAWAY = 1e12, 1e5
# No data fix a number to more digits than this, though a spike on tied data does.
FINEST = 1e-12


class Target(ABC):
    """A density proportional to exp(-V) on the sampler's space, of `dim` coordinates.

    Attributes:
        batched: False when V is computed by a loop over particles.
        normalised: Whether the integral of exp(-V) is the evidence.
        stochastic: Whether V is a noisy estimate.
        countless_modes: Whether its modes are known to be too many to tell apart.
        judged: Whether the report is to follow the draws.
        threaded: Whether its operations are so large that torch's own threads pay.
        log_excess: By how much the log of that integral exceeds the log evidence.
        cost: About the operations on single numbers for one particle.
        overhead: What a call costs however few its particles, in the same units.
        shapes: The continuous latent sites, in the model's own space.
        boundaries: The walls of the sampler's space, or None if it has none.
        transforms: Per site, from the model's own space to that of `to_params`.
    """

    dim: int
    dtype: torch.dtype
    device: torch.device
    shapes: dict[str, torch.Size]
    transforms: dict[str, Transform]
    batched: bool = True
    normalised: bool = True
    stochastic: bool = False
    countless_modes: bool = False
    judged: bool = True
    threaded: bool = False
    log_excess: float = 0.0
    cost: int = 0
    overhead: int = 0
    boundaries: Boundaries | None = None

    @abstractmethod
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return V (N,) and ∇V (N, dim) at x (N, dim): +∞ and 0 where either is not finite."""

    @abstractmethod
    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        """Map x (N, dim) to {site: (N, *shape)} in the model's own space."""

    def to_params(self, x: Tensor) -> dict[str, Tensor]:
        """Return what `MCMC` is handed: `transforms[site].inv` maps it to `constrain(x)`."""
        return self.constrain(x)

    @abstractmethod
    def unconstrain(self, particles: Mapping[str, Tensor]) -> Tensor:
        """Check the user's `initial_particles` and map them to shape (N, dim)."""

    def locate(self, samples: Mapping[str, Tensor]) -> Tensor:
        """Map draws {site: (N, *shape)} to (N, dim), even those rounded onto a support's edge."""
        return self.unconstrain(samples)

    @abstractmethod
    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw starting points of shape (count, dim), all with finite V."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the sites and the data that is the same on every machine."""

    @property
    def machine_code(self) -> MachineCode | None:
        """The potential in a form that a compiled trajectory can call, if it may have one."""
        return None

    def estimates(self, calls: int, generator: torch.Generator) -> Potential:
        """Return unbiased estimates of V and ∇V for so many calls, or with 0 for any number."""
        return self

    def own_particles(self, dynamics: str | None) -> int | None:
        """Return the default number of particles, or None to leave it to the sampler."""
        return None

    def own_warm_up(self, given: Ensemble | None, context: Context) -> Stage | None:
        """Return the first stage of warm-up, or None for the sampler's search for modes."""
        return None

    def own_sweep(self, stage: Sampling, context: Context) -> tuple[Stage, Counts] | None:
        """Do a sweep after warm-up, or return None to leave it to the sampler."""
        return None

    def in_frame(self, frame: Frame) -> Problem | None:
        """Return the same posterior in other coordinates or precision, if that can be done."""
        return None if frame.wide or frame.centring else self

    def to_base(self, x: Tensor) -> Tensor:
        """Map positions (N, dim) to those of the target that this is a frame of."""
        return x

    def from_base(self, x: Tensor) -> Tensor:
        return x

    def hierarchy(self, x: Tensor) -> Hierarchy | None:
        """Describe the coordinates whose prior has a latent scale at x (N, dim), if any do."""
        return None

    @property
    def backend(self) -> str:
        """What computes V: "machine code", "torch", or a "loop" over particles."""
        return "torch" if self.batched else "loop"

    @property
    def form(self) -> int:
        """How V is computed. It changes when an audit finds that the present way is wrong."""
        return 0

    def adopt(self, form: int) -> None:  # noqa: B027
        """Compute V as another rank does, or as a stored run did."""

    def audit(self, x: Tensor, generator: torch.Generator) -> None:  # noqa: B027
        """Check V and ∇V in and round the particles x (N, dim), and fall back if they are wrong."""

    @property
    def notes(self) -> list[str]:
        """What the report is to say of how V is computed."""
        return []

    def warnings_at(self, level: float) -> list[str]:
        """Return warnings of the faults that no fallback removed, given the V of the draws."""
        return []

    def discrepancy(self, x: Tensor) -> float:
        """Return how much V differs from the model's own at x (N, dim), but for a constant."""
        return 0.0

    def rounding_error(self, point: Tensor) -> float:
        """Return V at a point (1, dim) less its value in float64, or 0 if that is not known."""
        return 0.0

    def predictions(self, x: Tensor) -> Tensor | None:
        """Return values (N, outputs) by which to judge the chains, if the sites will not do."""
        return None

    def runaway_sites(self, x: Tensor, settled: bool) -> list[str]:
        """Name the sites in which x (N, dim) has spread beyond all proportion to the start."""
        spreads = {
            site: (values - values.median(0).values).abs().median(0).values.nan_to_num(torch.inf)
            for site, values in self.constrain(x).items()
        }
        limit = RUNAWAY if settled else STALLED_RUNAWAY
        wide = [site for site in self.shapes if (spreads[site] > limit).any()]
        if not wide:
            return []
        start = self.constrain(self.draw_start(len(x), torch.Generator(self.device).manual_seed(0)))
        return [site for site in wide if spreads[site].max() > limit * start[site].abs().max()]

    def collapsed_sites(self, x: Tensor) -> list[str]:
        """Name the sites in which x (N, dim) has a coordinate with no spread beyond rounding."""
        middle = x.median(0).values
        spread = (x - middle).abs().quantile(0.9, 0)
        lost = spread < max(torch.finfo(self.dtype).eps, FINEST) * middle.abs()
        if not lost.any() or len(x.unique(dim=0)) < len(x) / 2:  # which are then merely copies
            return []
        before, after = (self.constrain(row[None]) for row in (middle, middle.where(~lost, 0)))
        return [site for site in self.shapes if not torch.equal(before[site], after[site])]

    def probe(self) -> Tensor:
        """Return V at a few fixed points, to tell this posterior from one with other priors."""
        return self(self.probe_points())[0]

    def probe_points(self) -> Tensor:
        phases = torch.arange(1, PROBE_POINTS * self.dim + 1, dtype=torch.float64)
        return phases.sin().reshape(PROBE_POINTS, self.dim).to(self.device, self.dtype)


def refuse_faults(potentials: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Set V (N,) to +∞ and ∇V (N, dim) to 0 for each particle where either is not finite."""
    total = gradients.sum(1) + potentials
    sound = (total - total).logical_not()  # The difference is NaN, and so true, unless finite.
    return potentials.where(sound, torch.inf), gradients.where(sound.unsqueeze(1), 0.0)
