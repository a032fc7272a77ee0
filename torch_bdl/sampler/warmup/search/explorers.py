"""Particles that look for modes, each alone, with a step size and diagonal metric of its own.

There is no birth-death among them: a narrow mode looks light until its explorers are cold.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.core.records import Record
from torch_bdl.moves.kinetic import kinetic_move
from torch_bdl.moves.outcome import Outcome
from torch_bdl.sampler.stage import Context

# Few, since the step and the metric learn only once a trajectory.
LEAPFROG_STEPS = 3
# A lone particle learns its step from one acceptance a sweep, so the aim is low and the rate high.
TARGET_ACCEPTANCE, STEP_RATE = 0.7, 1.2
# Leapfrog is unstable from 2 standard deviations on. Far from a mode the metric must grow instead.
MAX_STEP = 1.5
# A sweep moves each log variance this share of the way to its secant, and by at most the limit.
METRIC_RATE, METRIC_LIMIT = 0.4, 3.0
# The widest reference, in spreads of the start. Most are near 1; a few reach far beyond the prior.
WIDEST_REFERENCE = 8.0


@dataclass(frozen=True)
class Explorers(Record):
    """Explorer i follows (1 − λ) V_ref + λ V, with λ rising geometrically from its first value."""

    ensemble: Ensemble
    scales: Tensor  # (explorers, dim)
    step_sizes: Tensor  # (explorers,)
    first_powers: Tensor  # λ at the start, (explorers,); 1 for those that descend V directly
    widths: Tensor  # of V_ref in units of `spread`, (explorers,)
    centre: Tensor  # (dim,)
    spread: Tensor  # (dim,)

    @classmethod
    def release(
        cls, ensemble: Ensemble, scales: Tensor, direct: int, generator: torch.Generator
    ) -> "Explorers":
        """The first `direct` descend V directly, as does every second one of the rest."""
        centre = ensemble.positions.median(0).values
        spread = spread_of(ensemble.positions)
        rows = torch.arange(ensemble.size, device=centre.device)
        tempered = (rows >= direct) & (rows % 2 == 1)
        # At the first λ, the differences in V across the start are about those within one mode.
        excess = ensemble.potentials.median() - ensemble.potentials.min()
        power = (ensemble.dim / (2 * excess)).clamp(1e-10, 0.1)
        widths = WIDEST_REFERENCE ** uniform_like(ensemble.potentials, generator).pow(3)
        step_sizes = torch.full_like(widths, 0.5)
        powers = torch.where(tempered, power, 1.0)
        return cls(ensemble, scales, step_sizes, powers, widths, centre, spread)

    def moved(self, progress: float, context: Context) -> tuple["Explorers", Outcome]:
        """Do one sweep, `progress` of the way from the first λ to 1."""
        powers = self.first_powers ** max(0.0, 1 - progress)

        ensemble, outcome = kinetic_move(
            self.ensemble,
            context.potential,
            DiagonalMetric(self.scales),
            self.step_sizes,
            LEAPFROG_STEPS,
            context.boundaries,
            context.generator,
            temper=lambda e: e if progress >= 1 else self._tempered(e, powers, self.widths),
        )

        before, after = (self._tempered(e, powers, self.widths) for e in (self.ensemble, ensemble))
        shift = displacement(after.positions - before.positions, context.period)
        secant = (shift / (after.gradients - before.gradients)).abs()
        change = (secant / self.scales.square()).log().nan_to_num(0.0)
        scales = self.scales * (change.clamp(-METRIC_LIMIT, METRIC_LIMIT) * METRIC_RATE / 2).exp()
        if context.boundaries is not None:
            # Between walls V may be flat, and the secant would grow for ever.
            scales = scales.minimum((context.boundaries.upper - context.boundaries.lower) / 3)
        steps = self.step_sizes * (STEP_RATE * (outcome.acceptance - TARGET_ACCEPTANCE)).exp()
        moved = replace(
            self, ensemble=ensemble, scales=scales, step_sizes=steps.clamp(max=MAX_STEP)
        )
        return moved, outcome

    def _tempered(self, ensemble: Ensemble, powers: Tensor, widths: Tensor) -> Ensemble:
        offsets = ensemble.positions - self.centre
        pull = offsets / self.spread.square() * ((1 - powers) / widths.square()).unsqueeze(1)
        return Ensemble(
            ensemble.positions,
            powers * ensemble.potentials + (pull * offsets).sum(1) / 2,
            torch.addcmul(pull, powers.unsqueeze(1), ensemble.gradients),
        )


def spread_of(positions: Tensor) -> Tensor:
    """Return a standard deviation that outliers do not sway, or 1 where all points agree."""
    spread = 1.48 * (positions - positions.median(0).values).abs().median(0).values
    return torch.where(spread > 0, spread, 1.0)


def first_scales(gradients: Tensor, spread: Tensor) -> Tensor:
    """Guess each point's standard deviations, as if its mode were about one spread away."""
    return (spread / gradients.abs()).sqrt().minimum(spread)
