"""Context managers that change global state and restore it afterwards."""

import gc
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
from torch.distributions import Distribution


def distributions_are_validated() -> bool:
    return bool(getattr(Distribution, "_validate_args", False))


@contextmanager
def validation(distributions: bool) -> Iterator[None]:
    """Turn Pyro's checks off, and set those of torch's distributions.

    `pyro.validation_enabled` cannot be used, since on exit it sets torch's flag to Pyro's.
    """
    modules = pyro.distributions, pyro.infer, pyro.poutine
    flags = [module.is_validation_enabled() for module in modules]
    torch_flag = distributions_are_validated()
    try:
        pyro.enable_validation(False)
        Distribution.set_default_validate_args(distributions)
        yield
    finally:
        for module, flag in zip(modules, flags, strict=True):
            module.enable_validation(flag)
        Distribution.set_default_validate_args(torch_flag)


@contextmanager
def private_rng(seed: int | None = None) -> Iterator[None]:
    """Restore the global random generators on exit. With `seed`, also seed them on entry."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    numpys, pythons = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices):
            if seed is not None:
                np.random.seed(seed % 2**32)
                random.seed(seed)
                torch.default_generator.manual_seed(seed)
                for index in devices:
                    torch.cuda.default_generators[index].manual_seed(seed)
            yield
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause garbage collection. Tracing makes many objects, and each collection scans torch's."""
    enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if enabled:
            gc.enable()


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
