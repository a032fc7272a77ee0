"""Context managers that change global state and restore it afterwards.

Each also keeps other threads waiting. Run a model only inside one of them, because all threads
share Pyro's stack of handlers.
"""

import gc
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
from pyro.poutine import runtime
from torch.distributions import Distribution

from torch_bdl.core.changes import exclusive, undone_by


def distributions_are_validated() -> bool:
    with exclusive():
        return bool(getattr(Distribution, "_validate_args", False))


@contextmanager
def validation(distributions: bool) -> Iterator[None]:
    """Turn Pyro's checks off, and set those of torch's distributions.

    `pyro.validation_enabled` cannot be used, since on exit it sets torch's flag to Pyro's.
    """
    modules = pyro.distributions, pyro.infer, pyro.poutine
    with exclusive():
        flags = [module.is_validation_enabled() for module in modules]
        torch_flag = distributions_are_validated()
        handlers, plates = len(runtime._PYRO_STACK), list(runtime._DIM_ALLOCATOR._stack)

        def restore() -> None:
            for module, flag in zip(modules, flags, strict=True):
                module.enable_validation(flag)
            Distribution.set_default_validate_args(torch_flag)

        with undone_by(restore):
            pyro.enable_validation(False)
            Distribution.set_default_validate_args(distributions)
            try:
                yield
            except KeyboardInterrupt:
                # A handler or plate that is interrupted while it starts or ends stays in force.
                del runtime._PYRO_STACK[handlers:]
                runtime._DIM_ALLOCATOR._stack[:] = plates
                raise


@contextmanager
def private_rng(seed: int | None = None) -> Iterator[None]:
    """Restore the global random generators on exit. With `seed`, also seed them on entry."""
    devices = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    generators = [torch.default_generator, *devices]
    with exclusive():
        numpys, pythons = np.random.get_state(), random.getstate()
        torchs = [generator.get_state() for generator in generators]

        def restore() -> None:
            np.random.set_state(numpys)
            random.setstate(pythons)
            for generator, state in zip(generators, torchs, strict=True):
                generator.set_state(state)

        with undone_by(restore):
            if seed is not None:
                np.random.seed(seed % 2**32)
                random.seed(seed)
                for generator in generators:
                    generator.manual_seed(seed)
            yield


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause garbage collection. Tracing makes many objects, and each collection scans torch's."""
    with exclusive(), undone_by(gc.enable if gc.isenabled() else gc.disable):
        gc.disable()
        yield


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
