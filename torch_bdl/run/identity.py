"""Whether two runs are of one posterior: at fixed points, and where the particles are."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Potential
from torch_bdl.target.fingerprint import EXTENSION

# Particles that are compared, and the share of them that may differ by chance.
COMPARED, STRAYS = 64, 0.02
# A change of V by less than this changes no weight by more than a part in a thousand.
HARMLESS = 1e-3


def same_posterior(stored: Mapping[str, Any], fingerprint: str, probe: Tensor) -> bool:
    """Whether the sites and data are the same, and V too up to another machine's rounding."""
    known = fingerprint, fingerprint.partition(EXTENSION)[0]
    if stored["fingerprint"] not in known or stored["probe"].shape != probe.shape:
        return False
    tolerance = 32 * torch.finfo(probe.dtype).eps
    # An earlier release gave +∞ at some points for their gradient alone.
    before, now = stored["probe"].cpu(), probe.cpu()
    before = before.where(before.isfinite(), now)
    return torch.allclose(before, now, rtol=tolerance, atol=8 * tolerance)


def same_potentials(potential: Potential, positions: Tensor, potentials: Tensor) -> bool:
    """Whether V at particles (N, dim) is still `potentials` (N,), but for rounding."""
    rows = slice(None, None, -(-len(positions) // COMPARED))
    positions, potentials = positions[rows], potentials[rows]
    eps, now = torch.finfo(positions.dtype).eps, potential(positions)[0]
    # An ill-conditioned model magnifies rounding. Its values next to a point show by how much.
    nearby = torch.stack([potential(positions * (1 + step * eps))[0] for step in (-4, -2, 2, 4)])
    noise = (nearby - now).abs().nan_to_num(0.0).amax(0) + 2 * eps * potentials.abs()
    changed = (now - potentials).abs() > HARMLESS + 8 * (noise + noise.median())
    return float(changed.double().mean()) <= STRAYS
