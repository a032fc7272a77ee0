from concurrent.futures import ThreadPoolExecutor

import torch

from benchmarks import targets
from tests.running import lopsided, model_target, sample
from torch_bdl.program.native.lanes import VECTOR_BYTES
from torch_bdl.program.native.scratch import release_scratch, thread_scratch


def test_a_gradient_uses_the_block_of_the_last_one_whatever_it_holds(generator):
    target = model_target(targets.mixture_posterior(2, 100))
    x = target.draw_start(64, generator)
    release_scratch()
    expected, block = target(x), thread_scratch(0)
    block.owner.fill(255)  # NaN
    torch.testing.assert_close(target(x), expected, rtol=0, atol=0)
    assert thread_scratch(0) is block
    assert (block.owner != 255).any()


def test_a_block_grows_and_is_aligned():
    size = thread_scratch(0).size + 1000
    address, _, owner = thread_scratch(size)
    assert address % VECTOR_BYTES == 0
    assert owner.ctypes.data <= address <= owner.ctypes.data + len(owner) - size


def test_threads_that_share_a_routine_do_not_share_a_block(generator):
    target = model_target(targets.mixture_posterior(2, 1000))
    routine, batches = target.machine_code.routine, target.draw_start(64 * 40, generator).split(64)

    def gradient(x):
        tensors = [x.T.contiguous(), x.new_empty(1, 64), x.new_empty(target.dim, 64)]
        routine(tensors, 64)
        return tensors

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gradient, batches))
    torch.testing.assert_close(found, [*map(gradient, batches)], rtol=0, atol=0, equal_nan=True)


def test_a_finished_run_keeps_no_block():
    sample(lopsided, 10, 10)
    assert thread_scratch(0).size == 0
