"""Choose the number of chains, and the length of each run of a fit.

Time is estimated here from operation counts, so that the seed determines the result. Only a fit
with a time limit measures it, in `speed.py`.
"""

from typing import NamedTuple

from torch_bdl.network.data import BATCH_SIZE
from torch_bdl.network.task import Task
from torch_bdl.sampler.budget import SECOND, STEP_COST

CHAINS, FEWEST_CHAINS = 8, 3
# The fixed cost of a step, however small the network.
STEP_OVERHEAD = 0.0008 * SECOND
# Full batches mix much better per step. They are used if at least FEWEST_FULL_STEPS steps fit in
# the budget FULL_WORK. A chain then takes up to FULL_STEPS.
FULL_STEPS, FEWEST_FULL_STEPS, FULL_WORK = 8000, 1200, 25 * SECOND
# With minibatches a chain aims for this many epochs, within these bounds on the number of steps.
EPOCHS, FEWEST_STEPS, MOST_STEPS = 80, 4000, 30_000
# Above AMPLE_WORK, the budget grows as the cube root of the work wanted. MOST_WORK is its limit.
AMPLE_WORK, MOST_WORK = 300 * SECOND, 3600 * SECOND
# A chain's steps are grouped into about SWEEPS sweeps, and each sweep can give a draw. A short
# chain has fewer sweeps, of up to SWEEP_STEPS steps.
SWEEPS, SWEEP_STEPS = 150, 200
# The most tensor elements in the kept draws: 512 MB in float32.
KEPT_ELEMENTS = 2**27
# Cold chains on minibatches predict clean labels best, and chains at temperature 1 predict noisy
# labels best, so both are tried. The cold temperature is COLD_ROWS / rows, clamped between COLDEST
# and COLD: few rows need diverse chains, and many rows need a close fit.
COLD_ROWS, COLDEST, COLD = 1000, 0.05, 0.2


class Style(NamedTuple):
    """The settings of the plan that depend on the cold chains' dynamics."""

    largest_batch: int
    chain_power: float  # the number of chains scales as (budget / work wanted) ** this
    cold_warm_up: float  # the fraction of the final minibatch run that is warm-up


# Older checkpoints resume with HAMILTONIAN, so its values must not change.
ADAMW, HAMILTONIAN = Style(128, 1 / 3, 0.3), Style(BATCH_SIZE, 1.0, 0.05)


class Schedule(NamedTuple):
    """One run of the kernel."""

    temperature: float
    batch_size: int | None
    warm_up: int  # sweeps
    draw_batches: int
    sweep_steps: int
    step_factor: float  # multiplies the minibatch step size, to make up for too few epochs
    work: float

    @property
    def sweeps(self) -> int:
        return self.warm_up + self.draw_batches

    @property
    def steps(self) -> int:
        return self.sweeps * self.sweep_steps


class Plan(NamedTuple):
    chains: int
    trials: list[Schedule]
    finals: list[Schedule]  # for each trial, the run that follows if that trial wins
    short: bool = False  # whether it is the plan of `short.py`
    fine_tunes: bool = False  # whether that plan starts from the module's weights
    scored_rows: int | None = None  # the most held-out rows that there is time to score

    @property
    def runs(self) -> list[Schedule]:
        """The runs in order, if the first trial wins."""
        return [*self.trials, self.finals[0]]

    @property
    def work(self) -> float:
        return sum(schedule.work for schedule in self.runs)


def step_work(task: Task, chains: int, batch_size: int | None) -> float:
    """Return the work of one step of all chains. A `batch_size` of None means all rows."""
    dim = sum(weight.numel() for weight in task.weights.values())
    rows = batch_size or len(task.rows)
    return STEP_OVERHEAD + chains * (rows * task.cost.work + STEP_COST * dim)


def plan(
    task: Task,
    classifies: bool,
    effort: float,
    chains: int | None,
    dynamics: str | None,
    adamw: bool,
) -> Plan:
    """Plan the fit. `chains` and `dynamics` are the user's choices, or None.

    With `adamw` the cold chains have temperature 0, and run AdamW.
    """
    rows, dim = len(task.rows), sum(weight.numel() for weight in task.weights.values())
    style = ADAMW if adamw else HAMILTONIAN
    batch = min(
        task.rows.batch_size or min(style.largest_batch, max(32, rows // 8)), max(1, rows // 2)
    )
    passes = EPOCHS * rows / batch

    affordable = FULL_WORK / step_work(task, CHAINS, rows)
    full = task.rows.batch_size is None and (affordable >= FEWEST_FULL_STEPS or rows <= BATCH_SIZE)
    full = (full and dynamics is None and dim > 1) or dynamics == "mclmc"
    wanted = {
        rows: max(FEWEST_FULL_STEPS, min(FULL_STEPS, affordable)),
        batch: max(FULL_STEPS if full else FEWEST_STEPS, min(MOST_STEPS, passes)),
    }
    main = rows if full else batch
    work = wanted[main] * step_work(task, CHAINS, main)
    share = min(1.0, (AMPLE_WORK / work) ** (2 / 3), MOST_WORK / work)
    count = chains or max(FEWEST_CHAINS, round(CHAINS * share**style.chain_power))

    def schedule(temperature: float, size: int, part: float, warm_part: float) -> Schedule:
        steps = effort * max(FEWEST_FULL_STEPS, wanted[size] * min(1, share * CHAINS / count))
        length = max(steps / SWEEPS, min(SWEEP_STEPS / (1 + full), steps / 30), 2)
        sweeps = max(3, round(part * steps / length))
        warm_up = max(1, round(warm_part * sweeps))
        draw_batches = max(2, min(sweeps - warm_up, KEPT_ELEMENTS // (count * dim)))
        # If memory holds fewer draws than there are sweeps, use fewer and longer sweeps.
        longer = max(1.0, (sweeps - warm_up) / draw_batches)
        sizes = max(1, round(warm_up / longer)), draw_batches, round(length * longer)
        minibatch, factor = (None, 1.0) if size == rows else (size, max(1.0, passes / steps))
        return Schedule(
            temperature, minibatch, *sizes, factor, part * steps * step_work(task, count, size)
        )

    cold = 0.0 if adamw else round(min(COLD, max(COLDEST, COLD_ROWS / rows)), 2)
    if not full:
        trials = [schedule(cold, batch, 0.28, 0.75), schedule(1.0, batch, 0.07, 0.5)]
        return Plan(
            count,
            trials,
            [schedule(cold, batch, 0.65, style.cold_warm_up), schedule(1.0, batch, 0.65, 0.05)],
        )
    trials, finals = [schedule(1.0, rows, 0.35, 0.5)], [schedule(1.0, rows, 0.65, 0.12)]
    if classifies and dynamics is None:
        trials = [schedule(cold, batch, 0.5, 0.3), *trials]
        finals = [schedule(cold, batch, 1.0, 0.1), *finals]
    return Plan(count, trials, finals)
