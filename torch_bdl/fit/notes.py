"""The text of a fit's notes, which say what was chosen and what is approximate."""

from collections.abc import Iterator, Mapping, Sequence

from torch_bdl.fit.plan import Schedule
from torch_bdl.fit.units import Freedom
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.chains.plan import ChainSetting
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.task import Task

# The most names or prior scales that a note lists. More scales are given as a range.
MAX_LISTED = 6

OF_SHORT_PLAN = (
    "The network is costly for the time allowed, so the fit ran only AdamW chains, with no trial "
    "at temperature 1 and no birth-death. More effort or time may improve it."
)


def of_layout(layout: BatchLayout, from_dataset: bool) -> Iterator[str]:
    if not from_dataset:
        return
    part = f"the entry {layout.target!r}"
    if isinstance(layout.target, int):
        part = "the last part" if layout.target == -1 else f"part {layout.target}"
    yield f"The targets y are {part} of each batch (target={layout.target!r})."


def of_frozen(names: list[str]) -> Iterator[str]:
    if names:
        listed = ", ".join(names[:MAX_LISTED])
        if len(names) > MAX_LISTED:
            listed += f" and {len(names) - MAX_LISTED} more"
        yield f"No gradient reaches {listed}. They stay fixed, as they would in training."


def of_units(
    units: Units | None, freedom: Freedom, asked: bool | None, predicts: bool
) -> Iterator[str]:
    if units is not None:
        how = "standardised" if all(freedom) else "centred" if freedom.shift else "scaled"
        yield (
            f"The targets were {how}: `samples` describe those, and predictions are in the "
            "targets' own units. To leave them alone, pass rescale_targets=False."
        )
        return
    reason = "they are near the scale of the module's outputs"
    if asked is False:
        reason = "you asked"
    elif predicts and not asked:
        reason = "the module predicts them already"
    elif not all(freedom):
        reason = "the module's last layer could not undo the rescaling"
    yield f"The targets were not rescaled, as {reason} (rescale_targets=)."


def of_start(trained: bool, pretrained: bool, assumed_unseen: bool) -> Iterator[str]:
    """`pretrained` means that the fit first trained the module, to set its batch norms."""
    centred = "and the prior is centred there"
    if pretrained:
        yield (
            "The module was taken to be untrained (trained=), as its batch norm has seen no data. "
            f"The chains started from weights that AdamW trained, {centred}."
        )
    elif not trained:
        yield (
            "The module was taken to be untrained, so the chains started from random weights. To "
            "start from its own, pass trained=True."
        )
    else:
        yield (
            f"The chains started from the module's trained weights, {centred}. To start from "
            "random weights, pass trained=False."
        )
        if assumed_unseen:
            yield (
                "The held-out rows were taken to be new to the module, as it does not fit them yet "
                "or is too small to have memorised them. If part of it was trained on them, pass "
                "unseen rows as validation=."
            )


def of_time_limit(seconds: float | None) -> Iterator[str]:
    if seconds is not None:
        yield (
            f"The runs' lengths were chosen to end within {seconds:.3g} s, so the same seed may "
            "give other draws."
        )


def of_data(task: Task, kept: int, refitted: bool, unscored: bool) -> Iterator[str]:
    if unscored:
        yield f"The draws are from {len(task.rows) if refitted else kept:,} rows."
    elif refitted:
        yield (
            f"Those scores are from a first run on {kept:,} rows. The draws are from a second on "
            f"all {len(task.rows):,}, with the same calibration."
        )
    else:
        yield f"The draws are from {kept:,} rows, and never trained on the held-out ones."
    if task.rows is not task.given:
        yield "The frozen part ran once for each row, so any random augmentation was drawn once."


def of_prior(scales: Mapping[str, float], how: str) -> Iterator[str]:
    if scales:
        found = ", ".join(f"{scale:.2g} for {name}" for name, scale in scales.items())
        if len(scales) > MAX_LISTED:
            found = f"{min(scales.values()):.2g} to {max(scales.values()):.2g}"
        yield f"The prior's sd was {how}: {found}."


def of_trials(nlls: Mapping[float, float], lagged: int, born: int) -> Iterator[str]:
    if len(nlls) > 1:
        tried = " and ".join(f"{nll:.3f} at {temperature:g}" for temperature, nll in nlls.items())
        yield (
            f"In trials the held-out NLL, by temperature, was {tried}. The colder trial goes on "
            "only if its lead is clear."
        )
    yield (
        f"Chains replaced because they predicted worse than the rest: {lagged}. Chains copied "
        f"from those that added most to the held-out score: {born}."
    )


def of_run(
    schedule: Schedule, chains: int, settings: Sequence[ChainSetting], random: bool
) -> Iterator[str]:
    how = "microcanonical Langevin on all rows"
    if schedule.batch_size is not None:
        how = f"Hamiltonian dynamics on minibatches of {schedule.batch_size}"
    if settings:
        rates, decays, noises = map(_span, zip(*settings, strict=True))
        how = (
            f"cycles of AdamW on minibatches of {schedule.batch_size}, with {rates} times the "
            f"usual learning rate, {decays} times the usual weight decay, and a weight noise of "
            f"{noises}"
        )
    yield (
        f"{chains} chains at temperature {schedule.temperature:g} took {schedule.steps:,} "
        f"steps after the trials, by {how}."
    )
    if random:
        yield (
            "They learnt with the module's dropout or other random layers on, and predict with "
            "them off. To learn without, pass train_mode=False."
        )
    if schedule.step_factor > 2 and not settings:
        yield (
            f"There were few epochs, so the steps are {schedule.step_factor:.0f} times the usual "
            "length. That overstates the epistemic uncertainty. Raise effort to shorten them."
        )


def of_draws(count: int, cold: bool) -> Iterator[str]:
    note = (
        f"The {count:,} draws are approximate: no Metropolis test corrects the steps, and each "
        "chain stays near its own mode."
    )
    if cold:
        note += " Below a temperature of 1 they are more confident than the posterior."
    yield note


def _span(values: Sequence[float]) -> str:
    return " to ".join(f"{value:.3g}" for value in sorted({min(values), max(values)}))


def of_calibration(likelihood: Likelihood, sharpness: float) -> Iterator[str]:
    note = likelihood.describe_calibration(sharpness)
    if likelihood.sharpness_prior_sd(warm=False) is not None:
        note += " That was chosen on the held-out rows, so their scores are slightly optimistic."
    yield note
