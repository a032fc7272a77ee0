"""What a fit's report says was chosen, and what is approximate."""

from collections.abc import Iterator, Mapping

from torch import Tensor

from torch_bdl.fit.judge import Verdict
from torch_bdl.fit.plan import Plan
from torch_bdl.network.likelihoods import Classifier, Likelihood, Regression
from torch_bdl.network.task import Task

# More of a module's learnt scales than this are given as a range.
LISTED = 6


def of_data(task: Task, kept: int, refitted: bool, standardised: bool) -> Iterator[str]:
    if refitted:
        yield (
            f"Those figures are from a first run on {kept:,} rows. The draws are from a second on "
            f"all {len(task.rows):,}, with the same calibration."
        )
    else:
        yield f"The draws are from {kept:,} rows, and never trained on the held-out ones."
    if task.rows is not task.given:
        yield "The frozen part ran once for each row, so any random augmentation was drawn once."
    if standardised:
        yield (
            "The targets were standardised: `samples` describe those, and predictions are in the "
            "targets' own units."
        )


def of_prior(scales: Mapping[str, float], start: str | None, held: bool) -> Iterator[str]:
    if start is not None:
        yield f"The chains started from {start}, and the prior is centred there."
    if scales:
        found = ", ".join(f"{scale:.2g} for {name}" for name, scale in scales.items())
        if len(scales) > LISTED:
            found = f"{min(scales.values()):.2g} to {max(scales.values()):.2g}"
        yield f"The prior's sd was learnt{' in warm-up, then held' * held}: {found}."


def of_sampler(
    plan: Plan,
    temperature: float,
    verdicts: Mapping[float, Verdict],
    samples: Mapping[str, Tensor],
    births: int,
) -> Iterator[str]:
    how = "microcanonical Langevin on all rows"
    if plan.batch_size is not None:
        how = f"Hamiltonian dynamics on minibatches of {plan.batch_size}"
    yield (
        f"{len(next(iter(samples.values()))):,} draws from {plan.chains} chains of {plan.steps:,} "
        f"steps, by {how}. {births} lagging chains died in warm-up, and were reborn from others."
    )
    if plan.step_factor > 2:
        yield (
            f"Passes over the rows were few, so the steps are {plan.step_factor:.0f} times the "
            "usual length. That overstates the epistemic uncertainty; more effort shortens them."
        )
    if len(verdicts) > 1:
        tried = " and ".join(f"{v.figures['nll']:.3f} at {t:g}" for t, v in verdicts.items())
        yield f"The temperature is {temperature:g}: in short trials the held-out NLL was {tried}."
    yield (
        "The draws are approximate: no Metropolis test corrects the steps, and each chain stays "
        "near its own mode"
        + (
            ". Below a temperature of 1 they are surer than the posterior."
            if temperature < 1
            else "."
        )
    )


def of_calibration(likelihood: Likelihood, sharpness: float) -> Iterator[str]:
    flatters = "That was chosen on the held-out rows, which flatters their figures a little."
    if isinstance(likelihood, Classifier):
        yield f"Calibration raises the probabilities to the power {sharpness:.2f}. {flatters}"
    elif isinstance(likelihood, Regression):
        yield f"Calibration multiplies the predictive spread by {1 / sharpness:.2f}. {flatters}"
    else:
        yield "A likelihood that is given as a function is not calibrated."
