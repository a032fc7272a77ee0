"""Set up the grid, check that it resolves the problem, and step through time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.pde.steps import FokkerPlanckStep, birth_death_step, kl_divergence

# The grid is too coarse if the error in the mass is above this. A spectral method's error falls
# very fast as the grid is refined, so a slightly finer grid is far better.
MASS_TOLERANCE = 1e-4
# The largest range of V that is allowed, because exp(-V) underflows in float64 at V = 708.
MAX_BARRIER = 600.0


@dataclass(frozen=True, eq=False)
class Solution:
    """A density over time, as `solve` returns it. Every tensor is float64.

    Attributes:
        grid: The grid points, shape (points,). The interval's upper end is left out, because it is
            the same point as the lower end.
        target: The normalised target density π on the grid, shape (points,).
        times: The times, from 0 to the duration, shape (steps + 1,).
        densities: The density ρ at each time, shape (steps + 1, points).
        kl: KL(ρ | π) at each time, shape (steps + 1,).

    Examples:
        >>> from torch_bdl import pde
        >>> solution = pde.solve(torch.cos, torch.ones_like, (0, 2 * math.pi), duration=1.0)
        >>> solution.densities.shape
        torch.Size([201, 500])
    """

    grid: Tensor
    target: Tensor
    times: Tensor
    densities: Tensor
    kl: Tensor


def solve(
    potential: Callable[[Tensor], Tensor],
    initial_density: Callable[[Tensor], Tensor],
    interval: tuple[float, float],
    *,
    duration: float,
    diffusion: bool = True,
    birth_death: bool = True,
    step_size: float = 5e-3,
    num_points: int = 500,
) -> Solution:
    """Solve ∂ρ = ∇·(∇ρ + ρ ∇V) - ρ (log(ρ / π) - KL(ρ | π)) on a circle, with π ∝ exp(-V).

    Each step is a pseudo-spectral backward Euler step of the first term, then an exact step of the
    second (Lu, Lu and Nolen, 2019, appendix C). Where the density is too small for a spectral
    method, finite differences take over, so barriers of several hundred are solved too.

    Args:
        potential: V, smooth and periodic. Maps the float64 grid, shape (points,), to that shape.
        initial_density: ρ at time 0, called in the same way. It need not be normalised.
        interval: The lower and upper ends of the periodic domain.
        duration: The time at which to stop.
        diffusion: Whether to keep the Fokker-Planck term.
        birth_death: Whether to keep the birth-death term.
        step_size: Δt, reduced if necessary so that a whole number of steps makes `duration`.
        num_points: The number of grid points.

    Returns:
        The density, and its KL divergence from π, at every time step.

    Raises:
        ValueError: If an argument is out of range, or the grid is too coarse for the problem.

    Examples:
        Birth-death crosses a barrier that stops diffusion.

        >>> from torch_bdl import pde
        >>> def wells(x):
        ...     return 16 * torch.cos(math.pi * x) ** 2
        >>> def left_well(x):
        ...     return torch.exp(-wells(x)) * (x < 0)
        >>> both = pde.solve(wells, left_well, (-1, 1), duration=10.0)
        >>> alone = pde.solve(wells, left_well, (-1, 1), duration=10.0, birth_death=False)
        >>> print(f"{both.kl[-1]:.2f} {alone.kl[-1]:.2f}")
        0.00 0.69
    """
    lower, upper = (float(end) for end in interval)
    _check_settings(lower, upper, duration, step_size, num_points)
    if not (diffusion or birth_death):
        raise ValueError("diffusion and birth_death are both off, so nothing moves. Keep one.")
    spacing = (upper - lower) / num_points
    grid = lower + spacing * torch.arange(num_points, dtype=torch.float64)
    potentials = _on_grid("potential", potential, grid)
    if diffusion and (barrier := potentials.max() - potentials.min()) > MAX_BARRIER:
        raise ValueError(
            f"The potential spans {barrier:.0f}, and float64 cannot hold the mass that crosses a "
            f"barrier above {MAX_BARRIER:.0f}. Scale it down, or narrow the interval."
        )
    log_target = (-potentials).log_softmax(dim=0)
    # Subtract 1e-9 so that rounding in the division cannot add a step.
    steps = max(1, math.ceil(duration / step_size - 1e-9))
    step_size = duration / steps
    if diffusion:
        diffuse = FokkerPlanckStep(potentials, upper - lower, step_size)
        _check_stationary(diffuse.spectral, log_target.exp(), step_size)

    history = grid.new_empty(steps + 1, num_points)
    history[0] = masses = _initial_masses(initial_density, grid)
    for step in range(1, steps + 1):
        if diffusion:
            masses = _renormalise(diffuse(masses))
        if birth_death:
            masses = birth_death_step(masses, log_target, step_size)
        history[step] = masses

    times = torch.linspace(0, duration, steps + 1, dtype=torch.float64)
    kl = kl_divergence(history, log_target)
    return Solution(grid, log_target.exp() / spacing, times, history / spacing, kl)


def _check_settings(
    lower: float, upper: float, duration: float, step_size: float, num_points: int
) -> None:
    if not -math.inf < lower < upper < math.inf:
        raise ValueError(f"interval must be finite with lower < upper, got ({lower}, {upper}).")
    for name, value in (("duration", duration), ("step_size", step_size)):
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")
    if not isinstance(num_points, int) or num_points < 2:
        raise ValueError(f"num_points must be an integer of 2 or more, got {num_points!r}.")


def _on_grid(name: str, function: Callable[[Tensor], Tensor], grid: Tensor) -> Tensor:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the grid, got {type(function).__name__}.")
    values = torch.as_tensor(function(grid.clone()), dtype=torch.float64).detach()
    if values.shape != grid.shape:
        raise ValueError(
            f"{name} must return one value for each grid point, shape {tuple(grid.shape)}, "
            f"got {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        where = grid[~values.isfinite()][0]
        raise ValueError(f"{name} must be finite on the whole interval; it is not at {where:g}.")
    return values


def _initial_masses(initial_density: Callable[[Tensor], Tensor], grid: Tensor) -> Tensor:
    density = _on_grid("initial_density", initial_density, grid)
    if density.min() < 0 or density.max() == 0:
        raise ValueError(
            f"initial_density ranges from {density.min():g} to {density.max():g}. Give a density "
            "(not its logarithm) that is nowhere negative and is positive at some grid point."
        )
    return density / density.sum()


def _check_stationary(propagator: Tensor, target: Tensor, step_size: float) -> None:
    drift = (propagator @ target - target).abs().sum() / step_size
    if not drift < MASS_TOLERANCE:
        raise ValueError(
            f"The grid does not resolve the potential: π itself drifts by {drift:.1e} in unit "
            "time. Check that the potential is smooth and periodic on the interval, or raise "
            "num_points."
        )


def _renormalise(masses: Tensor) -> Tensor:
    """Renormalise. Mixing spectral and finite-difference values changes the mass slightly."""
    total = masses.sum()
    if not abs(total - 1) < MASS_TOLERANCE:
        raise ValueError(
            f"The grid does not resolve the density: one step changed its mass by {total - 1:.1e}. "
            "Smooth initial_density, or raise num_points or step_size."
        )
    return masses / total
