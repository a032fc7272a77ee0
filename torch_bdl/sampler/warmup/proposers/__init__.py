"""The ways to propose starting points for the search. Each is a function in one of these lists."""

from torch_bdl.sampler.warmup.proposers.cores import inside_modes
from torch_bdl.sampler.warmup.proposers.hops import basin_hopping
from torch_bdl.sampler.warmup.proposers.narrow import narrow_basins
from torch_bdl.sampler.warmup.proposers.prior import prior_draws
from torch_bdl.sampler.warmup.proposers.variations import varied_modes

# (Found, Context) -> Starts or None. These take no notice of where the known modes are, so how
# often they reach each one tells how much is still unseen. The first that has any starts is used.
INDEPENDENT = (basin_hopping, prior_draws)

# (Found, Context) -> positions (points, dim), which cost one gradient each. Only those that the
# known modes do not explain become starts. With each is whether it looks everywhere that it is
# meant to. If it does not, a mode that only it finds shows that others may have been missed.
PROBES = ((varied_modes, True), (inside_modes, True), (narrow_basins, False))
