import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch._subclasses import FakeTensorMode

from torch_bdl.core.boundaries import MAX_BOUNCES, Boundaries, displacement
from torch_bdl.core.metric import DenseMetric, DiagonalMetric

INF = math.inf
# For all the Kolmogorov-Smirnov comparisons of one test together.
FALSE_ALARM = 1e-4


def region(bounds, periodic=(), simplexes=(), dtype=torch.float64):
    lower, upper = torch.tensor(bounds, dtype=dtype).T
    joined = torch.tensor([column in periodic for column in range(len(bounds))])
    return Boundaries(lower, upper, joined, simplexes)


def simplex(weights):
    return region([(0, 1)] * (weights - 1), simplexes=((0, weights - 1),))


def every_kind(dtype=torch.float64):
    bounds = [(-INF, INF), (1, INF), (-INF, -2), (-1, 0.3), (2, 5)] + [(0, 1)] * 7
    return region(bounds, periodic=(4,), simplexes=((5, 7), (7, 12)), dtype=dtype)


def column(*values):
    return torch.tensor(values, dtype=torch.float64).unsqueeze(1)


def uniform_weights(size, weights):
    return torch.distributions.Dirichlet(torch.ones(weights).double()).sample((size,))[:, :-1]


def dense_metric(size, dim):
    factors = torch.eye(dim) + 0.5 * torch.randn(2, dim, dim) / math.sqrt(dim)
    return DenseMetric(factors.double(), torch.randint(2, (size,)))


def assert_same_law(first, second):
    pairs = list(zip(first.T, second.T, strict=True))
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > FALSE_ALARM / len(pairs)


def with_last_weight(weights):
    return torch.cat([weights, 1 - weights.sum(1, keepdim=True)], dim=1)


@pytest.mark.parametrize(
    ("bounds", "periodic", "positions", "expected"),
    [
        ((1, INF), (), (0.5, 3, -10), (1.5, 3, 12)),
        ((-INF, 1), (), (1.5, -3), (0.5, -3)),
        ((1, 3), (), (0.5, 3.5, 5.5, -40.25), (1.5, 2.5, 1.5, 2.25)),
        ((1, 3), (0,), (0.5, 3.5, 3, -40.25), (2.5, 1.5, 1, 1.75)),
    ],
)
def test_fold_gives_the_mirror_or_wrapped_image(bounds, periodic, positions, expected):
    folded = region([bounds], periodic).fold(column(*positions))
    torch.testing.assert_close(folded, column(*expected))


def test_a_tiny_overshoot_is_not_rounded_onto_the_wall():
    assert region([(0, 1)], dtype=torch.float32).fold(torch.tensor([[-1e-20]])) > 0


