"""`Posterior.from_weights`: score the user's members, keep those that help, and calibrate them."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_bdl.fit import notes, start
from torch_bdl.fit.copying import initialise_lazy_layers, own_copy
from torch_bdl.fit.judge import FEWEST_ROWS, MAX_SHARPNESS, MIN_COVERAGE, MIN_Z_SCORE, FitReport
from torch_bdl.fit.member_noise import with_noise_of_each, with_noise_of_mixture
from torch_bdl.fit.own_parameters import with_own_parameters
from torch_bdl.fit.population import helpful_members
from torch_bdl.fit.rows import layout_of, rows_from
from torch_bdl.fit.scores import figures_of, row_scores, scored_task, sharpness_for
from torch_bdl.fit.state_dicts import Member, are_equal, load_shared, read_members, stacked
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import forward
from torch_bdl.network.inputs import Inputs
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import Likelihood, Meaning, choose_likelihood
from torch_bdl.network.loaders import is_dataset
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.predict import Prediction
from torch_bdl.network.task import Task
from torch_bdl.report.checks import SamplingWarning
from torch_bdl.run.caller import users_stack_level
from torch_bdl.target.state import validation as checking

# The prior sd of log sharpness. Trained networks are often overconfident by a factor of 2.
PRIOR_SD = 0.5
# Warn if the inputs improve the score by less than this many nats per row.
MIN_GAIN = 0.002
# A module that predicts its noise sd gets a unit of this many median residuals, and at most 1.
NOISE_UNITS_PER_RESIDUAL = 10.0


class Members(NamedTuple):
    """What a posterior is made from."""

    module: nn.Module
    likelihood: Likelihood
    samples: dict[str, Tensor]
    sharpness: float
    report: FitReport
    layout: BatchLayout
    task: Task
    inputs: Inputs  # some of the validation rows


def chosen_members(module: nn.Module, state_dicts: Any, validation: Any, given: Any) -> Members:
    """Return the calibrated survivors. `given` is the user's likelihood."""
    likelihood, module = choose_likelihood(given), own_copy(module)
    if next(module.parameters(), None) is None:
        raise ValueError("The module has no parameters. Pass one that is built like the members.")
    if not is_dataset(validation) and not isinstance(validation, tuple | list):
        raise TypeError(
            f"validation is a {type(validation).__name__}. Give rows that no member has trained "
            "on, as a pair (x, y), a Dataset or a DataLoader."
        )
    layout = layout_of(validation, None)
    x, y = rows_from(validation, "validation", module, layout).sample()
    initialise_lazy_layers(module, x)
    # Each member predicts as it would after load_state_dict, with its own padding rows and so on.
    setattr(module, WITHOUT_RULES, True)

    members = read_members(module, state_dicts)
    numbers, messages = _usable(module, members)
    usable = [members[number] for number in numbers]
    varying = load_shared(module, usable, min(usable, key=partial(_size, module)))
    if start.has_untrained_statistics(module):
        messages.append(
            "A batch norm has seen no data. Pass whole state dicts, which hold its statistics, and "
            "not only the parameters."
        )
    meaning = _meaning(module, likelihood, x, y)
    samples = stacked(module, usable, varying)
    task = scored_task(module, meaning.likelihood, validation, "validation", layout)
    likelihood = _with_noise_unit(meaning.likelihood, task, samples)

    with checking(False), torch.no_grad():
        samples = with_noise_of_each(task, likelihood, samples)
        alive = _survivors(task, likelihood, samples)
        samples = {site: values[alive] for site, values in samples.items()}
        samples = with_noise_of_mixture(task, likelihood, samples)
    prediction = Prediction(task, likelihood, samples)
    sharpness = sharpness_for(prediction, PRIOR_SD)
    figures = figures_of(prediction, sharpness, None, task.targets)

    messages += [*meaning.warnings, *_warnings(prediction, sharpness, figures)]
    all_notes = [
        *_notes(len(members), [numbers[index] for index in alive]),
        *notes.of_layout(layout, is_dataset(validation)),
        *meaning.notes,
    ]
    if samples.keys() - varying:
        all_notes.append("The likelihood's own parameters were fitted on the held-out rows.")
    all_notes += notes.of_calibration(likelihood, sharpness)
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=users_stack_level())
    report = FitReport(figures, messages, all_notes)
    samples = with_own_parameters(samples, likelihood, {})
    return Members(module, likelihood, samples, sharpness, report, layout, task, x)


def _size(module: nn.Module, member: Member) -> float:
    """Return the member's largest weight, or infinity if it holds NaN. A mask may hold infinity."""
    if any(value.isnan().any() for value in member.values()):
        return math.inf
    weights = [member[name] for name, weight in module.named_parameters() if weight.numel()]
    return max(float(weight.abs().max()) for weight in weights)


