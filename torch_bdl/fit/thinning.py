"""Choose a few draws that predict as well as all of them, and calibrate those.

The score of a choice has two parts. One is the log likelihood of the held-out targets, if the draws
have not seen them. The other is that of targets simulated from the whole posterior at the same
inputs, which keeps the choice from fitting the noise in a few real ones.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.fit.judge import FitReport
from torch_bdl.fit.scores import Simulated, figures_of, sharpness_for
from torch_bdl.network.labels import IGNORED_LABEL
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.predict import Prediction
from torch_bdl.network.task import Task
from torch_bdl.target.state import private_rng, validation

# About this many targets are simulated, and together they count as this many held-out rows.
SIMULATED_TARGETS, SIMULATED_WORTH = 8000, 500
# The prior sd of log sharpness. It is wide, as one draw may need much more correction than many.
PRIOR_SD = 1.0
# A draw's likelihood counts as at least this fraction of the best draw's, so that logs are finite.
MIN_RATIO = 1e-30


class HeldOut(NamedTuple):
    """The rows that a posterior was calibrated on. They stay in memory, and are never saved."""

    task: Task  # with the targets in `units`
    units: Units | None
    seen: bool  # whether the draws trained on them

    @classmethod
    def of(cls, task: Task, units: Units | None, seen: bool) -> "HeldOut":
        """Keep only the task's own rows, and not the data that they were taken from."""
        return cls(replace(task, given=task.rows), units, seen)


class Whole(NamedTuple):
    """The parts of a posterior that thinning changes."""

    samples: dict[str, Tensor]  # the first draw of every chain, then the second, and so on
    chains: int
    sharpness: float
    report: FitReport


@torch.no_grad()
def thinned(whole: Whole, count: int, likelihood: Likelihood, held_out: HeldOut | None) -> Whole:
    """Keep `count` draws. In the result each counts as a chain of its own."""
    total = len(next(iter(whole.samples.values())))
    if count == total:
        return whole._replace(samples=_take(whole.samples, list(range(total))))
    lines = _by_chain(total, whole.chains)
    if held_out is None:
        return _by_position(whole, lines, count)
    task = held_out.task
    every = Prediction(task, likelihood, whole.samples)
    simulated = _simulated(every, whole.sharpness)
    if held_out.seen and simulated is None:
        return _by_position(whole, lines, count)
    groups = [part for line in lines for part in _split(line, math.ceil(count / len(lines)))]
    scores, weights = _scores(every, simulated, held_out.seen)
    samples = _take(whole.samples, _greedy(scores, weights, groups, count))
    few = Prediction(task, likelihood, samples)
    sharpness = sharpness_for(few, PRIOR_SD, simulated, held_out.seen)
    report = _report(whole, total, few, sharpness, held_out)
    return Whole(samples, count, sharpness, report)


def chains_in(report: FitReport, total: int) -> int:
    """Return the number of chains of a posterior that an earlier release made.

    Only its report has that number. Without one, each draw counts as a chain.
    """
    found = re.search(r"(\d+) chains (?:at|of) ", " ".join(report.notes))
    return int(found[1]) if found else total


def _by_position(whole: Whole, lines: list[list[int]], count: int) -> Whole:
    """Choose draws that are evenly spread over the chains, and within each, with no scores."""
    chosen = []
    for number, line in enumerate(lines):
        share = (number + 1) * count // len(lines) - number * count // len(lines)
        chosen += [part[-1] for part in _split(line, share)]
    note = (
        f"{count:,} of {sum(map(len, lines)):,} draws were kept, spread evenly over the chains. No "
        "held-out rows were at hand, so the scores above and the calibration are still those from "
        "before. Fewer draws are more confident: check them with evaluate(), or thin before saving."
    )
    report = replace(whole.report, notes=[*whole.report.notes, note])
    return Whole(_take(whole.samples, chosen), count, whole.sharpness, report)


