"""Proposers: functions that suggest starting points for the search.

Each is in one of the two lists below. Start at `prior.py` for the first kind, and at
`variations.py` for the second.
"""

from torch_bdl.warmup.proposers.cores import inside_modes
from torch_bdl.warmup.proposers.hops import basin_hopping
from torch_bdl.warmup.proposers.narrow import narrow_basins
from torch_bdl.warmup.proposers.prior import prior_draws
from torch_bdl.warmup.proposers.variations import varied_modes

# Every proposer takes (found, space, budget, generator).
#
# These return Starts or None. They ignore where the known modes are, so how often they reach each
# one estimates the weight still missed. The first that returns any starts is used.
INDEPENDENT = (basin_hopping, prior_draws)

# These return positions (points, dim), which cost one gradient each. Only those that the
# known modes do not explain become starts. The flag says whether the proposer covers its whole
# search region. If it does not, a mode that only it finds is a sign that others were missed.
PROBES = ((varied_modes, True), (inside_modes, True), (narrow_basins, False))