def _usable(module: nn.Module, members: list[Member]) -> tuple[list[int], list[str]]:
    """Return the positions of the members that are finite and no copies, with warnings."""
    usable: list[int] = []
    diverged, copies = [], []
    for number, member in enumerate(members):
        if _size(module, member) == math.inf:
            diverged.append(number)
        elif any(are_equal(member, members[other]) for other in usable):
            copies.append(number)
        else:
            usable.append(number)
    if not usable:
        raise ValueError("Every state dict holds NaN or infinity. Train the members again.")
    messages = []
    if diverged:
        messages.append(f"The state dicts at {diverged} hold NaN or infinity, and were left out.")
    if copies:
        messages.append(
            f"The state dicts at {copies} are identical to earlier ones, and were left out. "
            "module.state_dict() shares the module's tensors, which later training overwrites. "
            "Take each snapshot with copy.deepcopy(module.state_dict())."
        )
    return usable, messages


def _meaning(module: nn.Module, likelihood: Likelihood, x: Inputs, y: Tensor) -> Meaning:
    weights = {name: p for name, p in module.named_parameters() if p.is_floating_point()}
    probe = OutputProbe.of(partial(forward, module), weights, x)
    return likelihood.interpret(probe, y, None, None)


def _with_noise_unit(likelihood: Likelihood, task: Task, samples: dict[str, Tensor]) -> Likelihood:
    """Lower the least noise sd that a module can predict, if the residuals are small."""
    if not likelihood.has_units:
        return likelihood
    residuals = [likelihood.means(one) - task.targets for one in task.table(samples, pad=False)]
    sizes = torch.stack([each.abs().nanmedian() for each in residuals]).nan_to_num(math.inf)
    return likelihood.with_noise_unit(min(1.0, NOISE_UNITS_PER_RESIDUAL * float(sizes.min())))


def _survivors(task: Task, likelihood: Likelihood, samples: dict[str, Tensor]) -> list[int]:
    """Compare the members, each with its own calibration, and return those that help."""
    y, scores = task.targets, {}
    for index in range(len(next(iter(samples.values())))):
        one = {site: values[index : index + 1] for site, values in samples.items()}
        if task.log_likelihoods(likelihood, one).isfinite().all():
            alone = Prediction(task, likelihood, one)
            sharpness = sharpness_for(alone, PRIOR_SD)
            scores[index] = row_scores(alone, likelihood.calibrated(alone, sharpness, None), y)
    if not scores:
        raise ValueError(
            "No member gives every validation row a finite log likelihood. Check that the "
            "likelihood suits the module's outputs, and that the rows are prepared as in training."
        )
    # With many targets in a row, the best member would otherwise explain every row alone.
    targets = likelihood.with_unit_noise(task.outputs).batch_shape[1:].numel()
    finite = list(scores)
    return [finite[i] for i in helpful_members(torch.stack(list(scores.values())) / targets)]


def _warnings(prediction: Prediction, sharpness: float, figures: dict[str, float]) -> Iterator[str]:
    y = prediction.task.targets
    if len(y) < FEWEST_ROWS:
        yield (
            f"validation has only {len(y)} rows, too few to choose, calibrate or judge the "
            "members. Give more, or treat the intervals as rough."
        )
        return
    remedy = "Check the likelihood, and that the validation rows are prepared as in training."
    predictive = prediction.likelihood.calibrated(prediction, sharpness, None)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0), device="cpu")
    shuffled = row_scores(prediction, predictive, y[order.to(y.device)])
    gains = row_scores(prediction, predictive, y) - shuffled
    if gains.mean() < MIN_GAIN:
        yield f"The members predict the validation rows no better than shuffled ones. {remedy}"
    elif prediction.likelihood.has_units and _has_other_units(predictive.mean, y):
        yield (
            "The validation targets seem to be in other units than the members' outputs: shifting "
            "and scaling the predictions would halve their errors. If the members were trained on "
            "standardised targets, standardise these in the same way."
        )
    if not 1 / MAX_SHARPNESS < sharpness < MAX_SHARPNESS:
        bias = "overconfident" if sharpness < 1 else "underconfident"
        yield f"The members are very {bias}, more than calibration can reliably correct. {remedy}"
    error = math.sqrt(MIN_COVERAGE * (1 - MIN_COVERAGE) / len(y))
    if figures.get("coverage", 1.0) < MIN_COVERAGE - MIN_Z_SCORE * error:
        yield (
            f"The 90% intervals cover only {figures['coverage']:.0%} of the validation targets, "
            f"even after calibration. {remedy}"
        )


def _has_other_units(means: Tensor, y: Tensor) -> bool:
    """Whether a straight line, fitted for each output, halves the mean absolute error."""
    centred, targets = means - means.mean(0), y - y.mean(0)
    slopes = ((centred * targets).sum(0) / centred.square().sum(0)).nan_to_num(0.0, 0.0, 0.0)
    return bool(2 * (targets - slopes * centred).abs().mean() < (y - means).abs().mean())


def _notes(given: int, kept: list[int]) -> Iterator[str]:
    yield (
        "These are your own weights, and not posterior draws. Their spread shows only how much "
        "the members differ, and may understate the uncertainty about the weights."
    )
    removed = sorted(set(range(given)) - set(kept))
    yield (
        f"Birth-death on the held-out score kept {len(kept)} of {given} members."
        + (f" The state dicts at {removed} did not help, and were removed." if removed else "")
    )
    if len(kept) == 1:
        yield "A single member has no epistemic uncertainty."
    yield "The scores and the calibration hold only if no member has trained on those rows."