@given(exponent=st.floats(-2, 12), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_any_overshoot_lands_inside_and_then_stays_put(exponent, dtype):
    boundaries = every_kind(dtype)
    positions = torch.randn(200, 12, dtype=dtype) * 10**exponent
    original = positions.clone()
    folded = boundaries.fold(positions)
    assert boundaries.contains(folded).all()
    assert ((folded[:, 4] >= 2) & (folded[:, 4] <= 5)).all()
    assert torch.equal(folded[:, 0], original[:, 0])
    assert torch.equal(positions, original)
    torch.testing.assert_close(boundaries.fold(folded), folded)


def test_contains_means_the_true_simplex_and_not_its_square():
    points = torch.tensor([[0.3, 0.6], [0.6, 0.6], [-0.1, 0.5], [math.nan, 0.1]]).double()
    assert simplex(3).contains(points).tolist() == [True, False, False, False]


def test_a_torus_has_a_period_and_no_walls():
    torus, box = region([(0, 2), (-INF, INF)], periodic=(0,)), region([(0, 2)])
    assert (torus.period.tolist(), torus.has_walls) == ([2, 0], False)
    assert (box.period, box.has_walls) == (None, True)
    difference = torch.tensor([[1.5, 1.5], [-4.25, -4.25]]).double()
    assert displacement(difference, torus.period).tolist() == [[-0.5, 1.5], [-0.25, -4.25]]


@pytest.mark.parametrize(("weights", "step"), [(2, 3.0), (3, 0.2), (3, 3.0), (6, 0.03)])
def test_a_folded_random_walk_stays_uniform_on_the_simplex(weights, step):
    positions, boundaries = uniform_weights(10_000, weights), simplex(weights)
    for _ in range(30):
        positions = boundaries.fold(positions + step * torch.randn_like(positions))
    assert_same_law(with_last_weight(positions), with_last_weight(uniform_weights(10_000, weights)))


@given(duration=st.floats(0, 0.2), dense=st.booleans())
def test_the_billiard_is_reversible_and_keeps_its_energy(duration, dense):
    boundaries = every_kind()
    start = boundaries.fold(torch.randn(200, 12).double())
    momentum, durations = torch.randn_like(start), torch.full((200, 1), duration).double()
    metric = dense_metric(200, 12) if dense else DiagonalMetric(torch.rand_like(start))
    end, final, completed = boundaries.drift(start, momentum, durations, metric)
    back, initial, returned = boundaries.drift(end, -final, durations, metric)
    assert completed.any()
    assert returned[completed].all()
    assert boundaries.contains(end)[completed].all()
    torch.testing.assert_close(final.norm(dim=1), momentum.norm(dim=1))
    torch.testing.assert_close(back[completed], start[completed])
    torch.testing.assert_close(initial[completed], -momentum[completed])


@pytest.mark.parametrize("duration", [0.2, 1.0])
def test_the_billiard_keeps_the_uniform_law_when_unfinished_flights_are_refused(duration):
    size = 20_000
    boundaries = region([(0, 1)] * 5, periodic=(4,), simplexes=((0, 3),))

    def exact():
        positions = torch.cat([uniform_weights(size, 4), torch.rand(size, 2).double()], dim=1)
        return positions, torch.randn_like(positions)

    def features(positions, momentum):
        return torch.cat([positions, positions[:, :3].sum(1, True), positions * momentum], dim=1)

    start, momentum = exact()
    durations = torch.full((size, 1), duration).double()
    end, final, completed = boundaries.drift(start, momentum, durations, dense_metric(size, 5))
    assert 0.1 < completed.double().mean() < 1
    moved = torch.where(completed.unsqueeze(1), features(end, final), features(start, -momentum))
    assert_same_law(moved, features(*exact()))


def test_a_flight_is_completed_up_to_the_last_bounce_allowed():
    durations = column(MAX_BOUNCES + 0.25, MAX_BOUNCES + 0.75)
    metric = DenseMetric(torch.ones(1, 1, 1).double(), torch.zeros(2, dtype=torch.long))
    *_, completed = region([(0, 1)]).drift(column(0.5, 0.5), column(1, 1), durations, metric)
    assert completed.tolist() == [True, False]


def test_the_closed_form_for_a_diagonal_metric_is_the_same_billiard():
    boundaries = region([(0, 1), (0, INF), (-INF, 0), (0, 1)], periodic=(3,))
    start, scales = boundaries.fold(torch.randn(500, 4).double()), torch.rand(4).double() + 0.5
    flight = (start, torch.randn_like(start), 3 * torch.rand(500, 1).double())
    dense = DenseMetric(scales.diag().unsqueeze(0), torch.zeros(500, dtype=torch.long))
    *expected, completed = boundaries.drift(*flight, dense)
    *actual, always = boundaries.drift(*flight, DiagonalMetric(scales))
    assert always.all()
    for ours, theirs in zip(actual, expected, strict=True):
        torch.testing.assert_close(ours[completed], theirs[completed])


def test_folding_and_the_billiard_stay_on_the_device_and_read_nothing_back():
    boundaries = every_kind(torch.float32)
    with FakeTensorMode():
        for name, value in vars(boundaries).items():
            if isinstance(value, torch.Tensor):
                fake = torch.zeros(value.shape, dtype=value.dtype, device="cuda")
                object.__setattr__(boundaries, name, fake)
        positions, duration = torch.zeros(8, 12, device="cuda"), torch.ones(8, 1, device="cuda")
        flight = boundaries.drift(positions, positions, duration, DiagonalMetric(duration))
        results = (*flight, boundaries.fold(positions), boundaries.contains(positions))
    assert {result.device.type for result in results} == {"cuda"}
