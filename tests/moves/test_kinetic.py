import pytest
import torch

from tests.moves.invariance import Overlapping, keeps_law, poor_fit
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.moves import kinetic
from torch_bdl.moves.kinetic import kinetic_move, mode_kinetic_move

TARGET = Overlapping()


def plain_move(generator, steps, target=TARGET, **options):
    def move(ensemble):
        metric, step_size = (
            DiagonalMetric(torch.tensor([1.0, 0.7])),
            torch.full((ensemble.size,), 0.7),
        )
        return kinetic_move(ensemble, target, metric, step_size, steps, None, generator, **options)[
            0
        ]

    return move


def mode_move(gaussians, generator):
    step_sizes = torch.linspace(0.3, 0.9, len(gaussians))
    return lambda e: mode_kinetic_move(e, TARGET, gaussians, step_sizes, 3, None, generator)[0]


@pytest.mark.parametrize(("steps", "jitter"), [(1, False), (4, True)], ids=["mala", "kinetic"])
def test_the_move_keeps_the_target(steps, jitter, generator):
    assert keeps_law(TARGET, plain_move(generator, steps, jitter=jitter), generator)


@pytest.mark.parametrize(("dense", "copies"), [(True, 1), (False, 1), (True, 5)])
def test_the_move_in_each_modes_metric_keeps_the_target(dense, copies, generator):
    assert keeps_law(TARGET, mode_move(poor_fit(dense, copies), generator), generator, repeats=12)


def test_control_a_halved_energy_error_changes_the_law(generator, monkeypatch):
    probability = kinetic._probability
    monkeypatch.setattr(kinetic, "_probability", lambda ratio, ok: probability(ratio / 2, ok))
    assert not keeps_law(TARGET, plain_move(generator, 4), generator)


def test_control_leaving_out_the_responsibilities_changes_the_law(generator, monkeypatch):
    monkeypatch.setattr(kinetic, "kinetic_move", lambda *args, **_: kinetic_move(*args))
    assert not keeps_law(TARGET, mode_move(poor_fit(), generator), generator, repeats=12)


class Truncated(Overlapping):
    def draw(self, count, generator):
        x = super().draw(3 * count, generator)
        return x[x[:, 1] > 0][:count]

    def __call__(self, positions):
        potentials, gradients = super().__call__(positions)
        inside = positions[:, 1] > 0
        return potentials.where(inside, torch.inf), gradients * inside.unsqueeze(1)


def test_an_infinite_potential_refuses_the_move_and_keeps_the_law(generator):
    target = Truncated()
    assert keeps_law(target, plain_move(generator, 2, target), generator)


def test_a_step_far_too_long_is_refused_as_divergent(generator):
    start = Ensemble.at(TARGET.draw(100, generator), TARGET)
    metric, step_size = DiagonalMetric(torch.ones(2)), torch.full((100,), 30.0)
    moved, outcome = kinetic_move(
        start, TARGET, metric, step_size, 2, None, generator, jitter=False
    )
    assert outcome.divergent.all()
    assert torch.equal(moved.positions, start.positions)
