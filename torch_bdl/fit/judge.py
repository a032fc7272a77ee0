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
from torch_bdl.network.weighting import row_sums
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
# The inputs help if the true targets score this many sds above targets that are shuffled this many
# times, or if they beat one prediction for all rows by this many nats per row.
USEFUL_Z_SCORE, SHUFFLES, USEFUL_GAIN = 2.0, 64, 0.02


@dataclass(frozen=True, repr=False)
class FitReport:
    """The result of `Posterior.report()`. Print it, or show it in a notebook.

    Attributes:
        held_out: Scores on the held-out rows. It always has `"rows"`, their number, and `"nll"`,
            the mean negative log likelihood of a row. A classifier adds `"accuracy"` and
            `"calibration_error"`. A regression adds `"rmse"` and `"coverage"`, the fraction of
            targets inside the 90% intervals. If a trained module may have seen all the rows, there
            are 0 rows, and the NLL is NaN.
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
        tables = [[header, row]] if self.held_out.get("rows") else []
        return [*(f"Warning: {each}" for each in self.warnings), *tables, *self.notes]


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
    scores = prediction.task.scores(likelihood, predictive, y)
    figures = {"rows": float(len(y)), "nll": -float(scores.mean())}
    figures |= prediction.task.figures(likelihood, predictive, y)
    is_weighted = prediction.task.weighted(likelihood, y) is not None
    unweighted = row_sums(predictive.log_prob(y)) if is_weighted else scores
    warnings = list(_warnings(predictive, y, unweighted, sharpness))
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
    if _ignores_inputs(predictive, y, scores):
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


def _ignores_inputs(predictive: Distribution, y: Tensor, scores: Tensor) -> bool:
    """Whether the predictions fit their own rows' targets no better than those of other rows."""
    if (y == y[0]).all():  # The held-out rows lack a rare class, so they cannot tell.
        return False
    generator = torch.Generator().manual_seed(0)

    def shuffled_gains() -> Tensor:
        """For each target, its score under a random row's prediction minus that under its own."""
        order = torch.randperm(len(y), generator=generator, device="cpu").to(y.device)
        shuffled = predictive.log_prob(y[order]).reshape(len(y), -1).sum(1)
        return (shuffled[order.argsort()] - scores).clamp(-10, 10)

    if is_clear(-shuffled_gains(), USEFUL_GAIN, MIN_Z_SCORE):
        return False
    # With a rare class, a few rows hold all the gain, so its standard error is large. The spread
    # over many shuffles is a much more sensitive test.
    gains = torch.stack([shuffled_gains() for _ in range(SHUFFLES)])
    if -gains.mean() > USEFUL_Z_SCORE * gains.mean(1).std():
        return False
    gain_of_constant = gains.logsumexp(0).mean() - math.log(SHUFFLES)
    return not -gain_of_constant > USEFUL_GAIN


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
