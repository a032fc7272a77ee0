"""One time step of each equation, by the scheme of the paper's appendix.

These work on masses: the density times the grid's spacing, shape (points,), summing to 1.
"""

import math

import torch
from torch import Tensor

# The spectral step's error is estimated as ROUNDING times the peak, plus the size of any negative
# values, which are oscillations caused by a jump in ρ. A value is used only if it is more than
# SIGNAL_TO_ERROR times that error.
ROUNDING = 1e-13
SIGNAL_TO_ERROR = 100.0


def spectral_derivative(points: int, length: float, order: int) -> Tensor:
    """Return the matrix that differentiates a periodic function's values, (points, points)."""
    wavenumbers = 2 * math.pi * torch.fft.rfftfreq(points, length / points, dtype=torch.float64)
    spectra = torch.fft.rfft(torch.eye(points, dtype=torch.float64), dim=0)
    return torch.fft.irfft((1j * wavenumbers.unsqueeze(1)) ** order * spectra, points, dim=0)


def spectral_operator(potential: Tensor, length: float) -> Tensor:
    """Return the matrix of L ρ = ρ'' + (ρ V')', with pseudo-spectral derivatives."""
    first, second = (spectral_derivative(len(potential), length, order) for order in (1, 2))
    return second + first * (first @ (potential - potential.mean()))


def hopping_operator(potential: Tensor, length: float) -> Tensor:
    """Return L by second-order finite differences.

    Mass hops from point i to a neighbour j at the rate exp((Vᵢ - Vⱼ)/2) / Δx².
    """
    identity = torch.eye(len(potential), dtype=torch.float64)
    neighbours = identity.roll(1, dims=0) + identity.roll(-1, dims=0)
    falls = (potential - potential.unsqueeze(1)).masked_fill(neighbours == 0, 0)
    rates = neighbours * (falls / 2).exp() * (len(potential) / length) ** 2
    return rates - rates.sum(dim=0).diag()


class FokkerPlanckStep:
    """One backward Euler step, ρ ← (I - Δt L)⁻¹ ρ, with the pseudo-spectral L.

    A spectral method's error is spread evenly over the grid, so it hides the tiny mass that crosses
    a high barrier. Birth-death takes the logarithm of that mass. So where the spectral value is
    not well above its error, the step uses finite differences (`hopping_operator`), whose values
    are positive and have a small relative error.
    """

    def __init__(self, potential: Tensor, length: float, step_size: float) -> None:
        identity = torch.eye(len(potential), dtype=torch.float64)
        # The hopping matrix has dominant diagonal entries in its columns, so its LU needs no pivots
        # and keeps tiny values accurate. In torch 2.9, `inv` loses them.
        factors = (
            torch.linalg.lu_factor(identity - step_size * operator(potential, length))
            for operator in (spectral_operator, hopping_operator)
        )
        self.spectral, self.hopping = (torch.linalg.lu_solve(*each, identity) for each in factors)

    def __call__(self, masses: Tensor) -> Tensor:
        spectral, hopping = self.spectral @ masses, self.hopping @ masses
        error = ROUNDING * spectral.max() - spectral.min().clamp(max=0)
        resolved = spectral.minimum(hopping) > SIGNAL_TO_ERROR * error
        return torch.where(resolved, spectral, hopping)


def birth_death_step(masses: Tensor, log_target: Tensor, step_size: float) -> Tensor:
    """Solve ∂ρ = -ρ (log ρ - log π) for a time Δt, then renormalise.

    The equation is linear in log ρ, so the step is exact.
    """
    return (log_target + math.exp(-step_size) * (masses.log() - log_target)).softmax(dim=0)


def kl_divergence(masses: Tensor, log_target: Tensor) -> Tensor:
    """Return KL(ρ | π) for masses of shape (..., points).

    Adding π - ρ, which sums to 0, cancels the first-order rounding error.
    """
    terms = torch.xlogy(masses, masses) - masses * log_target + (log_target.exp() - masses)
    return terms.sum(dim=-1).clamp(min=0)
