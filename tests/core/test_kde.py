import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from torch_bdl.core import kde
from torch_bdl.core.kde import log_kernel_density


def by_definition(points, centres, bandwidth):
    kernels = torch.distributions.Normal(centres.double(), bandwidth)
    return kernels.log_prob(points.double().unsqueeze(1)).sum(2).logsumexp(1) - math.log(
        len(centres)
    )


@given(
    size=st.integers(1, 60),
    dim=st.integers(1, 5),
    bandwidth=st.floats(0.01, 10),
    tile=st.integers(1, 2000),
)
def test_it_matches_the_definition_for_any_tiling(size, dim, bandwidth, tile):
    points, centres = torch.randn(7, dim).double(), torch.randn(size, dim).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kde, "CPU_TILE", tile)
        for at in (points, centres):
            torch.testing.assert_close(
                log_kernel_density(at, centres, bandwidth), by_definition(at, centres, bandwidth)
            )


@pytest.mark.parametrize("offsets", [(1000, 1000), (-1000, 1000)], ids=["far", "far apart"])
def test_float32_stays_accurate_far_from_the_origin(offsets):
    points = torch.cat([offset + torch.randn(100, 2) for offset in offsets])
    density = log_kernel_density(points, points, 0.3)
    assert density.dtype == torch.float32
    assert (density - by_definition(points, points, 0.3)).abs().max() < 0.01


def test_a_point_far_from_every_centre_keeps_a_finite_log_density():
    points, centres = torch.full((1, 2), 100.0), torch.randn(50, 2)
    expected = by_definition(points, centres, 0.1).float()
    torch.testing.assert_close(log_kernel_density(points, centres, 0.1), expected)


def test_only_periodic_columns_are_measured_round_the_torus():
    centres = torch.rand(40, 2).double() * 4
    period = torch.tensor([4.0, 0.0]).double()
    images = torch.cat([centres + turn * period for turn in (-1, 0, 1)])
    expected = by_definition(centres, images, 0.2) + math.log(3)
    for points in (centres, centres.clone()):
        torch.testing.assert_close(log_kernel_density(points, centres, 0.2, period), expected)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("period", [None, torch.tensor([1.0, 0.0])])
@pytest.mark.parametrize("mutual", [True, False])
def test_no_matrix_of_all_pairs_is_held(period, mutual):
    centres = torch.rand(3000, 2)
    with LargestTensor() as largest:
        log_kernel_density(centres if mutual else centres.clone(), centres, 0.1, period)
    assert centres.numel() < largest.size <= kde.CPU_TILE < 3000**2 / 10