def _report(
    whole: Whole, total: int, few: Prediction, sharpness: float, held_out: HeldOut
) -> FitReport:
    before, describe = whole.report, few.likelihood.describe_calibration
    note = f"{few.draws:,} of {total:,} draws were kept, from across the chains. "
    figures, units, y = before.held_out, held_out.units, held_out.task.targets
    if held_out.seen:
        note += (
            "They had trained on the held-out rows, so they were chosen and calibrated to match "
            "the predictions of all the draws there. The scores above are still those from "
            "before: check the new ones with evaluate()."
        )
    else:
        y = y if units is None else units.centre + units.scale * y
        figures = figures_of(few, sharpness, units, y)
        note += (
            "They were chosen and calibrated on the held-out rows, so the scores above, which are "
            f"theirs, are optimistic. The NLL was {before.held_out['nll']:.3f} before."
        )
    notes = [each for each in before.notes if not each.startswith(describe(whole.sharpness))]
    return replace(before, held_out=figures, notes=[*notes, note, describe(sharpness)])


def _take(samples: Mapping[str, Tensor], chosen: list[int]) -> dict[str, Tensor]:
    return {site: values[chosen] for site, values in samples.items()}


def _simulated(every: Prediction, sharpness: float) -> Simulated | None:
    """Draw targets from the calibrated posterior, or return None if that is impossible."""
    y, likelihood = every.task.targets, every.likelihood
    copies = math.ceil(SIMULATED_TARGETS / y.numel())
    predictive = likelihood.calibrated(every, sharpness, None)
    try:
        with private_rng(0):
            simulated = predictive.sample((copies,))
    except NotImplementedError:  # a user's distribution that has only a density
        return None
    if likelihood.allows_padding and not y.is_floating_point():
        simulated = simulated.masked_fill(y == IGNORED_LABEL, IGNORED_LABEL)
    return Simulated(simulated, SIMULATED_WORTH / (copies * len(y)))


def _scores(every: Prediction, simulated: Simulated | None, seen: bool) -> tuple[Tensor, Tensor]:
    """Return the log likelihoods (draws, columns) of all the targets, and each column's weight."""
    likelihood, parts = every.likelihood, []
    if not seen:
        parts.append((every.task.log_likelihoods(likelihood, every.samples), 1.0))
    if simulated is not None:
        by_draw = []
        with validation(False):
            for outputs, noise in every.outputs():
                for draw, one in enumerate(outputs):
                    law = likelihood.by_row(one, None if noise is None else noise[draw])
                    by_draw.append(law.log_prob(simulated.y).flatten())
        parts.append((torch.stack(by_draw), simulated.weight))
    weights = torch.cat([torch.full_like(scores[0], weight) for scores, weight in parts])
    return torch.cat([scores for scores, _ in parts], 1).float(), weights.float()


def _greedy(scores: Tensor, weights: Tensor, groups: list[list[int]], count: int) -> list[int]:
    """Repeatedly add the draw that most improves the mixture, with at most one from each group."""
    scores = scores.nan_to_num(-math.inf)
    ratios = (scores - scores.amax(0)).exp().nan_to_num(0.0).clamp(min=MIN_RATIO)
    mixture, left, chosen = torch.zeros_like(ratios[0]), groups, set()
    for _ in range(count):
        candidates = [draw for group in left for draw in group]
        gains = ratios[candidates].add_(mixture).log_() @ weights
        best = candidates[int(gains.argmax())]
        chosen.add(best)
        mixture = mixture + ratios[best]
        left = [group for group in left if best not in group]
    # In the order of the chains, so that `_by_position` can thin the result again.
    return [draw for group in groups for draw in group if draw in chosen]


def _by_chain(total: int, chains: int) -> list[list[int]]:
    """Return the positions of each chain's draws."""
    if total % chains:  # The user has changed `samples`.
        chains = total
    return [list(range(chain, total, chains)) for chain in range(chains)]


def _split(draws: list[int], parts: int) -> list[list[int]]:
    return [draws[i * len(draws) // parts : (i + 1) * len(draws) // parts] for i in range(parts)]
