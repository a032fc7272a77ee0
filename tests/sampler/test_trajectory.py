from functools import cache
from itertools import islice

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.moves.invariance import Overlapping, keeps_law, poor_fit
from tests.running import context_of
from torch_bdl.core.metric import DenseMetric, DiagonalMetric, LowRankMetric
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian, leapfrog
from torch_bdl.sampler import trajectory
from torch_bdl.sampler.sweep import local_move
from torch_bdl.sampler.trajectory import compiled_trajectory
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.target.state import validation

STEPS = 6


@pytest.fixture(autouse=True)
def always_compile(monkeypatch):
    monkeypatch.setattr(trajectory, "MIN_SIZE", 0)


def space_for(potential, dim, dtype=torch.float64):
    def model():
        flat = dist.Normal(torch.zeros(dim, dtype=dtype), 1.0).to_event(1).mask(False)
        pyro.factor("target", -potential(pyro.sample("x", flat)))

    with validation(False):  # as under MCMC
        return context_of(model, 0).space


@cache
def chain(dim):
    return space_for(lambda x: (x.square() / 2 + x.diff(append=x[:1]).tanh()).sum(), dim)


def in_torch(space, start, momentum, metric, epsilon):
    path = leapfrog(start, space.potential, momentum, metric, epsilon, None)
    end = next(islice(path, STEPS - 1, None)).ensemble
    momentum.kick(metric.whiten(end.gradients), epsilon / 2)
    return end


def metric_of(kind, particles, dim, count):
    labels, scales = torch.randint(count, (particles,)), 0.5 + torch.rand(count, dim).double()
    if kind is DiagonalMetric:
        return kind(scales[labels])
    axes = torch.linalg.qr(torch.randn(count, dim, dim).double()).Q
    if kind is DenseMetric:
        return kind(scales.unsqueeze(2) * axes, labels)
    return kind(scales, axes[..., :2], 0.5 + torch.rand(count, 2).double(), labels)


@settings(max_examples=30)
@given(
    st.sampled_from([Newtonian, Isokinetic]),
    st.sampled_from([DiagonalMetric, DenseMetric, LowRankMetric]),
    st.sampled_from([1, 8, 37]),
    st.sampled_from([3, 130]),
    st.sampled_from([1, 3]),
)
def test_machine_code_follows_torchs_trajectory(law, kind, particles, dim, gaussians):
    space, metric = chain(dim), metric_of(kind, particles, dim, gaussians)
    positions, noise = torch.randn(2, particles, dim).double()
    start, epsilon = space.at(positions), 0.3 * torch.rand(particles, 1).double()
    ours, theirs, before = law(noise), law(noise), space.budget.gradients
    end = compiled_trajectory(space, start, ours, metric, epsilon, STEPS)
    assert space.budget.gradients - before == STEPS * particles
    torch.testing.assert_close(end, in_torch(space, start, theirs, metric, epsilon))
    torch.testing.assert_close((ours.values, ours.work()), (theirs.values, theirs.work()))


@pytest.mark.parametrize("law", [Newtonian, Isokinetic])
@pytest.mark.parametrize("dim", [3, 17])
def test_particles_with_different_matrices_can_share_a_vector(law, dim, monkeypatch):
    def group(labels, *arguments):
        assert labels is None
        return grouped(labels, *arguments)

    grouped = trajectory._group_into_vectors
    monkeypatch.setattr(trajectory, "_group_into_vectors", group)
    monkeypatch.setattr(trajectory, "OWN_MATRIX_SHARE", 100)
    test_machine_code_follows_torchs_trajectory.hypothesis.inner_test(law, DenseMetric, 37, dim, 5)


def from_one(potential):
    """Return the ends in machine code and in torch, of particles that head from 1 to below 0."""
    space = space_for(lambda x: (x.square().tanh() + x.exp() / 9 + potential(x)).sum(), 2)
    assert space.target.machine_code.routine is not None
    start, metric = space.at(torch.ones(20, 2).double()), DiagonalMetric(torch.ones(()).double())
    noise, epsilon = -4 * torch.rand(20, 2).double(), torch.full((20, 1), 0.1).double()
    ours = compiled_trajectory(space, start, Newtonian(noise), metric, epsilon, STEPS)
    return ours, in_torch(space, start, Newtonian(noise), metric, epsilon)


def test_a_point_of_no_density_is_refused():
    ours, theirs = from_one(lambda x: x.sqrt())
    assert 0 < theirs.potentials.isinf().sum() < 20
    torch.testing.assert_close(ours, theirs)


def test_a_gradient_that_needs_the_nan_safe_pass_is_left_to_torch():
    ours, theirs = from_one(lambda x: torch.where(x > 0, x.sqrt(), 0))
    assert ours is None
    assert theirs.potentials.isfinite().all()


@pytest.mark.parametrize("isokinetic", [False, True])
def test_the_compiled_move_keeps_the_target(generator, monkeypatch, isokinetic):
    target, ran = Overlapping(), []
    space = space_for(lambda x: target(x[None])[0][0], 2, torch.float32)
    run = trajectory.run_jobs
    monkeypatch.setattr(trajectory, "run_jobs", lambda *args: ran.append(run(*args)))
    move = "kinetic", None, torch.tensor([0.9, 0.6]), 3, poor_fit()
    tuning = Tuning(*move, retry=True, isokinetic=isokinetic)
    assert keeps_law(target, lambda e: local_move(e, tuning, space, generator)[0], generator)
    assert len(ran) >= 3
