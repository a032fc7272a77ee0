import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.interrupts import interrupted_everywhere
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


def in_main_thread():
    return threading.current_thread() is threading.main_thread()


@pytest.mark.parametrize("main_fails", [True, False])
def test_after_an_error_running_pieces_end_and_no_other_starts(main_fails):
    meeting, started, ended = threading.Barrier(2, timeout=60), [], []

    def piece(number):
        started.append(number)
        meeting.wait()
        if in_main_thread() == main_fails:
            raise ZeroDivisionError
        time.sleep(0.3)
        ended.append(number)

    torch.set_num_threads(2)
    with pytest.raises(ZeroDivisionError), own_threads():
        in_threads(piece, range(10))
    assert (sorted(started), len(ended)) == ([0, 1], 1)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs signals")
def test_repeated_interrupts_do_not_end_the_wait_for_a_running_piece():
    meeting, handled, ended = threading.Barrier(2, timeout=60), threading.Semaphore(0), []

    def interrupt(*_):
        handled.release()
        raise KeyboardInterrupt

    def piece(_):
        meeting.wait()
        if not in_main_thread():
            for _ in range(4):
                time.sleep(0.05)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                ended.append(handled.acquire(timeout=10))

    torch.set_num_threads(2)
    usual = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt), own_threads():
            in_threads(piece, range(2))
        assert ended == [True] * 4
    finally:
        signal.signal(signal.SIGINT, usual)


def test_an_interrupt_anywhere_leaves_no_piece_running():
    running, started = set(), []

    def piece(number):
        started.append(number)
        running.add(number)
        time.sleep(0.001 if in_main_thread() else 0.01)
        running.remove(number)

    with own_threads():
        for _ in interrupted_everywhere(lambda: in_threads(piece, range(6)), "core/threads.py"):
            count = len(started)
            assert not running
            time.sleep(0.02)
            assert (len(started), thread_count()) == (count, 3)
        assert len(started) > 6


def test_idle_workers_end_and_are_replaced():
    meeting = threading.Barrier(3, timeout=60)

    def own_thread(_):
        meeting.wait()
        return threading.current_thread()

    for _ in range(2):
        with own_threads():
            workers = set(in_threads(own_thread, range(3))) - {threading.current_thread()}
        for worker in workers:
            worker.join(60)
        assert [worker.is_alive() for worker in workers] == [False, False]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_processes_work_after_torchs_threads_have_run():
    command = [sys.executable, "-m", "tests.core.forked"]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, start_new_session=True) as process:
        try:
            assert process.wait(300) == 0
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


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
