"""Changes to who is in the ensemble. They are not exact moves, so only warm-up makes them."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.gaussians import choose


def systematic(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return `count` labels in random order, each within 1 of its expected number."""
    places = torch.randperm(count, device=weights.device, generator=generator)
    return choose(weights, (places + uniform_like(weights[:1], generator)) / max(count, 1))


def enlarged(ensemble: Ensemble, size: int) -> Ensemble:
    """Clone particles in turn until there are at least `size`."""
    rows = torch.arange(max(size, ensemble.size), device=ensemble.positions.device)
    return ensemble.take(rows % ensemble.size)


def rescued(ensemble: Ensemble, earlier: Ensemble) -> Ensemble | None:
    """Replace the few particles that have not moved since `earlier`, if there are any."""
    frozen = (ensemble.positions[: earlier.size] == earlier.positions).all(1)
    stuck, free = frozen.nonzero().squeeze(1), (~frozen).nonzero().squeeze(1)
    if not 0 < len(stuck) < len(free) / 4:
        return None
    rows = torch.arange(ensemble.size, device=frozen.device)
    return ensemble.take(rows.index_put((stuck,), free[: len(stuck)]))
