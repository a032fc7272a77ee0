"""How much a search may have missed, and where it should look next."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.describe.basins import Basins, capacity
from torch_bdl.sampler.warmup.search.cores import cores
from torch_bdl.sampler.warmup.search.coverage import Ends, Search
from torch_bdl.sampler.warmup.search.probes import probes

# A basin that h explorers reached stands for FEW_HITS ** h of its weight in basins that none did.
# The search goes on while that adds up to more than the limit.
FEW_HITS, UNSEEN_LIMIT = 0.8, 0.002
# Basins of one width differ in their hits by up to this factor, from where they lie in the prior.
UNEVEN = 10


def is_doubtful(basins: Basins) -> bool:
    return float(basins.gaussians.weights @ FEW_HITS**basins.sightings) > UNSEEN_LIMIT


def is_rugged(basins: Basins, search: Search) -> bool:
    """Whether most starts end in traps, and new traps keep turning up.

    However often the best of them was reached, the next may then be better.
    """
    trapped = basins.hits[basins.heavy].sum() < search.starts / 2
    return not search.hopped and bool(trapped) and (search.lonely > 0.2 or is_doubtful(basins))


def unlisted(basins: Basins, search: Search, context: Context) -> float:
    """Return the weight that may be in modes that the search had no room for, or saw no end of."""
    # If most of the basins that there was room for proved false or light, so would the others.
    lost = basins.lost * (2 * len(basins) > capacity(context))
    if not (context.settings.explore and basins.ages.any()):
        return lost
    return max(lost, search.lonely * is_rugged(basins, search))


def unseen(weights: Tensor, sightings: Tensor) -> float:
    """Return the weight of the modes that no start reached, from those of the modes that some did.

    Good and Turing: those seen once weigh about as much as those never seen. Those seen a few
    times count in part, since a handful may by chance hold no single.
    """
    return float(weights @ 0.5 ** (sightings.to(weights.dtype) - 1).clamp(min=0))


def narrow_finds(basins: Basins, search: Search, context: Context) -> Ends | None:
    """Return starts in narrow basins that no explorer reached, if any are seen."""
    assert search.ends is not None
    first, known = not search.probed, basins.gaussians
    # If some modes that matter are far harder to reach than others, the next may be harder still.
    hits = basins.hits[known.weights > known.weights.max() / UNEVEN].clamp(min=1)
    stint = float((hits.max() / hits.min() / UNEVEN).clamp(1, UNEVEN))
    probed = probes(known, search.ends.ensemble.positions, first, stint, context)
    finds = [] if probed is None else [probed]
    if first and (inside := cores(basins, context)):
        finds.append((inside, torch.ones_like(inside.potentials, dtype=torch.bool)))
    if not finds:
        return None
    start = Ensemble.join([points for points, _ in finds])
    thorough = torch.cat([f[1] for f in finds])
    # At a peak the gradient says nothing of the scales.
    ends = Ends.of(start, (0, 1), search.starts, known.deviations[known.nearest(start.positions)])
    # A mode that only a lucky guess found shows that a narrower one would have been missed.
    return replace(ends, credit=ends.credit * thorough.unsqueeze(1))
