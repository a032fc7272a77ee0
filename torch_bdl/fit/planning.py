"""Make a fit's plan, or take up the one that its checkpoint followed."""

import os
from typing import Any

from torch_bdl.fit import short
from torch_bdl.fit.budget import Planner
from torch_bdl.fit.pace import Pace, PlanFile, TimedPace
from torch_bdl.fit.plan import Plan
from torch_bdl.fit.prepare import Setup
from torch_bdl.fit.runs import beside
from torch_bdl.fit.speed import Speed
from torch_bdl.network.limits import TimeLimit, check_draws_fit, warn_of_days


def choose_pace(planner: Planner, effort: float, limit: TimeLimit | None, checkpoint: Any) -> Pace:
    """Return what sets the length of each run. Its `file.plan` is the plan."""
    setup, speed = planner.setup, Speed(planner.setup)
    path = beside(checkpoint, "plan") if checkpoint else None
    if path and os.path.exists(checkpoint):
        # A checkpoint with no plan beside it followed the ordinary plan.
        file = PlanFile.read(path) if path.exists() else PlanFile(planner.ordinary(effort), None)
        if limit is not None and file.path is None:
            raise ValueError(
                f"The checkpoint {str(checkpoint)!r} is from a fit with no time limit. Leave "
                "max_seconds out, or name a new file to start again."
            )
        if limit is not None:
            size = short.batch_size(setup.parts.kept)
            speed.measure(file.plan.chains, size, limit.seconds)
    elif limit is not None:
        file = PlanFile(planner.timed(effort, limit, speed), path)
    else:
        file = PlanFile(planner.untimed(effort), path)
        if file.plan != planner.ordinary(effort):
            file.write()
        elif path and path.is_file():  # It belongs to a checkpoint that was deleted.
            path.unlink()
    _check_size(setup, file.plan, warns=limit is None)
    return Pace(file) if limit is None else TimedPace(file, limit, speed)


def with_planned_rows(setup: Setup, plan: Plan, seen: bool) -> Setup:
    """Leave out the held-out rows that there is no time to score, and a short plan's refit."""
    parts = setup.parts
    if plan.scored_rows is not None and plan.scored_rows < len(parts.held_out.rows):
        parts = parts._replace(held_out=parts.held_out.in_memory(plan.scored_rows))
    if plan.short:
        task = parts.whole if seen else parts.kept
        parts = parts._replace(whole=task, kept=task)
    return setup._replace(parts=parts)


def _check_size(setup: Setup, plan: Plan, warns: bool) -> None:
    task = setup.parts.kept
    weights, like = sum(weight.numel() for weight in task.weights.values()), task.outputs
    check_draws_fit(plan.chains * plan.finals[0].draw_batches, weights, like.dtype, like.device)
    if warns:
        warn_of_days(plan.work, like.device, "lower effort, pass max_seconds")
