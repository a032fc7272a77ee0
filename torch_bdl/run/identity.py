"""Check that two runs have the same posterior, by comparing the potential V = −log density."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Potential
from torch_bdl.target.fingerprint import EXTENSION

# How many particles are compared, and the fraction of them whose V may differ by chance.
COMPARED_PARTICLES, MAX_CHANGED_FRACTION = 64, 0.02
# A smaller change in V is ignored: it changes no probability by more than 0.1%.
POTENTIAL_TOLERANCE = 1e-3


def same_posterior(stored: Mapping[str, Any], fingerprint: str, probe: Tensor) -> bool:
    """Whether the sites and data match, and `probe` (V at fixed points) does up to rounding."""
    known = fingerprint, fingerprint.partition(EXTENSION)[0]
    if stored["fingerprint"] not in known or stored["probe"].shape != probe.shape:
        return False
    tolerance = 32 * torch.finfo(probe.dtype).eps
    # An older checkpoint may hold +∞ where only the gradient was not finite. Skip those points.
    before, now = stored["probe"].cpu(), probe.cpu()
    before = before.where(before.isfinite(), now)
    return torch.allclose(before, now, rtol=tolerance, atol=8 * tolerance)


def same_potentials(potential: Potential, positions: Tensor, potentials: Tensor) -> bool:
    """Whether V at `positions` (N, dim) still equals `potentials` (N,), up to rounding."""
    rows = slice(None, None, -(-len(positions) // COMPARED_PARTICLES))
    positions, potentials = positions[rows], potentials[rows]
    eps, now = torch.finfo(positions.dtype).eps, potential(positions)[0]
    # An ill-conditioned model magnifies rounding error. Measure that error from V at nearby points.
    nearby = torch.stack([potential(positions * (1 + step * eps))[0] for step in (-4, -2, 2, 4)])
    noise = (nearby - now).abs().nan_to_num(0.0).amax(0) + 2 * eps * potentials.abs()
    changed = (now - potentials).abs() > POTENTIAL_TOLERANCE + 8 * (noise + noise.median())
    return float(changed.double().mean()) <= MAX_CHANGED_FRACTION
