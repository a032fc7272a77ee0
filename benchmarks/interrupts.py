"""Send Ctrl-C to real runs on two threads at random moments, and check what each leaves behind."""

import argparse
import faulthandler
import gc
import os
import random
import signal
import sys
import threading
import time
import warnings
from collections import Counter

import pyro
import torch
from pyro.infer import MCMC
from pyro.poutine.runtime import am_i_wrapped
from torch.distributions import Distribution

from benchmarks import targets
from torch_bdl import BirthDeathLangevin

# Tensors of these sizes are made after each interrupt. They take the memory that the run freed.
CANARY_SIZES = [2**power for power in range(8, 21)] * 3


def global_state():
    return {
        "threads": torch.get_num_threads(),
        "mkldnn": torch.backends.mkldnn.enabled,
        "validation": (pyro.poutine.is_validation_enabled(), Distribution._validate_args),
        "gc": gc.isenabled(),
        "handlers": am_i_wrapped(),
        "grad": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "filters": list(warnings.filters),
    }


def threads_at_work():
    """Count the other threads that are inside machine code or a program."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    count = 0
    for frame in frames.values():
        while frame is not None and "torch_bdl.program" not in frame.f_globals["__name__"]:
            frame = frame.f_back
        count += frame is not None
    return count


def interrupted_run(model, state, delays):
    """Run until signals come, after these delays. Return how many threads are then at work."""
    armed, handled = True, 0

    def interrupt(*_):
        nonlocal handled
        if armed:
            handled += 1
            raise KeyboardInterrupt

    def send():
        for delay in delays:
            time.sleep(delay)
            os.kill(os.getpid(), signal.SIGINT)
        # Python drops an exception that lands in a destructor. A user would press again.
        while not ended.wait(5):
            os.kill(os.getpid(), signal.SIGINT)

    kernel = BirthDeathLangevin(model)
    if state is not None:
        kernel.load_state_dict(state)
    mcmc = MCMC(kernel, 10**6, 200, disable_progbar=True)
    ended, sender = threading.Event(), threading.Thread(target=send)
    signal.signal(signal.SIGINT, interrupt)
    try:
        sender.start()
        mcmc.run()
    except KeyboardInterrupt:
        armed = False
    at_work = threads_at_work()
    ended.set()
    return at_work, handled, sender


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=20_000, help="of each of two components")
    arguments = parser.parse_args()
    faulthandler.enable()
    torch.set_num_threads(2)
    model, chance = targets.mixture_posterior(2, arguments.rows), random.Random(arguments.seed)
    kernel = BirthDeathLangevin(model, seed=0)
    MCMC(kernel, 1024, 200, disable_progbar=True).run()
    warm, before, counts = kernel.state_dict(), global_state(), Counter()

    for run in range(arguments.runs):
        # Half of the runs start after warm-up. Each gets one to three signals.
        repeats = [chance.uniform(0, 0.003) for _ in range(chance.randrange(3))]
        delays = [chance.uniform(0.01, 1.0), *repeats]
        at_work, handled, sender = interrupted_run(model, warm if run % 2 else None, delays)
        canaries = [torch.zeros(size) for size in CANARY_SIZES]
        sender.join()
        time.sleep(0.02)
        after = global_state()
        counts["signals handled"] += handled
        counts["runs that left a thread at work"] += at_work > 0
        counts["runs that overwrote a tensor"] += any(canary.any() for canary in canaries)
        counts["runs that changed global state"] += after != before
        for name in (name for name in before if after[name] != before[name]):
            print(f"run {run} changed {name}", flush=True)
        before = after

    time.sleep(2)
    counts["worker threads 2 s later"] = sum("torch_bdl" in t.name for t in threading.enumerate())
    print(f"{arguments.runs} interrupted runs", *(f"{k}: {n}" for k, n in counts.items()), sep="\n")


if __name__ == "__main__":
    main()
