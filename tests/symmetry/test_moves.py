"""The moves of a near symmetry keep a posterior whose components overlap."""

import pytest
import torch
from torch.distributions import Beta, Normal

from tests.moves.invariance import keeps_law
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.moves import birth_death
from torch_bdl.moves.kinetic import kinetic_move
from torch_bdl.moves.offspring import ModeKernels
from torch_bdl.symmetry.cell import Cell, Factor
from torch_bdl.symmetry.labels import LabelTable
from torch_bdl.symmetry.moves import LabelledPotential, labelled_birth_death_move, swap_move
from torch_bdl.symmetry.sticks import Sticks, with_log_weights


class UnequalPriors:
    """Three means that overlap, each with its own prior."""

    means = Normal(torch.tensor([-0.8, 0.1, 1.0]), torch.tensor([0.7, 1.0, 1.3]))
    sticks, singles, signed = (), torch.arange(3).unsqueeze(1), False

    def draw(self, count, generator):
        return self.means.loc + self.means.scale * torch.randn(count, 3, generator=generator)

    def log_density(self, x):
        return self.means.log_prob(x).sum(1)

    def __call__(self, positions):
        with torch.enable_grad():
            potentials = -self.log_density(x := positions.detach().requires_grad_())
        return potentials.detach(), torch.autograd.grad(potentials.sum(), x)[0]


class WithSigns(UnequalPriors):
    signed = True


class StickBreaking(UnequalPriors):
    """The same with weights from two fractions, as logits. The logs of the weights are 5 to 7."""

    sticks = (Sticks(torch.tensor([[3, 4]]), torch.zeros(2)),)
    singles = torch.tensor([[0, 5], [1, 6], [2, 7]])

    def draw(self, count, generator):
        fractions = 1 - torch.rand(count, 2, generator=generator) ** (1 / 3)
        return torch.cat([super().draw(count, generator), fractions.logit(1e-6)], 1)

    def log_density(self, x):
        v = x[:, 3:].sigmoid().clamp(1e-7, 1 - 1e-7)
        return super().log_density(x[:, :3]) + (Beta(1.0, 3.0).log_prob(v) + (v - v * v).log()).sum(
            1
        )


TARGETS = [UnequalPriors(), WithSigns(), StickBreaking()]


def cell_of(target, generator):
    flipped = torch.full((target.singles.shape[1],), target.signed)
    factor = Factor(target.singles, torch.zeros(3, 3, 0).long(), flipped, True, target.signed)
    entries = with_log_weights(target.draw(500, generator), target.sticks)
    none = torch.zeros_like(entries[0], dtype=torch.bool)
    return Cell.of((factor,), none, exact=False, sticks=target.sticks).around(entries, False)


def swap(target, generator):
    cell = cell_of(target, generator)
    return lambda ensemble: swap_move(ensemble, target, cell, cell.factors[0], generator)


def in_the_cell(move):
    def build(target, generator):
        cell = cell_of(target, generator)
        images, labels = cell.folded(target.draw(200, generator))
        gaussian = Gaussians.from_scales(images.mean(0, True), images.std(0, keepdim=True))
        table = LabelTable.uniform(cell.factors[0], images).fitted(labels[:20])

        def inside(x):
            return cell.contains(with_log_weights(x, cell.sticks))

        def whole(ensemble):
            images, labels = cell.folded(ensemble.positions)
            potential = LabelledPotential(target, cell, labels)
            start = potential.folded(images, ensemble)
            moved, labels = move(start, potential, gaussian, table, inside, generator)
            moved = LabelledPotential(target, cell, labels).unfolded(moved)
            again = Ensemble.at(moved.positions, target)
            torch.testing.assert_close(moved[1:], again[1:], rtol=0.01, atol=0.01)
            return again

        return whole

    return build


@in_the_cell
def births(start, potential, gaussian, table, inside, generator):
    law_of = lambda parents: ModeKernels(parents, gaussian, 1.0)  # noqa: E731
    return labelled_birth_death_move(start, potential, law_of, [table], inside, generator)[:2]


@in_the_cell
def trajectories(start, potential, gaussian, table, inside, generator):
    sizes = DiagonalMetric(gaussian.scales[0]), torch.full_like(start.potentials, 1.3), 2
    options = {"region": inside, "retry": True, "potential_of": potential.take}
    return kinetic_move(start, potential, *sizes, None, generator, **options)[0], potential.labels


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: type(target).__name__)
@pytest.mark.parametrize("move", [swap, births, trajectories], ids=["swap", "births", "kinetic"])
def test_the_move_keeps_the_target(move, target, generator):
    assert keeps_law(target, move(target, generator), generator, 10_000, repeats=8)


@pytest.mark.parametrize("move", [swap, births], ids=["swap", "births"])
def test_control_a_halved_rate_changes_the_law(move, generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    assert not keeps_law(TARGETS[2], move(TARGETS[2], generator), generator)


def test_a_table_draws_each_labelling_with_its_probability(generator):
    cell = cell_of(TARGETS[1], generator)
    seen = cell.folded(TARGETS[1].draw(50, generator))[1]
    table = LabelTable.uniform(cell.factors[0], torch.zeros(1)).fitted(seen)
    labellings, counts = table.draw(100_000, generator).unique(dim=0, return_counts=True)
    expected = 100_000 * table.log_density(labellings).exp()
    assert expected.sum() == pytest.approx(100_000, rel=1e-3)
    assert ((counts - expected).abs() < 5 * expected.sqrt() + 3).all()
