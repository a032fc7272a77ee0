"""One run: it turns the sampler's sweeps into draws, calls the hooks and saves checkpoints."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.ensemble import cycled
from torch_bdl.report.checks import (
    Convergence,
    SamplingWarning,
    collapsed,
    imprecise,
    longest_times,
    often_non_finite,
)
from torch_bdl.report.hooks import Sweep, TensorBoardHook
from torch_bdl.report.journal import Journal
from torch_bdl.report.report import Report
from torch_bdl.report.solutions import listed_modes, noted_draws
from torch_bdl.report.write import write_report
from torch_bdl.run import loop, spacing
from torch_bdl.run.caller import users_stack_level
from torch_bdl.run.edges import share_at_edges
from torch_bdl.run.identity import same_potentials
from torch_bdl.run.params import ToParams
from torch_bdl.run.state import DrawBatches, State
from torch_bdl.run.stored.file import CheckpointFile
from torch_bdl.run.stored.schema import write, write_state
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.progress import Progress
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.target import Target

# Pyro wants the index of every divergent draw. The list stops here, so that memory stays flat.
MAX_DIVERGENT_DRAWS = 10_000
# The number of draws at which the batched potential is compared with the model's own.
RECHECKED_DRAWS = 4
# The most tensors that are created at once when a batch is cut into draws. Python's garbage
# collector runs after 700 new objects, and sometimes takes a quarter of a second.
LIVE_TENSORS = 256
OWN_LENGTH = "AutoMCMC chooses num_samples and warmup_steps itself. To set them, use Pyro's MCMC."
UNLIKE_RANKS = (
    "The ranks of process_group have different models or data. The particles are divided among "
    "the ranks, but the data are not. Give every rank the same model and all the data."
)


class Run:
    """Returns the particles one by one as draws, and sweeps again when all have been returned.

    One snapshot of all the particles is a batch of draws.

    Args:
        drawn: How many draws of this state the user already has.
        kept: With a checkpoint file, the positions of every batch of draws. A resumed run returns
            its stored batches again.
        log: The TensorBoard log, if any.
        to_params: Maps positions to the draws that `MCMC` gets.
        notes: Notes about the options, for the report.
        start_time: `time.perf_counter()` when set-up began.
    """

    def __init__(
        self,
        target: Target,
        engine: Engine,
        context: Context,
        state: State,
        *,
        drawn: int,
        kept: list[Tensor] | None,
        hooks: Sequence[Callable[[Sweep], object]],
        log: TensorBoardHook | None,
        file: CheckpointFile | None,
        to_params: ToParams,
        notes: Sequence[str],
        start_time: float,
    ) -> None:
        self.target, self.engine, self.context, self.state = target, engine, context, state
        self.drawn = self.first_draw = drawn
        self.kept, self.hooks, self.log, self.file = kept, list(hooks), log, file
        self.size = context.settings.particles
        self.to_params, self.notes = to_params, notes
        self.last_sweep: Sweep | None = None
        self._last_time = time.perf_counter()
        self.seconds = {"setup": self._last_time - start_time, "warm-up": 0.0, "sampling": 0.0}
        # If the run chose its own length, the warnings that say why it stopped.
        self.ending: list[str] | None = None
        self._warned: set[str] = set()
        # Now, since the data may have changed when a state is asked for. The probe's points are
        # arbitrary, so a model that raises there must still be able to run.
        self._probe: Tensor | None = None
        with suppress(Exception):
            self._probe = target.probe()
        self._batch: Iterator[dict[str, Tensor]] = iter(())

    def warm_up(self) -> None:
        """Do a sweep of warm-up, unless it is over."""
        if not self.state.progress.warm:
            self._sweep()

    def warm_up_again(self, steps: int) -> None:
        """Begin a new warm-up from the particles. Call it only before the first draw."""
        progress = replace(self.state.progress, budget=steps)
        particles = self.positions(progress)
        again = partial(
            loop.restart, self.engine, progress, self.context, particles, progress.frame.wide
        )
        self.state = replace(self.state, progress=self.context.space.evaluator.led(again))

    def ready(self) -> dict[str, Tensor] | None:
        """Return the next draw of the current batch, or None if the batch is used up."""
        params = next(self._batch, None)
        self.drawn += params is not None
        return params

    def draw(self) -> dict[str, Tensor]:
        """Return the next draw, sweeping first if needed."""
        while (params := self.ready()) is None:
            self._batch = _one_by_one(self.to_params(self._rest_of_batch()))
        return params

    def draw_batch(self) -> Tensor:
        """Return the next batch of draws as positions (particles, dim). Do not mix with `draw`."""
        positions = self._rest_of_batch()
        self.drawn += len(positions)
        return positions

    def _rest_of_batch(self) -> Tensor:
        """Return the positions of the next draw and the rest of its batch. Sweep if needed."""
        batch_index, row = divmod(self.drawn, self.size)
        while batch_index == self.state.draw_batches.count:
            self._step_towards_batch()
        positions = self.kept[batch_index] if self.kept else self.positions(self.state.progress)
        return positions[row:].clone()

    def first_particle(self) -> dict[str, Tensor]:
        """Return the first particle as `MCMC` wants it, without counting it as a draw."""
        params = self.to_params(self.positions(self.state.progress, 1))
        return {site: values[0] for site, values in params.items()}

    def positions(self, progress: Progress, count: int | None = None) -> Tensor:
        """Return `count` particles, or all, in the model's coordinates: shape (count, dim).

        With an exact symmetry, each particle is moved to a random symmetric copy. The choice
        depends only on the seed and the sweep number.
        """
        positions = self._canonical_positions(progress, count)
        generator = torch.Generator(positions.device)
        generator.manual_seed(progress.seed + progress.sweeps + 1)
        return self._space(progress).symmetry.as_draws(positions, generator)

    def _canonical_positions(self, progress: Progress, count: int | None = None) -> Tensor:
        """Like `positions`, but without the move to a random symmetric copy."""
        positions = progress.stage.ensemble.positions
        return self._space(progress).target.to_base(cycled(positions, count or len(positions)))

    def _space(self, progress: Progress) -> Space:
        return self.context.in_frame(progress.frame).space

    def particles(self, progress: Progress) -> dict[str, Tensor]:
        """Return `num_particles` constrained particles, even if warm-up has another number."""
        return self.target.constrain(self.positions(progress, self.size))

    def warn(self, message: str, category: type[Warning] = SamplingWarning) -> None:
        """Issue a warning, unless this run has already issued it."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, category, stacklevel=users_stack_level())

    def convergence(self) -> Convergence:
        """Judge the draws so far, of which there must be some. It is quicker than `report`."""
        journal, progress = self.state.journal, self.state.progress
        symmetry = self._space(progress).symmetry
        report = write_report(journal, progress, self.drawn, symmetry, False, [])
        assert report._convergence is not None
        return report._convergence

    def report(self) -> Report:
        journal, progress, target = self.state.journal, self.state.progress, self.target
        # The journal records whole batches of draws, so a resumed run may have recorded more draws
        # than it has returned.
        draws = max(self.drawn, (self.state.draw_batches.count - 1) * self.size + 1)
        settled = not isinstance(progress.stage, Sampling) or progress.stage.findings.settled
        runaway = target.runaway_sites(self.positions(progress), settled)
        space, at_edges = self._space(progress), 0.0
        if isinstance(progress.stage, Sampling) and often_non_finite(journal.tally):
            at_edges = share_at_edges(progress.stage, space.target, target)
        report = write_report(
            journal, progress, draws, space.symmetry, target.normalised, runaway, at_edges
        )
        stuck: list[str] = []
        messages = target.warnings_at(float(progress.stage.ensemble.potentials.median()))
        if self.state.draw_batches.count and target.judged and not runaway:
            positions, own = self._canonical_positions(progress), progress.stage.ensemble.positions
            if len(own.unique(dim=0)) >= len(own) / 2:  # Copies of a particle are not a collapse.
                stuck = target.collapsed_sites(positions)
            messages += target.warnings_about(positions)
            messages += collapsed(stuck)
        evidence = error = None
        if report.log_evidence is not None and not stuck:  # In a spike it would mean nothing.
            evidence, error = report.log_evidence - target.log_excess, report.log_evidence_error
        warned = [*(self.ending or ()), *messages, *report.warnings]
        notes = [*report.notes, *target.notes, *self.notes]
        if self.ending is not None and re.search("num_samples|warmup_steps", " ".join(warned)):
            notes.append(OWN_LENGTH)
        return replace(
            report,
            log_evidence=evidence,
            log_evidence_error=error,
            warnings=warned,
            notes=notes,
            backend=space.target.backend,
            seconds=dict(self.seconds),
            _convergence=None,  # Users pickle reports, so they hold no internal class.
        )

    @property
    def groups(self) -> int | None:
        """The number of independent groups, if the draws come from annealed populations."""
        stage = self.state.progress.stage
        if not isinstance(stage, Sampling) or stage.groups is None:
            return None
        return stage.groups.population.groups

    @property
    def lists_all_divergences(self) -> bool:
        return len(self.state.draw_batches.divergent_draws) < MAX_DIVERGENT_DRAWS

    def relabel(self, sites: dict[str, Tensor]) -> dict[str, Tensor]:
        """Move draws {site: (draws, *shape)} to the symmetric copy that the sampler works in."""
        self.target.locate({site: values[:1] for site, values in sites.items()})  # checks shapes
        return self._space(self.state.progress).symmetry.relabel(sites, self.size)

    def assign_modes(self, sites: dict[str, Tensor]) -> Tensor:
        """Return each draw's index into the report's modes. `sites` is {site: (draws, *shape)}."""
        progress, space = self.state.progress, self._space(self.state.progress)
        assert isinstance(progress.stage, Sampling)
        images, partition = (
            space.target.locate(self.relabel(sites)),
            progress.stage.findings.partition,
        )
        return listed_modes(sites, images, partition, space.symmetry, self.state.journal)

    def state_dict(self) -> dict[str, Any]:
        return {
            **write_state(self.state, self.context.settings, self.positions(self.state.progress)),
            "fingerprint": self.target.fingerprint,
            "probe": write(self.target.probe() if self._probe is None else self._probe),
            "drawn": self.drawn,
        }

    def close(self, abandoned: bool = True) -> None:
        """Save and flush. The run can still be read afterwards.

        Args:
            abandoned: False if the run has only just ended.
        """
        file, log = self.file, self.log
        self.file, self.log, self.hooks = None, None, []
        try:
            if file is not None:
                self._save(partial(file.write_last, abandoned=abandoned))
        finally:
            if file is not None:
                file.release()
            if log is not None:
                log.close()
        if log is not None and log.failure is not None:
            self.warn(log.failure, UserWarning)

    def check_files(self) -> None:
        """Raise if the log or the checkpoint cannot be written."""
        if self.log is not None and self.log.failure is not None:
            raise ValueError(self.log.failure)
        if self.file is not None:
            self.file.write(self._file_content)

    def save_if_due(self) -> None:
        if self.file is not None and self.file.is_due:
            self._save(self.file.write)

    def _save(self, write_file: Callable[[Callable[[], dict[str, Any]]], None]) -> None:
        """Only warn if the save fails: an error would lose the draws that are in memory too."""
        try:
            write_file(self._file_content)
        except OSError as error:
            self.warn(f"{error} The draws in memory are not affected.", UserWarning)

    def _file_content(self) -> dict[str, Any]:
        assert self.kept is not None
        kept = self.kept[: self.state.draw_batches.count]
        draws = torch.stack(kept).cpu() if kept else torch.empty(0)
        return self.state_dict() | {"draws": draws}

    def _count_seconds(self, phase: str) -> None:
        before, self._last_time = self._last_time, time.perf_counter()
        self.seconds[phase] += self._last_time - before

    def _step_towards_batch(self) -> None:
        """Take one step towards the next batch of draws: schedule sweeps, sweep, or record it."""
        state = self.state
        stage, draw_batches = state.progress.stage, state.draw_batches
        if not isinstance(stage, Sampling) or (draw_batches.owed or 0) > 0 or not stage.has_draws:
            self._sweep()
        elif draw_batches.owed is None:
            # Algorithm 1's output is the particles as its last iteration left them.
            at_once = draw_batches.count == 0 and not self.context.settings.adapt
            owed = 0 if at_once else stage.tuning.thinning
            self.state = replace(state, draw_batches=replace(draw_batches, owed=owed))
        else:
            self._take_batch(state, stage)

    def _take_batch(self, state: State, stage: Sampling) -> None:
        positions, draw_batches = self.positions(state.progress), state.draw_batches
        divergent = draw_batches.divergent_draws
        if draw_batches.diverged is not None and len(divergent) < MAX_DIVERGENT_DRAWS:
            rows = draw_batches.diverged.nonzero().squeeze(1) + draw_batches.count * self.size
            divergent += tuple(rows.tolist())
        if self.kept is not None:
            self.kept[draw_batches.count :] = [positions]
        journal = (
            self._record_batch(state, stage, positions) if self.target.judged else state.journal
        )
        progress, count = state.progress, draw_batches.count + 1
        may_grow = self.engine.thinning_may_grow and self.context.settings.has_exact_moves
        if (
            may_grow
            and stage.groups is None
            and count in spacing.REVIEWS
            and journal.ledger is not None
        ):
            times = [longest_times(each) for each in (journal.ledger, journal.canonical) if each]
            least, estimated = map(max, zip(*times, strict=True))
            sweeps = progress.sweeps - journal.warm_sweeps
            work, budget = journal.tally.work / max(1, sweeps), self.context.budget
            progress = spacing.respaced(progress, least, estimated, count, work, budget)
        self.state = State(progress, journal, DrawBatches(count, None, None, divergent))

    def _record_batch(self, state: State, stage: Sampling, positions: Tensor) -> Journal:
        """Return the journal with this batch of draws added."""
        draws, canonical = noted_draws(stage, positions, self._space(state.progress).symmetry)
        outputs = self.target.predictions(positions)
        journal = state.journal.after_batch(
            state.progress.sweeps, stage.ensemble.potentials, draws, canonical, outputs
        )
        if state.draw_batches.count > 0 or self.target.stochastic:
            return journal
        return replace(journal, imprecision=self._imprecision(state, positions))

    def _imprecision(self, state: State, positions: Tensor) -> float:
        """Estimate the numerical error of V at the draws. Set-up checked only starting points."""
        potentials = state.progress.stage.ensemble.potentials
        rounding = torch.finfo(potentials.dtype).eps * float(potentials.abs().median())
        if state.progress.frame.wide:  # V runs in float64, so the model's own V is less precise.
            return max(rounding, state.journal.imprecision)
        return max(
            rounding,
            state.journal.imprecision,
            self.target.discrepancy(positions[:RECHECKED_DRAWS]),
        )

    def _sweep(self) -> None:
        state = self.state
        before, draw_batches = state.progress, state.draw_batches
        sweep = partial(loop.advance, self.engine, before, self.context)
        evaluator = self.context.space.evaluator
        progress, counts, tally = evaluator.led(sweep)
        ends_warm_up = progress.warm and not before.warm
        if evaluator.team.size > 1 and ends_warm_up and not self.target.stochastic:
            alike = same_potentials(self._space(progress).target, *progress.stage.ensemble[:2])
            if not all(evaluator.team.gather(alike)):
                raise ValueError(UNLIKE_RANKS)
        journal = state.journal.after_sweep(progress.sweeps, before.warm, counts, tally)
        if draw_batches.owed is not None:
            diverged = draw_batches.diverged
            if tally.divergent and counts.local is not None:
                new = counts.local.divergent
                diverged = new if diverged is None else diverged | new
            draw_batches = replace(draw_batches, owed=draw_batches.owed - 1, diverged=diverged)
        self.state = State(progress, journal, draw_batches)
        # Warn now, since the rest of the run would be wasted.
        for message in imprecise(journal.imprecision):
            self.warn(message)

        stage, particles = progress.stage, partial(self.particles, progress)
        self.last_sweep = Sweep(
            before.sweeps,
            (before if progress.warm else progress).stage.phase,
            tally,
            stage.mode_count,
            stage.ensemble.potentials,
            particles,
            counts.held_out,
        )
        self._count_seconds("sampling" if before.warm else "warm-up")
        if self.log is not None:
            self.log(self.last_sweep)
            if self.log.failure is not None:
                self.warn(self.log.failure, UserWarning)
        for hook in self.hooks:
            hook(self.last_sweep)
        self.save_if_due()


def _one_by_one(sites: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """Cut {site: (draws, ...)} into single draws, a few at a time."""
    size = max(1, LIVE_TENSORS // len(sites))
    for parts in zip(*(values.split(size) for values in sites.values()), strict=True):
        for values in zip(*map(Tensor.unbind, parts), strict=True):
            yield dict(zip(sites, values, strict=True))
