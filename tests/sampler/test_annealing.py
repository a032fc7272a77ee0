"""Annealed offspring in a space: under a symmetry, and in machine code."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.moves.invariance import keeps_law
from tests.running import context_of
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves import birth_death
from torch_bdl.moves.path import Reference
from torch_bdl.sampler.annealing import path_in
from torch_bdl.sampler.sweep import sweep
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.cell import Cell, Factor


class Swapped:
    """Two numbers near (−1, 1) or, with weight `share`, near (1, −1)."""

    def __init__(self, share):
        parts = dist.Normal(torch.tensor([[-1.0, 1.0], [1.0, -1.0]]), 0.8).to_event(1)
        self.law = dist.MixtureSameFamily(dist.Categorical(torch.tensor([1 - share, share])), parts)
        self.exact = share == 0.5
        space = context_of(lambda: pyro.sample("x", self.law), 0).space
        none = torch.zeros(2, dtype=torch.bool)
        factor = Factor(
            torch.arange(2)[:, None], torch.zeros(2, 2, 0).long(), none[:1], True, False
        )
        cell = Cell.of((factor,), none, exact=self.exact).around(self.law.sample((500,)))
        self.space = space.changed(cell=cell)

    def __call__(self, positions):
        return self.space.potential(positions)

    def draw(self, count, generator):
        points = self.law.sample((count,))
        return self.space.symmetry.in_own_copy(points) if self.exact else points

    def move(self, generator):
        means, scales = torch.tensor([[-1.5, 0.5], [-0.3, 1.2]]), torch.full((2, 2), 0.6)
        gaussians = Gaussians.from_scales(means, scales).weighted(torch.tensor([0.8, 0.2]))
        tables = self.space.symmetry.label_tables(means)
        tuning = Tuning(None, "metropolis", torch.full((2,), 0.6), 2, gaussians)
        tuning = replace(tuning, path_length=3, generations=2, label_tables=tables)
        return lambda ensemble: sweep(ensemble, tuning, self.space, generator)[0].particles


@pytest.mark.parametrize("share", [0.5, 0.25], ids=["exact", "near"])
def test_annealed_offspring_keep_a_symmetric_target(share, generator):
    target = Swapped(share)
    assert keeps_law(target, target.move(generator), generator)


@pytest.mark.parametrize("share", [0.5, 0.25], ids=["exact", "near"])
def test_control_a_halved_ratio_changes_the_law(share, generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    target = Swapped(share)
    assert not keeps_law(target, target.move(generator), generator)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("isokinetic", [False, True])
def test_machine_code_follows_the_path_as_torch_does(rank, isokinetic):
    dim, count = 60, 64
    law = dist.StudentT(4.0, torch.zeros(dim).double(), 1.0).to_event(1)
    space = context_of(lambda: pyro.sample("x", law), 0).space
    means, scales = torch.randn(2, dim).double(), 0.5 + torch.rand(2, dim).double()
    axes = torch.linalg.qr(torch.randn(2, dim, 2).double()).Q[..., :rank]
    gaussians = Gaussians(means.new_full((2,), 0.5), means, scales, axes, 2 + 0 * means[:, :rank])
    reference = Reference(gaussians, torch.arange(count) % 2)
    path = path_in(space, 5, isokinetic, space.potential, reference)
    path = path if rank else replace(path, widths=0.5 + torch.rand(1, dim).double())
    start, ends = path.start(torch.Generator().manual_seed(0))._replace(time=0.3), []

    def compiled(*args):
        ends.append(path.compiled(*args))
        return ends[-1]

    def moved(compiled):
        step_sizes, generator = means.new_full((count,), 0.3), torch.Generator().manual_seed(1)
        return replace(path, compiled=compiled).moved(start, step_sizes, generator)

    (ours, acceptance), (theirs, expected) = moved(compiled), moved(None)
    assert ends[0] is not None
    assert acceptance.mean() > 0.3
    torch.testing.assert_close((ours.ensemble, acceptance), (theirs.ensemble, expected))
