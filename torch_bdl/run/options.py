"""The kernel's arguments, checked before any work is done."""

import functools
import inspect
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec

import torch
from torch.distributions import Transform

from torch_bdl.problem import Base
from torch_bdl.report.hooks import Sweep
from torch_bdl.run.memory import check_sampler, sweep_bytes
from torch_bdl.run.paths import absolute_paths
from torch_bdl.run.sizes import check_sizes
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.stage import Settings
from torch_bdl.target import TargetOptions
from torch_bdl.warmup.effort import default_particles
from torch_bdl.warmup.numbers import WARMUP

NETWORK_DYNAMICS = ("mclmc", "sghmc")
DYNAMICS = ("kinetic", "mala", "ula", "tamed_ula", *NETWORK_DYNAMICS, None)
BIRTH_DEATH = ("metropolis", "clock", None)
BOUNDARIES = ("transform", "reflect", "periodic")

P = ParamSpec("P")


@dataclass(frozen=True, kw_only=True)
class Options(TargetOptions):
    """As documented on `BirthDeathLangevin`. `adapt` is False for Algorithm 1."""

    num_particles: int | None
    step_size: float | None
    bandwidth: float | None
    dynamics: str | None
    birth_death: str | None
    explore: bool | None
    log_dir: str | os.PathLike[str] | None
    hooks: Sequence[Callable[[Sweep], object]]
    checkpoint: str | os.PathLike[str] | None
    process_group: Any
    seed: int | None
    adapt: bool = True
    symmetry: bool = True
    target_accept_prob: float | None = None
    max_tree_depth: int | None = None
    unused: tuple[str, ...] = ()  # the keywords of NUTS that were given but have no effect

    def __post_init__(self) -> None:
        count = self.num_particles
        enough = count is None or (is_number(count, numbers.Integral) and count >= 2)
        self._require("num_particles", enough, "an integer of at least 2, or None")
        for name in ("step_size", "bandwidth"):
            size = getattr(self, name)
            positive = size is None or (
                is_number(size, numbers.Real) and 0 < _as_float(size) < math.inf
            )
            self._require(name, positive, "a positive, finite number")
        self._require("dynamics", self.dynamics in DYNAMICS, f"one of {DYNAMICS}")
        self._require("birth_death", self.birth_death in BIRTH_DEATH, f"one of {BIRTH_DEATH}")
        if self.dynamics is None and self.birth_death is None:
            raise ValueError(
                "With dynamics=None and birth_death=None nothing moves. Set at least one."
            )
        kinds = (
            self.boundaries.values() if isinstance(self.boundaries, Mapping) else [self.boundaries]
        )
        known = all(kind in BOUNDARIES for kind in kinds)
        self._require("boundaries", known, f"one of {BOUNDARIES}, or a dict of those by site")
        particles = self.initial_particles
        by_site = particles is None or (isinstance(particles, Mapping) and len(particles) > 0)
        self._require(
            "initial_particles", by_site, "a dict {site: tensor (particles, *site_shape)}"
        )
        self._require("explore", isinstance(self.explore, bool | None), "True, False or None")
        for name in ("jit_compile", "symmetry"):
            self._require(name, isinstance(getattr(self, name), bool), "True or False")
        for name in ("log_dir", "checkpoint"):
            path = getattr(self, name)
            self._require(name, isinstance(path, str | os.PathLike | None) and path != "", "a path")
        # Made absolute now, since the program may change its directory later.
        vars(self).update(absolute_paths(vars(self)))
        hooks = isinstance(self.hooks, Sequence) and all(map(callable, self.hooks))
        self._require("hooks", hooks, "a list of callables")
        self._require(
            "seed", self.seed is None or is_number(self.seed, numbers.Integral), "an integer"
        )
        group = self.process_group
        valid = group is None or isinstance(group, torch.distributed.ProcessGroup)
        self._require("process_group", valid, "a group, such as torch.distributed.group.WORLD")
        self._check_nuts_keywords()
        if not self.adapt:
            self._check_classic()

    def _check_nuts_keywords(self) -> None:
        strategy, aim, given = self.init_strategy, self.target_accept_prob, self.transforms
        self._require(
            "init_strategy", strategy is None or callable(strategy), "one of Pyro's init_to_*"
        )
        share = aim is None or (is_number(aim, numbers.Real) and 0 < aim < 1)
        self._require("target_accept_prob", share, "between 0 and 1")
        for name, least in (("max_plate_nesting", 0), ("max_tree_depth", 1)):
            value = getattr(self, name)
            whole = value is None or (is_number(value, numbers.Integral) and value >= least)
            self._require(name, whole, f"an integer of at least {least}")
        by_site = given is None or (
            isinstance(given, Mapping) and all(isinstance(to, Transform) for to in given.values())
        )
        self._require("transforms", by_site, "a dict {site: transform to unconstrained space}")

    def _check_classic(self) -> None:
        timed = self.dynamics is not None or self.birth_death == "clock"
        reason = "a positive number, as classic() tunes nothing"
        self._require("step_size", self.step_size is not None or not timed, reason)
        self._require("bandwidth", self.bandwidth is not None or self.birth_death is None, reason)
        self._require("explore", not self.explore, "left out, as classic does not explore")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {wanted}, but is {repr(getattr(self, name))[:80]}.")

    @property
    def notes(self) -> list[str]:
        """Notes about the options, for the report."""
        names = ", ".join(self.unused)
        return [f"These arguments of NUTS have no effect here: {names}."] if names else []

    def check_dimension(self, dim: int, device: torch.device) -> None:
        """Raise if even a sweep of the fewest particles cannot fit in memory."""
        fewest = WARMUP.fewest_particles if self.initial_particles is None else 2
        particles = int(self.num_particles or fewest)
        check_sampler(sweep_bytes(particles, dim), particles, dim, device)

    def settings(self, target: Base, engine: Engine, given: int | None) -> Settings:
        """Fill in the defaults. `given` is the number of initial particles, or None."""
        if given is not None and (given < 2 or self.num_particles not in (None, given)):
            raise ValueError(
                f"initial_particles holds {given} particles and num_particles is "
                f"{self.num_particles}. Give at least 2, and leave num_particles out."
            )
        usual = engine.usual_particles or default_particles(target)
        particles = int(given or self.num_particles or usual)
        settings = Settings(
            particles,
            self.dynamics,
            self.birth_death,
            None if self.step_size is None else float(self.step_size),
            None if self.bandwidth is None else float(self.bandwidth),
            self.adapt,
            given is None if self.explore is None else self.explore,
            self.symmetry,
            self.target_accept_prob and float(self.target_accept_prob),
            self.max_tree_depth and 2 ** min(int(self.max_tree_depth), 30) - 1,
        )
        check_sizes(settings, target, engine)
        return settings


def refuse_unknown_options(init: Callable[P, None]) -> Callable[P, None]:
    """Make the error for an unknown keyword list the valid ones.

    It is a decorator because `**kwargs` in the signature would hide typos from editors.
    """
    _, *valid = inspect.signature(init).parameters

    @functools.wraps(init)
    def checked(*args: P.args, **kwargs: P.kwargs) -> None:
        if unknown := [name for name in kwargs if name not in valid]:
            raise TypeError(
                f"Unknown option: {', '.join(unknown)}. The valid ones are {', '.join(valid)}."
            )
        init(*args, **kwargs)

    return checked


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:  # an integer or a fraction beyond the range of a float
        return math.inf


def is_number(value: object, kind: type) -> bool:
    """Like `isinstance`, but True and False do not count as numbers."""
    return isinstance(value, kind) and not isinstance(value, bool)
