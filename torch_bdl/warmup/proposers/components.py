"""Basin-hopping proposals for a mixture: move one component, split one, or swap two."""

from itertools import chain

import torch
from torch import Tensor

from torch_bdl.core.ensemble import uniform_like
from torch_bdl.core.values import positions_of, values_at
from torch_bdl.sampler.space import Space
from torch_bdl.symmetry.base import Symmetry
from torch_bdl.symmetry.detect import candidates


def components(space: Space) -> Tensor | None:
    """Return the indices of each component's entries, (K, entries), or None.

    They come from a verified symmetry if there is one, and otherwise from the sites' shapes.
    """
    if verified := _verified_components(space.symmetry):
        return verified[0]
    table = candidates.entries(space.target.shapes, space.target.device)
    guess = next(chain(*candidates.permutations(table)), None)
    return None if guess is None else guess.singles


def with_new_component(
    points: Tensor, entries: Tensor, space: Space, generator: torch.Generator
) -> Tensor:
    """In each of points (starts, dim), replace the component whose loss raises V least.

    The new component is a prior draw, or a copy of another component, which splits that one. If the
    labels are not exchangeable, the two components may be swapped instead.
    """
    count, target = len(points), space.target
    values = values_at(points, target)
    prior = values_at(target.draw_start(count, generator), target)
    order = uniform_like(values.new_empty(count, len(entries)), generator).argsort(1)
    donor, *others = entries[order].unbind(1)
    swaps = not _verified_components(space.symmetry)
    kinds = (uniform_like(values[:, :1], generator) * (2 + swaps)).long()
    new, options = prior.where(kinds == 0, values).gather(1, donor), []
    for place in others if len(others) > 2 else others[:1]:
        swapped = values.scatter(1, donor, values.gather(1, place)).where(kinds == 2, values)
        options.append(swapped.scatter(1, place, new))
    positions = positions_of(torch.cat(options), target)
    potentials = space.at(positions).potentials
    noise = 3 * uniform_like(potentials, generator).log()
    best = (potentials + noise).view(-1, count).argmin(0)
    return positions[best * count + torch.arange(count, device=best.device)]


def _verified_components(symmetry: Symmetry) -> list[Tensor]:
    return symmetry.components if symmetry.factors else []
