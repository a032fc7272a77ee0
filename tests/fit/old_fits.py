"""Fits whose model has changed since release 0.3. That release wrote their checkpoints."""

import torch
from torch import nn
from torch.distributions import Normal

from torch_bdl import fit_network


def fit(kind, folder):
    generator = torch.Generator().manual_seed(0)
    x = torch.randint(-8, 9, (60, 3, 1), generator=generator) / 4
    y = x.flatten(1) + torch.randint(-2, 3, (60, 3), generator=generator) / 8
    module = nn.Sequential(nn.Linear(1, 1), nn.Flatten())
    nn.init.constant_(module[0].weight, 0.125), nn.init.zeros_(module[0].bias)
    log_sd = nn.Parameter(torch.zeros(()))
    likelihoods = {"own_scale": lambda means: Normal(means, log_sd.exp()), "shared": "gaussian"}
    options = {"effort": 0.01, "num_particles": 2, "seed": 0, "trained": False}
    path = folder / f"{kind}.pt"
    return fit_network(module, (x, y), likelihoods[kind], checkpoint=path, **options)
