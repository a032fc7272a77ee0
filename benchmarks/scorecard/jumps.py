"""Densities with jumps, which show whether the traced program is the model."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.scorecard.case import Case, Probabilities, Samples, log_normal


def branches() -> Case:
    """A table that is read only where the index is within it. Enumeration."""
    table, y = 0.5 * torch.randn(4), torch.randn(3)

    def model() -> None:
        k = pyro.sample("size", dist.Exponential(0.3)).clamp(max=1000).long()
        mean = table[k] if k < len(table) else torch.zeros(())
        pyro.sample("y", dist.Normal(mean, 1.0).expand([3]).to_event(1), obs=y)

    beyond = torch.cat([(-0.3 * torch.arange(5.0).double()).exp(), torch.zeros(1)])
    means = torch.cat([table, torch.zeros(1)]).double()
    log_weights = (-beyond.diff()).log() + log_normal(y, means[:, None], 1.0).sum(1)

    def entries(samples: Samples) -> Tensor:
        return samples["size"].long().clamp(max=4)[:, None] == torch.arange(5)

    return Case(model, [Probabilities(entries, log_weights.softmax(0))])


def weeks() -> Case:
    """Whole numbers that are divided, raised to powers and rounded. Enumeration."""
    week, dose = 3 + 0.1 * torch.randn(()), 100 + torch.randn(())

    def model() -> None:
        day = pyro.sample("day", dist.Uniform(0.0, 35.0)).ceil()
        pyro.sample("week", dist.Normal((day / 7).ceil(), 0.8), obs=week)
        power = pyro.sample("power", dist.Uniform(0.0, 4.0)).floor()
        pyro.sample("dose", dist.Normal((10**power / 100).floor() * 100, 400.0), obs=dose)

    days, powers = torch.arange(1, 36), torch.arange(4)
    by_day = log_normal(week.double(), (days + 6) // 7, 0.8).softmax(0)
    by_power = log_normal(dose.double(), 10**powers // 100 * 100, 400.0).softmax(0)
    return Case(
        model,
        [
            Probabilities(lambda s: s["day"].ceil()[:, None] == days, by_day),
            Probabilities(lambda s: s["power"].floor()[:, None] == powers, by_power),
        ],
    )


CASES = [branches, weeks]
