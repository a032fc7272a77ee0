"""How a fit spends its time. It is counted in work, never by a clock, so a seed fixes the fit."""

from typing import NamedTuple

from torch_bdl.network.data import BATCH_SIZE
from torch_bdl.network.task import Task
from torch_bdl.sampler.stage import SECOND, STEP_COST

CHAINS, FEWEST_CHAINS = 8, 3
# What a step costs however small the network.
STEP_OVERHEAD = 0.0008 * SECOND
# Full batches mix far better by the step. They are used while that many steps are affordable.
FULL_STEPS, FEWEST_FULL_STEPS, FULL_WORK = 8000, 1200, 25 * SECOND
# With minibatches a chain wants so many passes over the rows, within these numbers of steps.
EPOCHS, FEWEST_STEPS, MOST_STEPS = 80, 4000, 30_000
# Beyond this the work grows as the cube root of what is wanted, and beyond the second not at all.
AMPLE_WORK, MOST_WORK = 300 * SECOND, 3600 * SECOND
# A chain's steps are cut into about so many sweeps, each of which can give a draw.
SWEEPS, SWEEP_STEPS = 150, 200
# The draws that are kept, in numbers: 512 MB in single precision.
KEPT_ELEMENTS = 2**27
# Clean labels are predicted best by cold chains on minibatches, and noisy ones by the posterior
# itself, so both are tried. Cold is this many over the rows, within these bounds: few rows need
# chains that differ, and many need a close fit.
COLD_ROWS, COLDEST, COLD = 1000, 0.05, 0.2


class Style(NamedTuple):
    """What suits the cold chains' dynamics."""

    largest_batch: int
    chain_power: float  # where work is short, the chains are cut by this power of the shortfall
    cold_warm_up: float  # the share of the last run on minibatches that gives no draws


# Checkpoints of release 0.2 resume only with the second.
ADAMW, HAMILTONIAN = Style(128, 1 / 3, 0.3), Style(BATCH_SIZE, 1.0, 0.05)


class Schedule(NamedTuple):
    """One run of the kernel."""

    temperature: float
    batch_size: int | None
    warm_up: int  # sweeps
    draw_batches: int
    sweep_steps: int
    step_factor: float  # on the minibatches' step, to make up for too few passes over the rows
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
    finals: list[Schedule]  # what follows each trial, if it is the one that wins


def plan(
    task: Task,
    classifies: bool,
    effort: float,
    chains: int | None,
    dynamics: str | None,
    adamw: bool,
) -> Plan:
    """Choose what the user has not: `chains` and `dynamics` are None unless given.

    With `adamw` the cold chains have temperature 0, and run AdamW.
    """
    rows, dim = len(task.rows), sum(weight.numel() for weight in task.weights.values())
    style = ADAMW if adamw else HAMILTONIAN
    batch = min(
        task.rows.batch_size or min(style.largest_batch, max(32, rows // 8)), max(1, rows // 2)
    )
    passes = EPOCHS * rows / batch

    def step_work(chains: int, batch_size: int) -> float:
        return STEP_OVERHEAD + chains * (batch_size * task.cost.work + STEP_COST * dim)

    affordable = FULL_WORK / step_work(CHAINS, rows)
    full = task.rows.batch_size is None and (affordable >= FEWEST_FULL_STEPS or rows <= BATCH_SIZE)
    full = (full and dynamics is None and dim > 1) or dynamics == "mclmc"
    wanted = {
        rows: max(FEWEST_FULL_STEPS, min(FULL_STEPS, affordable)),
        batch: max(FULL_STEPS if full else FEWEST_STEPS, min(MOST_STEPS, passes)),
    }
    main = rows if full else batch
    work = wanted[main] * step_work(CHAINS, main)
    share = min(1.0, (AMPLE_WORK / work) ** (2 / 3), MOST_WORK / work)
    count = chains or max(FEWEST_CHAINS, round(CHAINS * share**style.chain_power))

    def schedule(temperature: float, size: int, part: float, warm_part: float) -> Schedule:
        steps = effort * max(FEWEST_FULL_STEPS, wanted[size] * min(1, share * CHAINS / count))
        length = max(steps / SWEEPS, min(SWEEP_STEPS / (1 + full), steps / 30), 2)
        sweeps = max(3, round(part * steps / length))
        warm_up = max(1, round(warm_part * sweeps))
        draw_batches = max(2, min(sweeps - warm_up, KEPT_ELEMENTS // (count * dim)))
        # Where fewer draws fit than there are sweeps, the sweeps are longer.
        longer = max(1.0, (sweeps - warm_up) / draw_batches)
        sizes = max(1, round(warm_up / longer)), draw_batches, round(length * longer)
        minibatch, factor = (None, 1.0) if size == rows else (size, max(1.0, passes / steps))
        return Schedule(
            temperature, minibatch, *sizes, factor, part * steps * step_work(count, size)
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
