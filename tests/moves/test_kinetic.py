import pytest
import torch

from tests.moves.invariance import Overlapping, keeps_law, poor_fit
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.moves import kinetic
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import kinetic_move, mode_kinetic_move
from torch_bdl.target.base import refuse_faults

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


def test_one_step_is_accepted_with_malas_probability(generator):
    proposed, step = [], 0.9

    def potential(positions):
        proposed.append(positions)
        return TARGET(positions)

    def log_flow(start, end):
        potentials, gradients = TARGET(start)
        return -potentials - ((end - start) / step + step / 2 * gradients).square().sum(1) / 2

    x = TARGET.draw(500, generator).double()
    sizes = DiagonalMetric(x.new_ones(2)), x.new_full((500,), step), 1
    _, outcome = kinetic_move(
        Ensemble.at(x, TARGET), potential, *sizes, None, generator, jitter=False
    )
    (y,) = proposed
    expected = (log_flow(y, x) - log_flow(x, y)).exp().clamp(max=1)
    torch.testing.assert_close(outcome.acceptance, expected)


def test_control_a_halved_energy_error_changes_the_law(generator, monkeypatch):
    probability = kinetic.probability
    monkeypatch.setattr(kinetic, "probability", lambda ratio: probability(ratio / 2))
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


class Funnel:
    """v ~ N(0, 1.5²), and three coordinates of sd exp(v): its neck is too tight for the step."""

    def draw(self, count, generator):
        z = torch.randn(count, 4, generator=generator)
        return torch.cat([1.5 * z[:, :1], z[:, 1:] * (1.5 * z[:, :1]).exp()], 1)

    def __call__(self, positions):
        v, x = positions[:, :1], positions[:, 1:]
        pull = x * (-2 * v).exp()
        squares = (pull * x).sum(1, keepdim=True)
        potentials = (v.square() / 4.5 + 3 * v + squares / 2).squeeze(1)
        return refuse_faults(potentials, torch.cat([v / 2.25 + 3 - squares, pull], 1))


def funnel_move(generator, **options):
    def move(ensemble):
        sizes = DiagonalMetric(torch.ones(4)), torch.full((ensemble.size,), 0.6), 3
        return kinetic_move(ensemble, Funnel(), *sizes, None, generator, **options)[0]

    return move


@pytest.mark.parametrize("law", [kinetic.Newtonian, Isokinetic])
@pytest.mark.parametrize("retry", [False, True])
def test_either_momentum_keeps_a_funnel_with_or_without_retries(law, retry, generator):
    assert keeps_law(Funnel(), funnel_move(generator, law=law, retry=retry), generator, repeats=10)


def test_a_retry_in_each_modes_metric_keeps_the_target(generator):
    def move(ensemble):
        sizes = poor_fit(), torch.tensor([1.5, 1.2]), 3
        return mode_kinetic_move(ensemble, TARGET, *sizes, None, generator, retry=True)[0]

    assert keeps_law(TARGET, move, generator, repeats=12)


def test_retries_move_the_particles_in_a_neck(generator):
    x = Funnel().draw(20_000, generator)
    neck = Ensemble.at(x[(x[:, 0] < -1.5) & (x[:, 0] > -2)], Funnel())
    plain, retried = (
        (funnel_move(generator, retry=retry)(neck).positions != neck.positions).any(1).sum()
        for retry in (False, True)
    )
    assert retried > 2 * plain


def test_control_a_retry_that_ignores_the_way_back_changes_the_law(generator, monkeypatch):
    monkeypatch.setattr(kinetic, "_returns", lambda back: torch.ones_like(back.unstable))
    assert not keeps_law(Funnel(), funnel_move(generator, retry=True), generator, repeats=30)


def test_control_leaving_out_the_thermostats_work_changes_the_law(generator, monkeypatch):
    monkeypatch.setattr(Isokinetic, "work", lambda self: 0 * self.logs.squeeze(1))
    assert not keeps_law(Funnel(), funnel_move(generator, law=Isokinetic), generator, repeats=10)
