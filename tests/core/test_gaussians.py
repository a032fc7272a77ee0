import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.core.gaussians import Gaussians


@given(
    st.sampled_from([1, 3, 80]), st.integers(0, 3), st.sampled_from([1, 2, 9]), st.integers(0, 99)
)
def test_any_rank_gives_the_density_and_the_metric_of_its_covariance(dim, rank, count, seed):
    generator, rank = torch.Generator().manual_seed(seed), min(rank, dim)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    means, scales, stretches = (
        normal(count, dim),
        normal(count, dim).exp(),
        normal(count, rank).exp(),
    )
    axes, weights = torch.linalg.qr(normal(count, dim, rank)).Q, torch.full((count,), 1 / count)
    gaussians = Gaussians(weights.double(), means, scales, axes, stretches)
    factors = scales.unsqueeze(2) * (torch.eye(dim) + axes * (stretches - 1).unsqueeze(1) @ axes.mT)
    law = torch.distributions.MultivariateNormal(means, factors @ factors.mT)

    points, labels = normal(5, dim), torch.arange(5) % count
    expected = law.log_prob(points.unsqueeze(1)) + weights.log()
    assert torch.allclose(gaussians.log_joint(points).T, expected)
    assert torch.allclose(gaussians.deviations, law.stddev)
    metric, column = gaussians.metric(labels), points.unsqueeze(2)
    assert torch.allclose(metric.velocity(points), (factors[labels] @ column).squeeze(2))
    assert torch.allclose(metric.whiten(points), (factors[labels].mT @ column).squeeze(2))
    rows = torch.tensor([4, 1])
    assert torch.allclose(metric.take(rows).velocity(points[rows]), metric.velocity(points)[rows])


def test_a_whole_factor_keeps_its_covariance():
    factors = torch.randn(2, 4, 4).double() * torch.logspace(-3, 3, 4).unsqueeze(1)
    kept = Gaussians.from_factors(torch.ones(2), torch.zeros(2, 4).double(), factors).dense.factors
    assert (kept @ kept.mT).flatten().tolist() == pytest.approx(
        (factors @ factors.mT).flatten().tolist()
    )
