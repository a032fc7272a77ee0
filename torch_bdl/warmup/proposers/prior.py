"""Starts from the prior, twice as many as the time before."""

import torch

from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.warmup import effort
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts


def prior_draws(
    found: Found, space: Space, budget: Budget, generator: torch.Generator
) -> Starts | None:
    count, explorers = found.ends.lineage_count, effort.explorers(budget)
    if count > WARMUP.most_prior_draws * explorers or not found.may_go_on(budget):
        return None
    return Starts.of(space.drawn(count + explorers, generator), Starts.INDEPENDENT, count)
