"""The matrix exponential in machine code is accurate at every scale, or else NaN."""

import math
from functools import cache
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.program import compiled, trace


@cache
def exponential(order, dtype):
    def function(row):
        return (row.view(order, order).matrix_exp(),)

    with patch("torch_bdl.program.native.segments.ENTRY_STEPS", -math.inf):
        program = compiled(trace(function, torch.ones(order**2, dtype=dtype))[0])
    return lambda matrices: program(matrices.flatten(1).to(dtype))[0].double()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@given(st.sampled_from([2, 3, 5]), st.floats(-8, 1))
def test_it_is_torchs_for_any_matrix_of_moderate_norm(dtype, order, power):
    matrices = (10**power * torch.randn(16, order, order)).double()
    expected = matrices.matrix_exp()
    errors = (exponential(order, dtype)(matrices) - expected) / expected.abs().amax((1, 2), True)
    assert errors.abs().max() < 1000 * torch.finfo(dtype).eps


@given(st.floats(-6, 1.5), st.floats(2, 9))
def test_each_entry_of_a_stiff_system_is_accurate_in_float32(slow_power, fast_power):
    slow, fast = torch.tensor([10**slow_power, 10**fast_power]).tolist()
    moved = fast / (fast - slow) * math.exp(-slow) * -math.expm1(slow - fast)
    found = exponential(2, torch.float32)(torch.tensor([[[-fast, 0], [fast, -slow]]]))[0]
    expected = found.new_tensor([[math.exp(-fast), 0], [moved, math.exp(-slow)]])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-37)


def test_a_norm_beyond_its_range_gives_nan():
    for norm in (1e11, 1e20, math.inf):
        matrix = torch.tensor([[[-norm, 1.0], [0.0, -1.0]]])
        assert exponential(2, torch.float32)(matrix).isnan().any()
