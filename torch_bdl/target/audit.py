"""Look for a place where a traced program is not the model, though it was at the start."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like

# A gap in V counts beyond this much, and this share of V.
GAP, SHARE = 0.02, 1e-3
# Relative steps. Rounding changes erratically over these, and a value that was frozen does not.
NUDGES = (1e-6, -3e-6, 1e-5, -3e-5, 1e-4)
# Where one of the two overflows this far above the particles' V, it does not matter which.
REMOTE = 1e4


def varied(x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Choose points from x (N, dim) and beyond: at the ends of coordinates, and further out."""
    options = {"generator": generator, "device": x.device}
    columns = torch.randint(x.shape[1], (count,), **options)  # type: ignore[call-overload]
    signs = torch.randint(2, (count,), **options) * 2 - 1  # type: ignore[call-overload]
    points = x[(x[:, columns] * signs).argmax(0)]
    # A wrong V may have kept the particles away from where it is wrong.
    far = (torch.arange(count, device=x.device).unsqueeze(1) + (signs[0] > 0)) % 2
    return points + far * (1 + 2 * x.std(0, correction=0)) * normal_like(points, generator)


def differ(
    program: Callable[[Tensor], Tensor],
    model: Callable[[Tensor], float],
    points: Tensor,
    level: float,
) -> bool:
    """Whether the two give another V round any of the points (N, dim), and not by rounding.

    Args:
        model: At one point. NaN where it cannot say.
        level: The particles' V.
    """

    def gaps(rows: Tensor) -> Tensor:
        ours = program(rows).double().cpu()
        theirs = torch.tensor([model(row) for row in rows], dtype=torch.float64, device="cpu")
        lower = ours.minimum(theirs)
        gap = (ours - theirs).clamp(-REMOTE - lower.abs(), REMOTE + lower.abs())
        matters = (lower < level + REMOTE) & (gap.abs() > GAP + SHARE * lower.abs())
        return gap.where(matters, 0)

    for point in points[gaps(points).to(points.device) != 0]:
        nearby = gaps(torch.stack([point + step * (1 + point.abs()) for step in NUDGES]))
        if nearby.abs().min() > 5 * nearby.std():
            return True
    return False
