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
# Minibatches fit a network better when it is cold. Noisy data want 1, so both are tried.
COLD = 0.2


class Leg(NamedTuple):
    """One run of the kernel."""

    warm_up: int  # sweeps
    hand_outs: int
    sweep_steps: int


class Plan(NamedTuple):
    batch_size: int | None
    chains: int
    trials: dict[float, Leg]  # by temperature, in order. Each goes on from the last.
    final: Leg
    work: float = 0.0
    step_factor: float = 1.0  # on the minibatches' step, to make up for too few passes

    @property
    def sweeps(self) -> int:
        return sum(leg.warm_up + leg.hand_outs for leg in (*self.trials.values(), self.final))

    @property
    def steps(self) -> int:
        legs = *self.trials.values(), self.final
        return sum((leg.warm_up + leg.hand_outs) * leg.sweep_steps for leg in legs)


def plan(task: Task, effort: float, chains: int | None, dynamics: str | None) -> Plan:
    """Choose what the user has not: `chains` and `dynamics` are None unless given."""
    rows, dim = len(task.rows), sum(weight.numel() for weight in task.weights.values())

    def step_work(chains: int, batch_size: int) -> float:
        return STEP_OVERHEAD + chains * (batch_size * task.cost.work + STEP_COST * dim)

    affordable = FULL_WORK / step_work(CHAINS, rows)
    full = task.rows.batch_size is None and (affordable >= FEWEST_FULL_STEPS or rows <= BATCH_SIZE)
    if (full and dynamics is None and dim > 1) or dynamics == "mclmc":
        batch_size, wanted = rows, max(FEWEST_FULL_STEPS, min(FULL_STEPS, affordable))
    else:
        batch_size = min(task.rows.batch_size or BATCH_SIZE, max(1, rows // 2))
        wanted = max(FEWEST_STEPS, min(MOST_STEPS, EPOCHS * rows / batch_size))

    work = wanted * step_work(CHAINS, batch_size)
    share = min(1.0, (AMPLE_WORK / work) ** (2 / 3), MOST_WORK / work)
    chains = chains or max(FEWEST_CHAINS, round(CHAINS * share))
    steps = effort * max(FEWEST_FULL_STEPS, min(wanted, wanted * share * CHAINS / chains))
    length = max(steps / SWEEPS, min(SWEEP_STEPS / (1 + (batch_size == rows)), steps / 30), 2)

    def leg(share: float, warm_share: float) -> Leg:
        sweeps = max(3, round(share * steps / length))
        warm_up = max(1, round(warm_share * sweeps))
        hand_outs = max(2, min(sweeps - warm_up, KEPT_ELEMENTS // (chains * dim)))
        # Where fewer draws fit than there are sweeps, the sweeps are longer.
        longer = max(1.0, (sweeps - warm_up) / hand_outs)
        return Leg(max(1, round(warm_up / longer)), hand_outs, round(length * longer))

    if batch_size == rows:
        chosen = Plan(None, chains, {1.0: leg(0.35, 0.5)}, leg(0.65, 0.12))
    else:
        trials = {COLD: leg(0.28, 0.75), 1.0: leg(0.07, 0.5)}
        factor = max(1.0, EPOCHS * rows / batch_size / steps)
        chosen = Plan(batch_size, chains, trials, leg(0.65, 0.05), step_factor=factor)
    return chosen._replace(work=chosen.steps * step_work(chains, batch_size))
