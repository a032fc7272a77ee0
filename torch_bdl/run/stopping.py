"""Decide when a run has enough draws, or would gain nothing from more."""

from dataclasses import dataclass, field

from torch_bdl.report.checks import STUCK_DRAWS, Convergence

# The draws are checked each time that their number has grown by this factor.
CHECK_GROWTH = 1.12
# A run gives up only after this many draws for each wanted unit of ESS, and always after the
# second number.
PATIENCE, MOST_DRAWS = 30, 100
# It gives up if four times the draws have raised the ESS by less than this factor. With particles
# that mix the factor is near 4, but one long visit to a tail can halve it.
LEAST_GAIN = 1.5

STALLED = (
    "The run stopped at an ESS of {ess:,.0f}, after {draws:,} draws, because more draws were not "
    "helping. Some particles are probably stuck. Reparameterise the sites that mix worst."
)
TOO_SLOW = (
    "The run stopped at an ESS of {ess:,.0f}, after {draws:,} draws, which is as many as it keeps. "
    "Reparameterise the sites that mix worst, or use StreamingMCMC for a longer run."
)


@dataclass
class Stopping:
    """The rule to stop. It never reads the time, so a seed fixes where a run stops.

    Attributes:
        wanted: The ESS that the user asked for.
        particles: The number of draws in a batch.
        room: The most draws that fit in memory.
    """

    wanted: float
    particles: int
    room: float
    _history: list[tuple[int, float]] = field(default_factory=list)  # (draws, progress) of checks

    @property
    def fewest_draws(self) -> int:
        """With fewer, the report cannot make all its checks."""
        return STUCK_DRAWS * self.particles

    @property
    def goal(self) -> float:
        """Particles that never move have an ESS of one each, so the goal is well above that."""
        return max(self.wanted, 2 * self.particles)

    def is_due(self, batches: int) -> bool:
        """Whether to check after this many batches. A resumed run checks at the same ones."""
        due = STUCK_DRAWS
        while due < batches:
            due = round(due * CHECK_GROWTH)
        return due == batches

    def verdict(self, draws: int, convergence: Convergence) -> list[str] | None:
        """Return None to go on. Otherwise return the warnings, if any, to stop with."""
        if draws < self.fewest_draws:
            return None
        if convergence.ess >= self.goal and not convergence.needs_draws:
            return []
        progress = min(convergence.ess, self.goal)
        earlier = [reached for count, reached in self._history if count <= draws / 4]
        self._history.append((draws, progress))
        if draws >= PATIENCE * self.goal and earlier and progress < LEAST_GAIN * earlier[-1]:
            return [STALLED.format(ess=convergence.ess, draws=draws)]
        if draws >= min(MOST_DRAWS * self.goal, self.room):
            return [TOO_SLOW.format(ess=convergence.ess, draws=draws)]
        return None

    def draws_needed(self, draws: int, ess: float) -> float:
        """Estimate the number of draws at which the run will stop."""
        return max(self.fewest_draws, CHECK_GROWTH * draws, draws * self.goal / ess)
