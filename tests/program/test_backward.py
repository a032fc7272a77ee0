"""Autograd gives a GPU its own thread, so a dispatch mode must turn that off.

A CPU has no such thread. So these tests read autograd's switch from inside the backward pass.
"""

import pytest
import torch
from torch.autograd import is_multithreading_enabled, set_multithreading_enabled

from torch_bdl.program.backward import backward_on_this_thread
from torch_bdl.program.record import record, record_calls
from torch_bdl.target.evaluate.gradient import BatchedGradient
from torch_bdl.target.evaluate.shadow import in_float64
from torch_bdl.target.evaluate.zero_density import is_zero_density

WATCHERS = {
    "record": lambda slope, x: record(lambda x: (slope(x),), x, random=False),
    "record_calls": lambda slope, x: record_calls(lambda x: (slope(x),), [x]),
    "float64": in_float64,
    "zero density": lambda slope, x: is_zero_density(lambda x: slope(x).sum(), x),
}


def noting_potential(switches):
    def potential(x):
        squares = x.square()
        squares.register_hook(lambda _: switches.append(is_multithreading_enabled()))
        return squares.sum()

    return potential


def slope_of(potential):
    def slope(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(potential(x), x)[0]

    return slope


@pytest.mark.parametrize("before", [True, False])
@pytest.mark.parametrize("watcher", WATCHERS)
def test_a_watched_backward_pass_has_one_thread_and_the_switch_is_restored(watcher, before):
    switches = []
    slope = slope_of(noting_potential(switches))
    with set_multithreading_enabled(before):
        WATCHERS[watcher](slope, torch.ones(3))
        slope(torch.ones(3))
    assert switches == [False, before]


def test_so_has_the_nan_safe_pass_when_it_is_not_recorded():
    switches = []
    gradient = BatchedGradient(noting_potential(switches), torch.ones(3), validate=False)
    nan_safe = gradient.in_float64(nan_safe=True)
    switches.clear()
    nan_safe.loop(torch.ones(1, 3))
    assert switches == [False]


def test_an_interrupt_restores_the_switch():
    with pytest.raises(KeyboardInterrupt), backward_on_this_thread():
        raise KeyboardInterrupt
    assert is_multithreading_enabled()
