"""Drive a run until it has converged, its time is up, or the user interrupts it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.report.checks import Convergence
from torch_bdl.run.bar import Bar
from torch_bdl.run.machine import limits
from torch_bdl.run.memory import MCMC_COPIES
from torch_bdl.run.run import Run
from torch_bdl.run.stopping import Stopping
from torch_bdl.sampler.deadline import OutOfTime
from torch_bdl.sampler.sweep import Sampling

# Warm-up ends when it has settled. If it has not within the first number of steps, it begins again
# from its particles with the second.
WARM_UP_STEPS, LONG_WARM_UP_STEPS = 500, 2000

NOT_DRAWS = (
    "{cause} in warm-up. The samples are the particles as they were then. They are not yet draws "
    "from the posterior: do not use them for inference. {remedy}"
)
CUT_SHORT = (
    "{cause} after {draws:,} draws, before they had passed the checks for an ESS of {wanted:,.0f}. "
    "{remedy}"
)
TIME_IS_UP = {
    "cause": "The time limit stopped the run",
    "remedy": "Raise max_seconds. With checkpoint=, the next run goes on from here.",
}
INTERRUPTED = {
    "cause": "An interrupt stopped the run",
    "remedy": "Run it again. With checkpoint=, it goes on from here.",
}


class UntilDone:
    """Takes a run's draws in batches, and leaves the reason for stopping in its report."""

    def __init__(self, run: Run, wanted: float, end: float, bar: Bar) -> None:
        """`end` is the time limit, as a value of `time.perf_counter()`."""
        self.run, self.bar = run, bar
        self.batches: list[Tensor] = []
        target, evaluator = run.target, run.context.space.evaluator
        bytes_per_draw = MCMC_COPIES * target.dim * target.dtype.itemsize
        room = min(evaluator.team.gather(min(limits(target.device)).left / bytes_per_draw))
        self.rule, self.team, self.end = Stopping(wanted, run.size, room), evaluator.team, end
        run.hooks.append(bar)

    def go(self) -> KeyboardInterrupt | None:
        """Warm up and sample. Return the interrupt that stopped the run, if any."""
        run, interrupt = self.run, None
        deadline = run.context.space.evaluator.deadline
        try:
            deadline.end = self.end
            self._warm_up()
            run.ending = self._sample()
        except (OutOfTime, KeyboardInterrupt) as stop:
            interrupt = stop if isinstance(stop, KeyboardInterrupt) else None
            self._catch_up()
            words = INTERRUPTED if interrupt else TIME_IS_UP
            message = CUT_SHORT if self.batches else NOT_DRAWS
            run.ending = [message.format(draws=self.draws, wanted=self.rule.wanted, **words)]
        finally:
            deadline.end = math.inf
        return interrupt

    @property
    def draws(self) -> int:
        return sum(map(len, self.batches))

    def positions(self) -> Tensor:
        """Return the draws (draws, dim), or the particles if there are none."""
        if self.batches:
            return torch.cat(self.batches)
        return self.run.positions(self.run.state.progress, self.run.size)

    def _warm_up(self) -> None:
        run = self.run
        while not run.state.draw_batches.count:
            progress = run.state.progress
            if not isinstance(progress.stage, Sampling):
                run.warm_up()
            elif progress.stage.findings.settled or progress.budget >= LONG_WARM_UP_STEPS:
                return
            else:
                run.warm_up_again(LONG_WARM_UP_STEPS)

    def _sample(self) -> list[str]:
        """Draw until the rule stops the run, and return its warnings."""
        run, rule = self.run, self.rule
        self._catch_up()
        self.bar.start_sampling(self.draws)
        while True:
            batches = run.state.draw_batches.count
            if self.batches and (rule.is_due(batches) or batches in (2, 4)):
                convergence = self._convergence()
                needed = rule.draws_needed(self.draws, convergence.ess)
                self.bar.show(convergence.ess, self.draws, needed)
                if (warnings := rule.verdict(self.draws, convergence)) is not None:
                    return warnings
            self.batches.append(run.draw_batch())

    def _convergence(self) -> Convergence:
        """The first rank judges. The draws before a loaded state do not count towards the ESS."""
        convergence = self.team.gather(self.run.convergence())[0]
        return replace(convergence, ess=convergence.ess * self.draws / self.run.drawn)

    def _catch_up(self) -> None:
        """Take the batches that the run already has: from a checkpoint, or from an interrupt."""
        run = self.run
        run.drawn = run.first_draw + self.draws
        while run.drawn < run.state.draw_batches.count * run.size:
            self.batches.append(run.draw_batch())
