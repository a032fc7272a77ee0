import threading

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import lopsided, model_target, sample
from torch_bdl.core.threads import in_threads, own_threads, thread_count


@pytest.fixture(autouse=True)
def three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def test_pieces_are_shared_among_as_many_threads_as_torch_had():
    meeting = threading.Barrier(3, timeout=60)

    def square(number):
        meeting.wait()
        return number**2, torch.get_num_threads()

    with own_threads():
        assert in_threads(square, range(6)) == [(number**2, 1) for number in range(6)]
    assert (torch.get_num_threads(), thread_count()) == (3, 1)


def test_an_error_in_any_thread_is_raised():
    with pytest.raises(ZeroDivisionError), own_threads():
        in_threads(lambda number: 1 / number, [3, 2, 1, 0])
    assert torch.get_num_threads() == 3


def test_machine_code_gives_the_same_bits_on_any_number_of_threads(generator):
    target = model_target(targets.mixture_posterior(3, 1000))
    x = target.draw_start(250, generator)
    with own_threads():
        shared = target(x)
    torch.testing.assert_close(shared, target(x), rtol=0, atol=0)


def test_a_run_leaves_the_thread_count_as_it_was():
    seen = set()
    sample(lopsided, 10, 10, hooks=[lambda _: seen.add((torch.get_num_threads(), thread_count()))])
    assert (seen, torch.get_num_threads()) == ({(1, 3)}, 3)


def regression():
    """Its 600 × 1,000 matrix is too large for machine code, so torch has a part in the gradient."""
    x = torch.randn(600, 1000, generator=torch.Generator().manual_seed(0)) / 30
    weights = pyro.sample("weights", dist.Normal(torch.zeros(1000), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=x @ weights).to_event(1), obs=torch.ones(600))


def test_a_program_in_torch_gives_the_same_bits_on_any_number_of_threads(generator):
    target, results = model_target(regression), []
    x = target.draw_start(250, generator)
    for threads in (1, 3):
        torch.set_num_threads(threads)
        with own_threads():
            results.append(target(x))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_the_draws_of_a_seed_do_not_depend_on_the_threads():
    model, draws = targets.mixture_posterior(2, 1000), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        draws.append(sample(model, 512, 100, seed=1)[1])
    torch.testing.assert_close(*draws, rtol=0, atol=0)
