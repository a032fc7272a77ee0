"""What a fit's report says was chosen, and what is approximate."""

from collections.abc import Iterator, Mapping

from torch_bdl.fit.plan import Leg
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


def of_prior(scales: Mapping[str, float], how: str, start: str | None) -> Iterator[str]:
    if start is not None:
        yield f"The chains started from {start}, and the prior is centred there."
    if scales:
        found = ", ".join(f"{scale:.2g} for {name}" for name, scale in scales.items())
        if len(scales) > LISTED:
            found = f"{min(scales.values()):.2g} to {max(scales.values()):.2g}"
        yield f"The prior's sd was {how}: {found}."


def of_sampler(leg: Leg, chains: int, births: int, nlls: Mapping[float, float]) -> Iterator[str]:
    how = "microcanonical Langevin on all rows"
    if leg.batch_size is not None:
        how = f"Hamiltonian dynamics on minibatches of {leg.batch_size}"
    yield (
        f"{chains * leg.hand_outs:,} draws from {chains} chains of {leg.steps:,} steps after "
        f"training, by {how}. Chains that lagged and were reborn from others: {births}."
    )
    if len(nlls) > 1:
        tried = " and ".join(f"{nll:.3f} at {temperature:g}" for temperature, nll in nlls.items())
        yield f"The temperature is {leg.temperature:g}: in trials the held-out NLL was {tried}."
    yield (
        "The draws are approximate: no Metropolis test corrects the steps, and each chain stays "
        "near its own mode."
        + " Below a temperature of 1 they are surer than the posterior."
        * (leg.temperature < 1)
    )
    if leg.step_factor > 2:
        yield (
            f"Passes over the rows were few, so the steps are {leg.step_factor:.0f} times the "
            "usual length. That overstates the epistemic uncertainty; more effort shortens them."
        )


def of_calibration(likelihood: Likelihood, sharpness: float) -> Iterator[str]:
    flatters = "That was chosen on the held-out rows, which flatters their figures a little."
    if isinstance(likelihood, Classifier):
        yield f"Calibration raises the probabilities to the power {sharpness:.2f}. {flatters}"
    elif isinstance(likelihood, Regression):
        yield f"Calibration multiplies the predictive spread by {1 / sharpness:.2f}. {flatters}"
    else:
        yield "A likelihood that is given as a function is not calibrated."
