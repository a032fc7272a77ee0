import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.tune.fit import refit, shared_out
from torch_bdl.warmup.tune.split import split


def standard(dim, count=1):
    zeros = torch.zeros(count, dim, dtype=torch.float64)
    return Gaussians.from_scales(zeros, zeros + 1)


def in_first(positions, gradients):
    labels = torch.zeros(len(positions), dtype=torch.long)
    return Ensemble(positions, positions[:, 0], gradients), labels


@given(st.integers(1, 6), st.integers(0, 2**16), st.floats(0.3, 10))
def test_a_gaussian_is_fitted_exactly_from_points_of_any_spread(dim, seed, spread):
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(dim, dim, generator=generator).double()
    covariance = root @ root.T / dim + 0.2 * torch.eye(dim)
    positions = 5 + spread * torch.randn(100, dim, generator=generator).double()
    points = in_first(positions, positions @ covariance.inverse())
    fitted = refit(standard(dim), *points, walls=False)[0]
    factor = fitted.dense.factors[0]
    assert torch.allclose(factor @ factor.T, covariance, rtol=0.05, atol=0.05)
    assert torch.allclose(fitted.log_volumes[0], factor.slogdet().logabsdet)


def test_in_many_dimensions_a_few_points_give_the_wide_and_the_stiff_directions():
    dim, sds = 1000, torch.tensor([30.0, 0.2]).double()
    axes = torch.linalg.qr(torch.randn(dim, 2).double()).Q
    noise = torch.randn(400, dim).double()
    positions, gradients = (noise + (noise @ axes * (s - 1)) @ axes.T for s in (sds, 1 / sds))
    fitted = standard(dim)
    for _ in range(2):
        fitted = refit(fitted, *in_first(positions, gradients), walls=False)[0]
    whitened = fitted.whiten(fitted.means + (axes * sds).T)[0].norm(dim=0)
    assert fitted.rank < dim / 10
    assert ((whitened > 0.5) & (whitened < 3)).all()  # a diagonal alone leaves 25 and 0.2


def test_the_true_mixture_is_a_fixed_point_however_much_it_overlaps(generator):
    means, scales = torch.tensor([[-0.5], [1.0]]), torch.tensor([[1.0], [0.5]])
    gaussians = Gaussians.from_scales(means, scales)
    positions = torch.randn(500, 1, generator=generator).requires_grad_()
    potentials = -gaussians.log_terms(gaussians.whiten(positions).square().sum(1)).logsumexp(0)
    (gradients,) = torch.autograd.grad(potentials.sum(), positions)
    points = Ensemble(positions.detach(), potentials.detach(), gradients)
    points, labels = shared_out(gaussians, points, generator)
    own = (points.positions - means[labels]) / scales[labels] ** 2
    assert torch.allclose(points.gradients, own, atol=1e-4)


def test_a_gaussian_with_no_points_is_left_as_it_was():
    positions = torch.randn(50, 2).double()
    points = in_first(positions, positions)
    fitted, change = refit(standard(2, 2), *points, equilibrium=True, walls=False)
    assert change[1] < 1e-9
    assert torch.equal(fitted.means[1], torch.zeros(2).double())


def test_a_bend_is_split_and_a_gaussian_is_not(generator):
    z = torch.randn(2000, 2, generator=generator).double()
    assert len(split(standard(2), *in_first(z, 2 * z))[0]) == 1
    bent = torch.stack([z[:, 0], z[:, 0] ** 2 - 1 + 0.3 * z[:, 1]], 1)
    gradients = torch.stack([z[:, 0] - 2 * z[:, 0] * z[:, 1] / 0.3, z[:, 1] / 0.3], 1)
    children, parents = split(standard(2), *in_first(bent, gradients))
    assert parents.tolist() == [0, 0]
    assert torch.isclose(children.weights.sum(), torch.tensor(1.0).double())


def test_basins_with_few_points_are_fitted_apart_and_keep_their_places():
    dim, counts, sds = 90, torch.tensor([20, 400, 12]), torch.tensor([0.1, 1.0, 5.0]).double()
    labels = torch.repeat_interleave(counts)[torch.randperm(int(counts.sum()))]
    noise, old = torch.randn(len(labels), dim).double(), standard(dim, 3)
    old = old.weighted(torch.tensor([0.2, 0.3, 0.5]).double())
    points = Ensemble(noise * sds[labels, None], noise[:, 0], noise / sds[labels, None])
    fitted, change = refit(old, points, labels, walls=False)
    assert torch.allclose(fitted.deviations.median(1).values, sds, rtol=0.2)
    assert fitted.weights.equal(old.weights)
    assert change.argmin() == 1
