import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.warmup.fit import refit, whiten_by_label, whiten_by_responsibility
from torch_bdl.sampler.warmup.split import split


def standard(dim, count=1):
    zeros = torch.zeros(count, dim, dtype=torch.float64)
    return Gaussians.from_scales(zeros, zeros + 1, dense=True)


def whitened(positions, gradients):
    points = Ensemble(positions, positions[:, 0], gradients)
    return whiten_by_label(standard(points.dim), points, torch.zeros(points.size, dtype=torch.long))


@given(st.integers(1, 6), st.integers(0, 2**16), st.floats(0.3, 10))
def test_a_gaussian_is_fitted_exactly_from_points_of_any_spread(dim, seed, spread):
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(dim, dim, generator=generator).double()
    covariance = root @ root.T / dim + 0.2 * torch.eye(dim)
    positions = 5 + spread * torch.randn(100, dim, generator=generator).double()
    groups = whitened(positions, positions @ covariance.inverse())
    fitted, _ = refit(standard(dim), groups, equilibrium=False, walls=False)
    assert torch.allclose(fitted.factors[0] @ fitted.factors[0].T, covariance, rtol=0.03, atol=0.03)
    assert torch.allclose(
        fitted.factors[0] @ fitted.inverses[0], torch.eye(dim).double(), atol=1e-8
    )
    assert torch.allclose(fitted.log_volumes[0], fitted.factors[0].slogdet().logabsdet)


def test_the_true_mixture_is_a_fixed_point_however_much_it_overlaps(generator):
    means, scales = torch.tensor([[-0.5], [1.0]]), torch.tensor([[1.0], [0.5]])
    gaussians = Gaussians.from_scales(means, scales, dense=True)
    positions = torch.randn(500, 1, generator=generator).requires_grad_()
    potentials = -gaussians.log_terms(gaussians.whiten(positions).square().sum(1)).logsumexp(0)
    (gradients,) = torch.autograd.grad(potentials.sum(), positions)
    points = Ensemble(positions.detach(), potentials.detach(), gradients)
    for group in whiten_by_responsibility(gaussians, points, generator):
        assert torch.allclose(group.gradients, group.positions, atol=1e-4)


def test_a_gaussian_with_no_points_is_left_as_it_was():
    positions = torch.randn(50, 2).double()
    labels = torch.zeros(50, dtype=torch.long)
    groups = whiten_by_label(
        standard(2, 2), Ensemble(positions, positions[:, 0], positions), labels
    )
    fitted, change = refit(standard(2, 2), groups, equilibrium=True, walls=False)
    assert change[1] < 1e-9
    assert torch.equal(fitted.means[1], torch.zeros(2).double())


def test_a_bend_is_split_and_a_gaussian_is_not(generator):
    z = torch.randn(2000, 2, generator=generator).double()
    assert len(split(standard(2), whitened(z, 2 * z))[0]) == 1
    bent = torch.stack([z[:, 0], z[:, 0] ** 2 - 1 + 0.3 * z[:, 1]], 1)
    gradients = torch.stack([z[:, 0] - 2 * z[:, 0] * z[:, 1] / 0.3, z[:, 1] / 0.3], 1)
    children, parents = split(standard(2), whitened(bent, gradients))
    assert parents.tolist() == [0, 0]
    assert torch.isclose(children.weights.sum(), torch.tensor(1.0).double())
