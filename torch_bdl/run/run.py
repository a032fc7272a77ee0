"""One run: the sampler's sweeps as a stream of draws, with its hooks, journal and checkpoint."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Partition
from torch_bdl.core.records import Record, to_plain
from torch_bdl.report.hooks import Sweep, TensorBoardHook
from torch_bdl.report.journal import Journal, write_report
from torch_bdl.report.report import Report
from torch_bdl.run.checkpoint import VERSION, CheckpointFile
from torch_bdl.sampler import loop
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.target import Target

# Pyro wants the index of every divergent draw. The list stops here, so that memory stays flat.
MAX_DIVERGENT_DRAWS = 10_000
# Draws at which the batched potential is compared with the model's own.
RECHECKED = 4


@dataclass(frozen=True)
class State(Record):
    """Replaced in one assignment, so that an interrupt at any moment finds it consistent."""

    progress: loop.Progress
    journal: Journal = field(default_factory=Journal)
    hand_outs: int = 0
    owed: int | None = None  # sweeps until the next hand-out; None while the last is being drawn
    diverged: Tensor | None = None  # which particles did since the last hand-out, (particles,)
    divergent_draws: tuple[int, ...] = ()


class Run:
    """Hands out the particles one by one, and sweeps when all have been drawn.

    Args:
        drawn: how many draws of this state the user already has.
        kept: with a checkpoint file, the positions of every hand-out. Those of a resumed run are
            handed out again.
    """

    def __init__(
        self,
        target: Target,
        context: Context,
        state: State,
        drawn: int,
        kept: list[Tensor] | None,
        hooks: Sequence[Callable[[Sweep], object]],
        file: CheckpointFile | None,
    ) -> None:
        self.target, self.context, self.state = target, context, state
        self.drawn = self.first_draw = drawn
        self.kept, self.hooks, self.file = kept, hooks, file
        self.size = context.settings.particles
        self.last_sweep: Sweep | None = None
        self._identity: dict[str, Any] = {}
        self._batch: Iterator[dict[str, Tensor]] = iter(())

    def warm_up(self) -> None:
        """Do a sweep of warm-up, unless it is over."""
        if not self.state.progress.warm:
            self._sweep()

    def draw(self) -> dict[str, Tensor]:
        """Return the next particle, as `MCMC` wants it."""
        params = next(self._batch, None)
        if params is None:
            hand_out, row = divmod(self.drawn, self.size)
            while hand_out == self.state.hand_outs:
                self._approach_hand_out()
            positions = self.ensemble.positions if self.kept is None else self.kept[hand_out]
            sites = self.target.to_params(positions[row:].clone())
            rows = zip(*(values.unbind() for values in sites.values()), strict=True)
            self._batch = (dict(zip(sites, values, strict=True)) for values in rows)
            params = next(self._batch)
        self.drawn += 1
        return params

    @property
    def ensemble(self) -> Ensemble:
        return self.state.progress.stage.ensemble

    def particles(self, ensemble: Ensemble) -> dict[str, Tensor]:
        """Return the user's number of particles in the model's own space; warm-up's may differ."""
        rows = torch.arange(self.size, device=self.target.device) % ensemble.size
        return self.target.constrain(ensemble.positions[rows])

    def report(self) -> Report:
        journal, progress, target = self.state.journal, self.state.progress, self.target
        # Whole hand-outs have been recorded; a resumed run has recorded more than it has returned.
        draws = max(self.drawn, (self.state.hand_outs - 1) * self.size + 1)
        runaway = target.runaway_sites(self.ensemble.positions)
        return write_report(journal, progress, draws, target.shapes, target.normalised, runaway)

    def assign_modes(self, positions: Tensor) -> Tensor:
        """Return the index into the report's modes of each of positions (draws, dim)."""
        stage = self.state.progress.stage
        assert isinstance(stage, Sampling)
        if stage.findings.partition is None:
            return torch.zeros(len(positions), dtype=torch.long, device=positions.device)
        whole = stage.findings.partition
        rows, ranks = (whole.modes.unsqueeze(1) == self.state.journal.ranking()).nonzero().T
        listed = Partition(whole.gaussians.take(rows), ranks, whole.count)
        return torch.cat([listed.assign(chunk) for chunk in positions.split(1024)])

    def state_dict(self) -> dict[str, Any]:
        if not self._identity:
            self._identity = {"fingerprint": self.target.fingerprint, "probe": self.target.probe()}
        return {
            "version": VERSION,
            **{key: to_plain(value) for key, value in self._identity.items()},
            "settings": to_plain(self.context.settings),
            "state": to_plain(self.state),
            "drawn": self.drawn,
        }

    def close(self) -> None:
        """Save and flush. The run can still be read afterwards."""
        file, self.file = self.file, None
        hooks, self.hooks = self.hooks, ()
        for hook in hooks:
            if isinstance(hook, TensorBoardHook):
                hook.close()
        if file is not None:
            file.write_unless_replaced(self._file_content)

    def save_if_due(self) -> None:
        if self.file is not None:
            self.file.write_if_due(self._file_content)

    def _file_content(self) -> dict[str, Any]:
        assert self.kept is not None
        kept = self.kept[: self.state.hand_outs]
        draws = torch.stack(kept).cpu() if kept else torch.empty(0)
        return self.state_dict() | {"draws": draws}

    def _approach_hand_out(self) -> None:
        """Do the next thing that stands before a hand-out, or else the hand-out."""
        state = self.state
        stage = state.progress.stage
        if not isinstance(stage, Sampling) or (state.owed or 0) > 0:
            self._sweep()
        elif state.owed is None:
            # Algorithm 1's output is the particles as its last iteration left them.
            at_once = state.hand_outs == 0 and not self.context.settings.adapt
            self.state = replace(state, owed=0 if at_once else stage.tuning.thinning)
        else:
            self._hand_out(state, stage)

    def _hand_out(self, state: State, stage: Sampling) -> None:
        sites = self.target.constrain(stage.ensemble.positions)
        sites = {site: sites[site] for site in self.target.shapes}
        divergent = state.divergent_draws
        if state.diverged is not None and len(divergent) < MAX_DIVERGENT_DRAWS:
            rows = state.diverged.nonzero().squeeze(1) + state.hand_outs * self.size
            divergent += tuple(rows.tolist())
        if self.kept is not None:
            self.kept[state.hand_outs :] = [stage.ensemble.positions]
        outputs = self.target.predictions(stage.ensemble.positions)
        journal = state.journal.after_hand_out(state.progress.sweeps, stage, sites, outputs)
        if state.hand_outs == 0 and not self.target.stochastic:
            journal = replace(journal, imprecision=self._imprecision(stage.ensemble))
        self.state = State(state.progress, journal, state.hand_outs + 1, None, None, divergent)

    def _imprecision(self, ensemble: Ensemble) -> float:
        """The batched V was checked at the start; what counts is how good it is at the draws."""
        rounding = torch.finfo(self.target.dtype).eps * float(ensemble.potentials.abs().median())
        return max(rounding, self.target.discrepancy(ensemble.positions[:RECHECKED]))

    def _sweep(self) -> None:
        state = self.state
        before = state.progress
        progress, counts, tally = loop.advance(before, self.context)
        journal = state.journal.after_sweep(progress.sweeps, before.warm, counts, tally)
        owed, diverged = state.owed, state.diverged
        if owed is not None:
            owed -= 1
            if tally.divergent and counts.local is not None:
                new = counts.local.divergent
                diverged = new if diverged is None else diverged | new
        self.state = State(
            progress, journal, state.hand_outs, owed, diverged, state.divergent_draws
        )

        stage = progress.stage
        particles = partial(self.particles, stage.ensemble)
        self.last_sweep = Sweep(
            before.sweeps,
            before.stage.phase,
            tally,
            stage.mode_count,
            stage.ensemble.potentials,
            particles,
        )
        for hook in self.hooks:
            hook(self.last_sweep)
        self.save_if_due()
