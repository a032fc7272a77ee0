import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.moves.invariance import keeps_law, poor_fit
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.moves.birth_death import birth_death_move
from torch_bdl.moves.kinetic import mode_kinetic_move
from torch_bdl.moves.offspring import ModeKernels
from torch_bdl.moves.redraw import redraw_move
from torch_bdl.symmetry.cell import Cell, Factor
from torch_bdl.symmetry.moves import across_copies


def cell_of(count, permuted, signed, values):
    """Each component has two entries, of which the first may flip, and one with every other."""
    places = torch.arange(values.shape[1])
    singles, pairs = places[: 2 * count].view(count, 2), places[2 * count :].view(count, count, -1)
    factor = Factor(singles, pairs, torch.tensor([signed, False]), permuted, signed)
    return Cell.of((factor,), torch.zeros_like(places, dtype=torch.bool)).around(values)


@given(
    st.integers(2, 4),
    st.sampled_from([(True, False), (False, True), (True, True)]),
    st.integers(0, 99),
)
def test_every_orbit_has_one_point_in_the_cell(count, kind, seed):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(20, 2 * count + count**2, generator=generator)
    cell = cell_of(count, *kind, values)
    folded, shuffled = cell.folding(values)(values), cell.shuffling(values, generator)(values)
    assert cell.contains(folded).all()
    assert torch.equal(cell.folding(shuffled)(shuffled), folded)
    orbit = cell.elements(values[0])(values[0].expand(cell.copies, -1))
    assert len(orbit.unique(dim=0)) == cell.copies
    assert cell.contains(orbit).sum() == 1


class OneCopy:
    """Two components that overlap: the cell's wall runs through the bulk of the posterior."""

    means, scales = torch.tensor([[-0.4, 0.6], [0.6, -0.4]]), torch.tensor([[0.5, 1.0], [1.0, 0.5]])
    factor = Factor(
        torch.tensor([[0], [1]]), torch.zeros(2, 2, 0).long(), torch.tensor([False]), True, False
    )
    cell = Cell((factor,), means[0], scales[0], torch.tensor([False, False]))

    def draw(self, count, generator):
        x = self.means[0] + self.scales[0] * torch.randn(count, 2, generator=generator)
        return self.cell.folding(x)(x)

    def __call__(self, positions):
        z = (positions.unsqueeze(1) - self.means) / self.scales
        joint = -z.square().sum(2) / 2
        return -joint.logsumexp(1), (joint.softmax(1).unsqueeze(2) * z / self.scales).sum(1)


def local(region, generator):
    sizes = poor_fit(), torch.tensor([0.5, 0.7]), 3
    return lambda e: mode_kinetic_move(e, OneCopy(), *sizes, None, generator, region=region)[0]


def offspring(region, generator):
    fit = Gaussians.from_scales(OneCopy.means[:1], OneCopy.scales[:1])

    def move(ensemble):
        law_of = lambda parents: ModeKernels(parents, fit, 0.7)  # noqa: E731
        return birth_death_move(ensemble, OneCopy(), law_of, None, generator, region)[0]

    return move


@pytest.mark.parametrize("move", [local, offspring])
def test_a_move_on_one_copy_keeps_it_where_components_overlap(move, generator):
    assert keeps_law(OneCopy(), move(OneCopy.cell.contains, generator), generator, repeats=6)


@pytest.mark.parametrize("move", [local, offspring])
def test_control_folding_back_what_leaves_the_copy_changes_the_law(move, generator):
    free = move(None, generator)

    def folding(ensemble):
        moved = free(ensemble)
        positions = OneCopy.cell.folding(moved.positions)(moved.positions)
        return moved.at(positions, OneCopy())

    assert not keeps_law(OneCopy(), folding, generator, repeats=12)


def redraw_across_copies(shuffle, generator):
    cell, target = OneCopy.cell, OneCopy()
    marginal = Marginal.of(0.5 + torch.randn(400, 2, generator=generator), torch.tensor([0]))

    def redraw(ensemble):
        return redraw_move(ensemble, target, marginal, None, generator)

    copies = shuffle, lambda x: cell.folding(x)(x), cell.contains
    return lambda ensemble: across_copies(ensemble, target, redraw, *copies)[0]


def test_a_move_across_copies_keeps_the_law_on_one(generator):
    move = redraw_across_copies(lambda x: OneCopy.cell.shuffling(x, generator)(x), generator)
    assert keeps_law(OneCopy(), move, generator, repeats=12)


def test_control_without_the_random_relabelling_it_does_not(generator):
    move = redraw_across_copies(lambda x: x, generator)
    assert not keeps_law(OneCopy(), move, generator, repeats=12)
