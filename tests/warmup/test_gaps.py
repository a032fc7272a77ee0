import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.warmup.gaps import separated_modes


@given(st.floats(0.05, 0.95), st.floats(-3, 3), st.integers(0, 4))
def test_a_gap_in_any_column_and_at_any_scale_separates_two_modes(share, log_scale, column):
    points, far = torch.randn(1024, 5), torch.arange(1024) < share * 1024
    points[:, column] += 15 * far
    points *= 10**log_scale
    labels = separated_modes(points, 16, None).assign(points)
    assert torch.equal(labels == labels[0], far)


def test_a_skewed_or_heavy_tail_is_no_mode():
    normal = torch.randn(1024, 50)
    points = torch.cat([normal.exp(), normal / normal.roll(1, 0)], 1)
    assert separated_modes(points, 16, None) is None


def test_the_descendants_of_one_group_are_no_mode():
    points = torch.randn(1024, 3)
    points[::16, 0] += 15
    assert separated_modes(points, 16, None) is None
