"""Starts from the prior, twice as many as the time before."""

from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.found import Found
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import Starts


def prior_draws(found: Found, context: Context) -> Starts | None:
    count = found.ends.lineage_count
    if count > WARMUP.most_prior_draws * effort.explorers(context) or effort.is_over_budget(
        context
    ):
        return None
    return Starts.of(context.drawn(count + effort.explorers(context)), Starts.INDEPENDENT, count)
