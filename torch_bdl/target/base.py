"""What the sampler needs to know about a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Transform

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.centring import Centring, Hierarchy
from torch_bdl.core.ensemble import Potential
from torch_bdl.problem import MachineCode, Problem

# The number of points in `probe`. It is part of the checkpoint format, as are the points.
PROBE_POINTS = 4
# A site has run away if its spread grows by the first factor: along a flat direction, warm-up
# takes it from about 1 to 1e19 or more. The second factor applies if warm-up did not settle: along
# a flat ridge, it stalls once the ridge's width is lost to rounding.
RUNAWAY, STALLED_RUNAWAY = 1e12, 1e5
# A smaller relative spread means collapse, as in a spike on tied data. No data are so precise.
MIN_RELATIVE_SPREAD = 1e-12
# So does a spread of fewer rounding errors than this. Rounding then changes the sd by over 2%.
MIN_ROUNDINGS = 2


class Target(ABC):
    """A density proportional to exp(-V) on the sampler's space, of `dim` coordinates.

    Attributes:
        batched: False when V is computed by a loop over particles.
        normalised: Whether the integral of exp(-V) is the evidence.
        stochastic: Whether V is a noisy estimate.
        countless_modes: Whether it is known to have too many modes to tell apart.
        judged: Whether the draws are tracked for the report and its checks.
        threaded: Whether its operations are large enough to gain from torch's own threads.
        log_excess: The log of the integral of exp(-V), minus the log evidence.
        cost: The approximate number of scalar operations for one particle.
        overhead: The fixed cost of a call, in the same units.
        shapes: The shape of each continuous latent site, in the model's own space.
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
        """Return the values to give to `MCMC`. `transforms[site].inv` maps them to `constrain`."""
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
    def epsilons(self) -> Tensor:
        """The relative rounding error of each coordinate in its own site's dtype, shape (dim,)."""
        eps = torch.finfo(self.dtype).eps
        return torch.full((self.dim,), eps, dtype=self.dtype, device=self.device)

    @property
    def intervals(self) -> Tensor:
        """The indices of the coordinates that are logits of a place in a fixed interval."""
        return torch.zeros(0, dtype=torch.long, device=self.device)

    @property
    def machine_code(self) -> MachineCode | None:
        """The potential in a form that a compiled trajectory can call, if it may have one."""
        return None

    def estimates(self, calls: int, generator: torch.Generator) -> Potential:
        """Return a function that estimates V and ∇V without bias, for `calls` calls (0: any)."""
        return self

    def in_frame(self, wide: bool, centring: Centring | None) -> Problem | None:
        """Return the same posterior in other coordinates or precision, if that can be done."""
        return None if wide or centring else self

    def to_base(self, x: Tensor) -> Tensor:
        """Map positions (N, dim) from this frame to its base."""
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
        """A code for how V is computed. It changes when an audit causes a fallback."""
        return 0

    def adopt(self, form: int) -> None:  # noqa: B027
        """Switch to the `form` of another process or of a stored run."""

    def audit(self, x: Tensor, generator: torch.Generator) -> None:  # noqa: B027
        """Check V and ∇V at and near the particles x (N, dim), and fall back if they are wrong."""

    @property
    def notes(self) -> list[str]:
        """Sentences for the report about how V is computed."""
        return []

    def warnings_at(self, level: float) -> list[str]:
        """Return warnings about problems that no fallback solved. `level` is the V of the draws."""
        return []

    def warnings_about(self, x: Tensor) -> list[str]:
        """Return warnings about what the model itself shows at the draws x (N, dim)."""
        return []

    def near_edges(self, x: Tensor) -> Tensor:
        """Return which of x (N, dim) are where releases up to 0.3 lost a part of V to rounding."""
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def discrepancy(self, x: Tensor) -> float:
        """Return how much V differs from the model's own V at x (N, dim), up to a constant."""
        return 0.0

    def is_zero_at(self, x: Tensor) -> bool:
        """Whether the density at x (dim,) is known to be zero, and not a NaN or an overflow."""
        return False

    def rounding_error(self, point: Tensor) -> float:
        """Return V at a point (1, dim) minus its value in float64, or 0 if that is not known."""
        return 0.0

    def predictions(self, x: Tensor) -> Tensor | None:
        """Return values (N, outputs) to use in place of the sites for diagnostics, or None."""
        return None

    def runaway_sites(self, x: Tensor, settled: bool) -> list[str]:
        """Name the sites whose spread in x (N, dim) is vastly larger than the starting values."""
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
        """Name the sites with an entry whose spread in x (N, dim) is lost to rounding.

        That can happen to a coordinate or to a value, each at the precision of its own site.
        """
        middle = x.median(0).values
        lost = _within_rounding(x, self.epsilons)
        # One at a time, since torch may round equal rows of one tensor differently.
        rows = [self.constrain(row[None]) for row in (middle, middle.where(~lost, 0), middle + 1)]
        values, names = self.constrain(x), []
        for site in values:
            usual, without_lost, shifted = (row[site][0] for row in rows)
            eps = usual.new_tensor(torch.finfo(usual.dtype).eps)
            varies = usual != shifted  # The first entry of a Cholesky factor, for one, does not.
            varies &= ~(_is_unit_diagonal(usual) & _is_unit_diagonal(shifted))
            rounded = _within_rounding(values[site], eps) & varies
            if rounded.any() or not torch.equal(usual, without_lost):
                names.append(site)
        return names

    def probe(self) -> Tensor:
        """Return V at a few fixed points, to tell this posterior from one with other priors."""
        return self(self.probe_points())[0]

    def probe_points(self) -> Tensor:
        phases = torch.arange(1, PROBE_POINTS * self.dim + 1, dtype=torch.float64)
        return phases.sin().reshape(PROBE_POINTS, self.dim).to(self.device, self.dtype)


def _is_unit_diagonal(value: Tensor) -> Tensor:
    """Mark the ones on a diagonal. Those of a correlation matrix vary, but only by rounding."""
    if value.dim() < 2:
        return torch.zeros_like(value, dtype=torch.bool)
    diagonal = torch.eye(*value.shape[-2:], dtype=torch.bool, device=value.device)
    return diagonal & ((value - 1).abs() < 8 * torch.finfo(value.dtype).eps)


def _within_rounding(draws: Tensor, epsilons: Tensor) -> Tensor:
    """Return which entries of draws (N, ...) differ by no more than rounding in 90% of them."""
    middle = draws.median(0).values
    spread = (draws - middle).abs().kthvalue(max(1, round(0.9 * len(draws))), 0).values
    return spread < (MIN_ROUNDINGS * epsilons).clamp(min=MIN_RELATIVE_SPREAD) * middle.abs()


def refuse_faults(potentials: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Set V (N,) to +∞ and ∇V (N, dim) to 0 for each particle where either is not finite."""
    total = gradients.sum(1) + potentials
    finite = (total - total).logical_not()  # The difference is 0 if finite, and otherwise NaN.
    return potentials.where(finite, torch.inf), gradients.where(finite.unsqueeze(1), 0.0)
