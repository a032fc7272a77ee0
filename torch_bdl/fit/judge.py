"""Score a fit on held-out rows, and warn if it looks unreliable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.fit.calibration import choose_sharpness
from torch_bdl.network.likelihoods import Units
from torch_bdl.network.predict import Prediction
from torch_bdl.report.tables import Table, as_html, as_text

FEWEST_ROWS = 20
# Warn that the network was still learning only if later draws beat earlier ones by this many nats
# per row, and by this many standard errors.
MIN_GAIN, MIN_Z_SCORE = 0.05, 3.0
# The gain in nats for training rows. It is larger, as even a finished run keeps improving on them.
NOTABLE_IN_TRAINING = 0.3
# Warn if the sharpness is above this or below its inverse: the correction is too large to trust.
MAX_SHARPNESS = 3.5
# Warn if a regression's 90% intervals clearly cover less than this share of the held-out targets.
MIN_COVERAGE = 0.8


@dataclass(frozen=True, repr=False)
class FitReport:
    """The result of `Posterior.report()`. Print it, or show it in a notebook.

    Attributes:
        held_out: Scores on the held-out rows. It always has `"rows"`, their number, and `"nll"`,
            the mean negative log likelihood of a row. A classifier adds `"accuracy"` and
            `"calibration_error"`. A regression adds `"rmse"` and `"coverage"`, the fraction of
            targets inside the 90% intervals.
        warnings: Reasons not to trust the predictions. Each is also issued as a `SamplingWarning`.
        notes: What the fit chose, and what is approximate.
    """

    held_out: dict[str, float]
    warnings: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[str | Table]:
        formats = {"rows": "{:,.0f}", "accuracy": "{:.1%}", "coverage": "{:.1%}"}
        names = {"rows": "held-out rows", "nll": "NLL", "rmse": "RMSE", "coverage": "90% coverage"}
        header = [names.get(key, key.replace("_", " ")) for key in self.held_out]
        row = [formats.get(key, "{:.3f}").format(value) for key, value in self.held_out.items()]
        return [*(f"Warning: {each}" for each in self.warnings), [header, row], *self.notes]


@dataclass(frozen=True)
class Verdict:
    """The calibration, scores and warnings of some draws on held-out rows."""

    sharpness: float
    figures: dict[str, float]
    warnings: list[str]
    scores: Tensor  # the log likelihood of each row


def judge(prediction: Prediction, units: Units | None, final: bool, warm: bool = False) -> Verdict:
    """Calibrate on the prediction's own rows, and score the result in the user's units.

    Args:
        final: Whether these are the draws that the user gets, and not those of a trial.
        warm: As for `choose_sharpness`.
    """
    sharpness = choose_sharpness(prediction, warm)
    likelihood = prediction.likelihood
    y = prediction.task.targets
    predictive = likelihood.calibrated(prediction, sharpness, units)
    y = y if units is None else units.centre + units.scale * y
    scores = predictive.log_prob(y).reshape(len(y), -1).sum(1)
    figures = {"rows": float(len(y)), "nll": -float(scores.mean())}
    figures |= likelihood.figures(predictive, y)
    warnings = list(_warnings(predictive, y, scores, sharpness))
    error = math.sqrt(MIN_COVERAGE * (1 - MIN_COVERAGE) / len(y))
    if figures.get("coverage", 1.0) < MIN_COVERAGE - MIN_Z_SCORE * error:
        warnings.append(
            f"The 90% intervals cover only {figures['coverage']:.0%} of the held-out targets, even "
            "after calibration. Raise effort, or use a smaller network."
        )
    if final:
        warnings += still_learning(prediction)
    return Verdict(sharpness, figures, warnings, scores)


def _warnings(
    predictive: Distribution, y: Tensor, scores: Tensor, sharpness: float
) -> Iterator[str]:
    if len(y) < FEWEST_ROWS:
        yield (
            f"Only {len(y)} rows were held out, too few to calibrate or judge the fit. Give more "
            "data, or treat the intervals as rough."
        )
        return
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0), device="cpu")
    gains = scores - predictive.log_prob(y[order.to(y.device)]).reshape(len(y), -1).sum(1)
    if not is_clear(gains.clamp(-10, 10), 0.01, 2.0):
        yield (
            "The network predicts held-out rows no better than it would without their inputs. "
            "Check that the inputs are standardised and related to the targets, or raise effort."
        )
    if not 1 / MAX_SHARPNESS < sharpness < MAX_SHARPNESS:
        bias = "overconfident" if sharpness < 1 else "underconfident"
        yield (
            f"The draws were very {bias} on held-out rows, more than calibration can reliably "
            "correct. Raise effort, or change the size of the network."
        )


def still_learning(prediction: Prediction, least: float = MIN_GAIN) -> Iterator[str]:
    """Yield a warning if the later draws predict the rows clearly better than the earlier."""
    scores = prediction.task.log_likelihoods(prediction.likelihood, prediction.samples)
    early, late = (half.logsumexp(0) for half in scores[len(scores) % 2 :].chunk(2))
    if is_clear(late - early, least, MIN_Z_SCORE):
        yield (
            f"The network was still learning: its later draws predict the rows better than "
            f"the earlier, by {float((late - early).mean()):.2f} nats per row. Raise effort."
        )


def is_clear(gains: Tensor, least: float, errors: float) -> bool:
    """Whether the mean gain exceeds both `least` and `errors` standard errors."""
    if len(gains) < 2:
        return False
    return bool(gains.mean() > (errors * gains.std() / math.sqrt(len(gains))).clamp(min=least))
