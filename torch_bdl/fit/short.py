"""The short fit, for a costly pretrained network or a tight time limit: a few AdamW chains.

It compares no temperatures, takes small batches and keeps few draws, so that nearly all of its time
goes into training. It never trains on the held-out rows: its chains grow more confident for as long
as they run, so the calibration of an earlier run would not suit them.
"""

from dataclasses import replace
from itertools import cycle, islice

from torch_bdl.fit import notes
from torch_bdl.fit.plan import ADAMW, CHAINS, Plan, Schedule, step_work
from torch_bdl.fit.runs import Draws, Runner
from torch_bdl.fit.trials import ADAMW_SETTINGS
from torch_bdl.network.data import StreamRows
from torch_bdl.network.prior import Prior
from torch_bdl.network.task import Task

FEWEST_CHAINS, FEWEST_STEPS, SMALLEST_BATCH = 2, 20, 16
# A chain that starts from pretrained weights needs about this many epochs, and this many steps.
EPOCHS, PRETRAINED_STEPS = 10, 100
# A chain that starts from random weights needs at least this many steps.
RANDOM_START_STEPS = 1000
# Another chain is always worth having if it leaves each one this fraction of its steps.
CHEAP_CHAIN = 0.75
# The cycles of the learning rate in the first run, which also shows the real speed, and in the
# final run, where each gives a draw.
FIRST_CYCLES, FINAL_CYCLES = 2, 4
# The other settings learn too slowly for a short run.
SETTINGS = ADAMW_SETTINGS[:4]


def batch_size(task: Task) -> int:
    rows = task.rows
    if isinstance(rows, StreamRows):  # It makes its own batches.
        return rows.batch_size
    size = min(ADAMW.largest_batch, max(SMALLEST_BATCH, len(rows) // 16))
    return min(size, rows.batch_size or size, max(1, len(rows) // 2))


def enough_steps(task: Task, fine_tunes: bool) -> float:
    fewest = PRETRAINED_STEPS if fine_tunes else RANDOM_START_STEPS
    return max(fewest, EPOCHS * len(task.rows) / batch_size(task))


def affordable_chains(task: Task, work: float, fine_tunes: bool) -> int:
    """Return the most chains that `work` can train well."""

    def steps(chains: int) -> float:
        return work / step_work(task, chains, batch_size(task))

    least = min(enough_steps(task, fine_tunes), CHEAP_CHAIN * steps(FEWEST_CHAINS))
    return max(chains for chains in range(FEWEST_CHAINS, CHAINS + 1) if steps(chains) >= least)


def short_plan(task: Task, chains: int, steps: float, fine_tunes: bool) -> Plan:
    """Plan about `steps` steps for each chain."""
    size = batch_size(task)
    length = round(max(steps, FEWEST_STEPS) / (FIRST_CYCLES + FINAL_CYCLES))
    work = length * step_work(task, chains, size)
    first = Schedule(0.0, size, FIRST_CYCLES - 1, 1, length, 1.0, FIRST_CYCLES * work)
    final = Schedule(0.0, size, 0, FINAL_CYCLES, length, 1.0, FINAL_CYCLES * work)
    return Plan(chains, [first], [final], short=True, fine_tunes=fine_tunes)


def sample_briefly(runner: Runner, prior: Prior) -> tuple[Draws, list[str]]:
    """Return the draws, and notes for the report."""
    setup, plan = runner.setup, runner.plan
    prior, tasks = replace(prior, learnt=frozenset()), (setup.parts.kept, None)
    settings = list(islice(cycle(SETTINGS), plan.chains))
    start = runner.run("trial_at_0", plan.trials[0], prior, tasks, None, settings).particles
    draws = runner.run("sampling", plan.finals[0], prior, tasks, start, settings)
    run_notes = [
        notes.OF_SHORT_PLAN,
        *notes.of_run(runner.done[-1], plan.chains, settings, bool(setup.train_mode)),
        *notes.of_draws(draws.length * plan.chains, cold=True),
    ]
    return draws, run_notes
