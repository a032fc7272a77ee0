"""A target whose potential is written for one particle, and batched by tracing it."""

import warnings
from abc import abstractmethod

import torch
from torch import Tensor

from torch_bdl.core.frame import Centring, Frame
from torch_bdl.sampler.stage import Problem
from torch_bdl.sampler.warmup.describe.levels import phase_gap
from torch_bdl.target.base import Target
from torch_bdl.target.framed import Framed, Recentred
from torch_bdl.target.gradient import DIFFERED, BatchedGradient
from torch_bdl.target.mending import culprit
from torch_bdl.target.state import private_rng, validation

# Points at which the batched potential is compared with the one that the user wrote.
CHECKS = 3
# Starting points that show which branches the model takes, and whether its gradient has gaps.
PILOT = 32
# So great a share of good starts with no gradient may hide a mode that no particle came near.
OFTEN = 0.02


class TracedTarget(Target):
    gradient: BatchedGradient
    _often_nan = False

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x)

    def in_frame(self, frame: Frame) -> Problem | None:
        if not frame.wide and frame.centring is None:
            return self
        if not self.batched:
            return None
        maps = None if frame.centring is None else self._recentred(frame.centring)
        if maps is None and frame.centring is not None:
            return None
        return Framed.build(self, self.gradient, self._checked, maps, frame.wide)

    def _recentred(self, centring: Centring) -> Recentred | None:
        return None

    def probe(self) -> Tensor:
        """These points may magnify rounding, so a stored run must see the same back end."""
        with self.gradient.rows.in_torch():
            return super().probe()

    def discrepancy(self, x: Tensor) -> float:
        return self.gradient.discrepancy(x)

    @property
    def backend(self) -> str:
        return self.gradient.rows.backend

    @property
    def form(self) -> int:
        differed = self.gradient.rows.setback == DIFFERED
        return self.gradient.mended + 2 * (not self.batched) + 4 * differed

    def adopt(self, form: int) -> None:
        old = self.gradient
        if form & 1 and not old.mended:
            self.gradient = old.mended_twin()
        if form & 2 and self.gradient.batched:
            self.gradient.give_up(old.rows.obstacle or "its batched form was found to be wrong")
        if form & 4:
            self.gradient.rows.stay_in_torch(DIFFERED)
            self.gradient.rows.setback = DIFFERED
        self._settle()

    @property
    def notes(self) -> list[str]:
        setback = self.gradient.rows.setback
        slower = "The gradient ran in torch, which is slower than machine code, because"
        return [f"{slower} {setback}."] if setback else []

    def audit(self, x: Tensor, generator: torch.Generator) -> None:
        potentials = self(x)[0]
        if not len(potentials := potentials[potentials.isfinite()].double()):
            return
        level = float(potentials.quantile(0.9)) + 3 * phase_gap(self.dim)
        self.gradient.audit(x, level, generator)
        if self.gradient.suspect[0] < level and (mended := self.gradient.mend()):
            looping = not self.gradient.batched
            self.gradient, obstacle = mended, self.gradient.rows.obstacle
            if looping:
                mended.give_up(obstacle)
            mended.verify(self._checked)
        self._settle()

    def doubts(self, level: float) -> list[str]:
        potential, point = self.gradient.suspect
        if not (self._often_nan or potential < level + phase_gap(self.dim)):
            return []
        with private_rng(), validation(False):
            name = culprit(self.gradient.potential, point)
        return [
            f"The gradient of {name} is NaN or infinite at points where the density is not. Those "
            "were refused, so a part of the posterior may be missing. Keep that operation's input "
            "within its range, as in x.clamp(min=1e-12).sqrt(), or correct its backward()."
        ]

    def _verify(self, given: Tensor | None) -> Tensor:
        """Check `gradient` at some of the `given` particles, or of the start. Return a few."""
        generator = torch.Generator(self.device).manual_seed(0)
        try:
            pilot = self._pilot(given, generator)
        except ValueError:
            if (mended := self.gradient.mend()) is None:
                raise
            self.gradient = mended
            pilot = self._pilot(given, generator)
        self._checked, rows = pilot[:CHECKS], self.gradient.rows
        self.gradient.verify(self._checked)
        rows.looped = 0
        if rows.program is not None and rows.program.branch:
            self(pilot)
            if rows.looped > len(pilot) / 4:
                branch = rows.program.branch.rstrip()
                self.gradient.give_up(f"it takes too many ways through its branches{branch}")
        self.audit(pilot, generator)
        return self._checked

    def _pilot(self, given: Tensor | None, generator: torch.Generator) -> Tensor:
        count = PILOT if self.gradient.batched else CHECKS
        if given is None:
            return self.draw_start(count, generator)
        if not len(points := self.gradient.finite_among(given, count)):
            raise ValueError(self._explain_unusable(given[:CHECKS]))
        return points

    def _counting(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The potential at starting points. It notes if many lack nothing but a gradient."""
        potentials, gradients = self.gradient(x)
        if not self._often_nan and len(x) >= PILOT and self.gradient.suspect[0].isfinite():
            lost = self.gradient.rows(x[potentials.isinf()])[0]
            usual = potentials[potentials.isfinite()].median()
            self._often_nan = int((lost < usual).sum()) > OFTEN * len(x)
        return potentials, gradients

    def _settle(self) -> None:
        if self.batched and not self.gradient.batched:
            warnings.warn(
                f"The model cannot be batched, because {self.gradient.rows.obstacle}. It is run "
                "for one particle at a time, which is often 100 times slower. To batch it, keep "
                "latent values in tensors, or put the code that does not in a "
                "torch.autograd.Function, which then loops alone.",
                stacklevel=2,
            )
        self._often_nan &= bool(self.gradient.suspect[0].isfinite())
        self.batched = self.gradient.batched
        self.threaded = not self.batched  # Nothing is known of a model that cannot be traced.
        self.cost, self.overhead = self.gradient.costs

    @abstractmethod
    def _explain_unusable(self, given: Tensor) -> str:
        """The error for `initial_particles` of which none has a finite V."""
