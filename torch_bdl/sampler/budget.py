"""How much a run may spend, and how much it has spent."""

from torch_bdl.problem import Problem

# The work, in scalar operations, that one core does in about a second.
SECOND = 2e9
# The sampler's own work in a leapfrog step: per coordinate of a particle, and per call.
STEP_COST, STEP_OVERHEAD = 30, 200_000


def step_work(target: Problem) -> int:
    """Return the work of one particle's leapfrog step."""
    return target.cost + STEP_COST * target.dim


class Budget:
    """A stage only reads it. The loop counts the sweeps, and a `Space` counts its evaluations.

    Attributes:
        base: The target in the model's own coordinates, whose cost decides what is affordable.
        particles: The number of particles that the user gets.
        usual_particles: As on `Engine`.
        epoch: The number of the present sweep.
        sweeps: The warm-up sweeps allowed in all.
        remaining: The warm-up sweeps left after the present one.
        spent: The work of this warm-up so far.
        gradients: The gradients evaluated since `begin`, on all ranks together.
    """

    def __init__(self, base: Problem, particles: int, usual_particles: int | None) -> None:
        self.base, self.particles, self.usual_particles = base, particles, usual_particles
        self.begin(0, 0, 0)

    @property
    def sweeps_left(self) -> int:
        """The number of warm-up sweeps left, including the present one."""
        return self.remaining + 1

    def begin(self, epoch: int, sweeps: int, remaining: int, spent: float = 0.0) -> None:
        self.epoch, self.sweeps, self.remaining = epoch, sweeps, remaining
        self.spent, self.gradients = spent, 0
