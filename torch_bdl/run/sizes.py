"""Refuse a step size or a bandwidth that the sampler's arithmetic cannot hold."""

import math
import sys

import torch

from torch_bdl.problem import Base
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.stage import Settings


def check_sizes(settings: Settings, target: Base, engine: Engine) -> None:
    """Raise if a size, or a number that a move derives from it, overflows the target's dtype."""
    for name, (least, most) in {
        "step_size": _step_size_range(settings, target, engine),
        "bandwidth": _bandwidth_range(settings, target, engine),
    }.items():
        value = getattr(settings, name)
        if value is not None and not least <= value <= most:
            fault, bound = ("small", f"above {least:.2g}")
            if value > most:
                fault, bound = ("large", f"below {most:.2g}")
            learnt = ", or leave it out to have it learnt" if settings.adapt else ""
            raise ValueError(
                f"{name}={value:g} is too {fault} to compute with in {target.dtype}: it must be "
                f"{bound}. Try a value near 0.1{learnt}."
            )


def _step_size_range(settings: Settings, target: Base, engine: Engine) -> tuple[float, float]:
    if settings.dynamics is None:
        return 0.0, math.inf
    numbers = torch.finfo(target.dtype)
    least, most = 0.0, numbers.max
    if settings.leapfrog_step is not None and engine.fits_modes:
        # The tuner divides a trajectory's length by the step, which must not round to 0.
        least = max(numbers.smallest_normal * numbers.eps, sys.float_info.min)
    if settings.dynamics == "mala":  # Δt = ε² / 2
        return least * least / 2, min(most * most, sys.float_info.max) / 2
    return least, most


def _bandwidth_range(settings: Settings, target: Base, engine: Engine) -> tuple[float, float]:
    if settings.birth_death != "metropolis" or not engine.fits_modes:
        return 0.0, math.inf
    # The kernels' density needs h and 1 / (2h²) in the target's dtype, and h² as a Python float.
    most = torch.finfo(target.dtype).max
    return math.sqrt(0.5 / most), min(most, math.sqrt(sys.float_info.max))
