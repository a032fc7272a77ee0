"""Checks that end in each possible way, for `test_gpu_check.py`."""

import os
import signal
import time

from benchmarks.gpu_check.findings import near


def right(device):
    yield near("The mean", 1.1, 1.0, 0.1)


def wrong(device):
    yield from right(device)
    yield near("The weight", 0.5, 0.7, 0.01)


def killed(device):
    print("Last words", flush=True)
    os.kill(os.getpid(), signal.SIGKILL)


def hanging(device):
    time.sleep(600)
