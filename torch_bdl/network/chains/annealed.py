"""A network that is small enough for an annealed population, which weighs its modes."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.network.target import NetworkTarget
from torch_bdl.sampler.budget import STEP_COST, step_work
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.warmup import anneal
from torch_bdl.warmup.numbers import WARMUP


@dataclass(frozen=True)
class AnnealedNetwork(LongStage):
    phase: ClassVar[str] = "anneal"
    prior: Gaussians
    otherwise: Stage  # if the population costs too much, or its groups disagree
    dearer: float  # a step's work, as a multiple of what the budget counts

    @classmethod
    def instead_of(cls, chains: Stage, network: NetworkTarget, context: Context) -> Stage:
        """Return this stage if the network can afford it, and otherwise `chains`."""
        allowed = anneal.can_anneal(network.work, context.settings, context.budget)
        if not allowed or network.traced_loss is None:
            return chains
        scales = network.prior.sd.unsqueeze(0)
        prior = Gaussians.from_scales(torch.zeros_like(scales) + network.prior.centre, scales)
        work = network.work + STEP_COST * network.dim
        return cls(chains.ensemble, prior, chains, work / step_work(network))

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        groups = yield from anneal.first_population(self.prior, context, self.dearer)
        if groups is None or groups.log_evidence[1] > WARMUP.population_error:
            return self.otherwise
        return anneal.sampling_from(groups, context)
