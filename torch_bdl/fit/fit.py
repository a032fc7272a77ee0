"""`fit_network`: set up, run trials, sample, then calibrate on held-out rows."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torch_bdl.core.changes import exclusive
from torch_bdl.core.threads import entry_point
from torch_bdl.fit import notes, seen, start
from torch_bdl.fit.budget import Planner
from torch_bdl.fit.given_weights import GivenWeights
from torch_bdl.fit.judge import NOTABLE_IN_TRAINING, FitReport, Verdict, judge, still_learning
from torch_bdl.fit.keywords import refuse_unknown_keywords
from torch_bdl.fit.own_parameters import of_own_parameters, with_own_parameters
from torch_bdl.fit.pace import CHECK_FRACTION
from torch_bdl.fit.plain import behind_plain_network
from torch_bdl.fit.plan import Plan
from torch_bdl.fit.planning import choose_pace, with_planned_rows
from torch_bdl.fit.posterior import Posterior
from torch_bdl.fit.prepare import Overrides, Setup, set_up
from torch_bdl.fit.runs import Draws, Runner, beside
from torch_bdl.fit.same_module import module_check
from torch_bdl.fit.sampling import sample
from torch_bdl.fit.short import sample_briefly
from torch_bdl.fit.thinning import HeldOut
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.data import BATCH_SIZE
from torch_bdl.network.layers import with_padding_rows
from torch_bdl.network.likelihoods import Likelihood, choose_likelihood
from torch_bdl.network.limits import TimeLimit, setting_up_within
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior, learnt_prior
from torch_bdl.network.task import Task
from torch_bdl.report.checks import SamplingWarning
from torch_bdl.run.caller import users_stack_level
from torch_bdl.run.options import NETWORK_DYNAMICS, is_number
from torch_bdl.run.paths import absolute_paths
from torch_bdl.run.stored.disk import load_whole, save_whole
from torch_bdl.target.state import private_rng

# Warn if more than this fraction of the sweeps diverged and were undone.
MAX_FAILED_FRACTION = 0.1
# The degrees of freedom of the multivariate t prior on a matrix whose variance is learnt. Heavy
# tails allow the large weights that noise-free labels need.
DEGREES = 1.0
# The degrees of freedom for a classifier's matrices other than the last. The layers' scales
# multiply, and separable labels do not bound the product. Heavy tails in every layer would
# therefore make the classifier overconfident.
HIDDEN_DEGREES = 10.0
# Under a time limit, training the batch norms takes at most this fraction of it.
PRETRAINING_FRACTION = 0.3


@entry_point
@torch.inference_mode(False)
def fit_network(
    module: nn.Module,
    data: Any,
    likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
    *,
    validation: Any = None,
    effort: float = 1.0,
    max_seconds: float | None = None,
    trained: bool | None = None,
    rescale_targets: bool | None = None,
    target: int | str | None = None,
    channel_axis: int | None = None,
    probabilities: bool | None = None,
    train_mode: bool | None = None,
    class_weights: Any = None,
    row_weights: Any = None,
    validation_weights: Any = None,
    missing_targets: bool = False,
    **kernel_options: Any,
) -> Posterior:
    """Sample a module's weights, and calibrate its predictions on held-out rows.

    The draws are approximate, and `report()` says how. The module is not modified. If it has been
    trained, the chains start from its weights and the prior is centred there.

    `trained`, `rescale_targets`, `target`, `channel_axis`, `probabilities` and `train_mode` are
    guessed by default. The report names each guess.

    Args:
        module: Maps inputs of shape `(rows, ...)` to outputs of shape `(rows, ...)`, as for
            `BayesianNetwork`. Parameters with `requires_grad=False` stay fixed.
        data: `(x, y)`, a `Dataset` or a `DataLoader`. Standardise the inputs. Several inputs are
            passed as the arguments of `forward`, or else as one argument. Any dataset but a
            `TensorDataset` is read one batch at a time, so its random augmentation is drawn again
            for each minibatch.
        likelihood: `"gaussian"`, `"heteroscedastic"`, `"student_t"`, `"poisson"`,
            `"negative_binomial"`, `"categorical"`, `"bernoulli"`, or a function from the outputs
            to a distribution, as for `BayesianNetwork`. A function's own parameters are sampled
            too. Its predictions are not calibrated.
        validation: The held-out rows that calibrate and score the fit, in any form that `data`
            takes. By default a fifth of `data`, and 2,000 rows at most. They are read once, up to
            1 GB. A trained module that already fits `data` is calibrated and scored only if you
            pass rows that it has not seen, or if it has at most one weight for 25 rows, which is
            too few to memorise them. A pretrained body under a new head does not fit `data` yet.
        effort: Multiplies the number of steps, and so the time.
        max_seconds: The time that the fit may take. It times a few steps and fills this time, with
            up to 10 times the steps that `effort` gives. The seed then does not fix the
            draws. If even the shortest fit would take longer, it raises a `ValueError` at once.
        trained: Whether the chains start from the module's weights. By default they do if it
            predicts the data, or if its weights do not look random.
        rescale_targets: Whether a regression's targets are standardised for the fit. By default
            they are, unless the module already predicts them or cannot be rescaled, as with a final
            `Softplus`. For counts, the log of the mean count is added to an untrained module's
            outputs instead. Predictions are always in the original units.
        target: The position or the key of y in each batch of a dataset. By default the last part,
            or a dict's `labels`, `label`, `targets`, `target` or `y`.
        channel_axis: The axis of the outputs that holds the classes, or a regression's channels.
            By default the class axis follows from the shape of y, with a warning if several match.
            Each channel has its own noise sd. Outputs that come from one shared layer, such as
            flattened time steps, share their units and their noise sd.
        probabilities: Whether a classifier's outputs are probabilities, and not logits. By default
            they are if they always lie in [0, 1] and, for `"categorical"`, sum to 1.
        train_mode: Whether chains below temperature 1 learn with the module's dropout and other
            random layers on. By default they do, unless a frozen part's outputs are cached. Layers
            with buffers stay in eval mode.
        class_weights: One weight for each class, as for `cross_entropy`, a dict from classes to
            weights, or `"balanced"`. For `"bernoulli"`, `[1, pos_weight]`, or one such pair for
            each label.
        row_weights: One weight for each row of `data`, in the order of the dataset. Only their
            ratios matter. Not for data that can only be iterated.
        validation_weights: One weight for each row of `validation`.
        missing_targets: Whether NaN in y marks a missing entry, which is then left out.
        **kernel_options: Options of `BirthDeathLangevin`, such as `log_dir`, `checkpoint`, `seed`
            and `num_particles`. Also `disable_progbar`. If you pass `dynamics` or `step_size`, no
            chain runs AdamW.

    Returns:
        The posterior, with `predict`, `outputs`, `sample`, `uncertainty`, `report` and `save`.

    Examples:
        >>> import torch
        >>> x = torch.randn(200, 1)
        >>> y = 2 * x + 0.1 * torch.randn(200, 1)
        >>> posterior = fit_network(torch.nn.Linear(1, 1), (x, y), effort=0.1, disable_progbar=True)
        >>> posterior.predict(torch.tensor([[0.5], [1.0]])).mean.round()
        tensor([1., 2.])
    """
    limit = _time_limit(max_seconds)
    refuse_unknown_keywords(fit_network, kernel_options)
    quiet = kernel_options.pop("disable_progbar", False)
    overrides = Overrides(trained, rescale_targets, target, channel_axis, probabilities, train_mode)
    given = GivenWeights(class_weights, row_weights, validation_weights, missing_targets)
    checked = _check_arguments(module, likelihood, effort, kernel_options)
    kernel_options |= absolute_paths(kernel_options)
    checkpoint = kernel_options.get("checkpoint")
    with setting_up_within(limit):
        setup = set_up(module, data, validation, checked, overrides, checkpoint, given)
    has_seen = validation is None and seen.may_have_seen(setup)
    # Weights that were trained on the held-out rows would win any comparison on them.
    comparable = validation is not None or not (
        has_seen or (trained is False and seen.fits_data(setup))
    )
    pace = choose_pace(Planner(setup, trained, has_seen, kernel_options), effort, limit, checkpoint)
    chosen = pace.file.plan
    setup = with_planned_rows(setup, chosen, has_seen)
    module, parts, units = setup.module, setup.parts, setup.units

    if pretrained := start.has_untrained_statistics(module):
        seconds = math.inf if limit is None else PRETRAINING_FRACTION * limit.seconds
        _pretrain(module, parts.kept, setup.likelihood, chosen, kernel_options, seconds)
    prior = _prior(setup, pretrained, chosen.fine_tunes)

    sweeps = sum(schedule.sweeps for schedule in chosen.runs)
    with tqdm(total=sweeps, disable=quiet, unit="sweep") as bar:
        runner = Runner(setup, pace, kernel_options, bar)
        if chosen.short:
            draws, history = sample_briefly(runner, prior)
            of_trial = None
        else:
            draws, of_trial, history = sample(runner, prior, has_seen)

    verdict = seen.unscored() if has_seen else _final_verdict(setup, chosen, draws, of_trial)
    messages = setup.warnings + verdict.warnings
    if comparable:
        seconds = math.inf if limit is None else max(limit.left, CHECK_FRACTION * limit.seconds)
        messages += behind_plain_network(setup, chosen, verdict, seconds)
    if draws.failed > MAX_FAILED_FRACTION:
        messages.append(
            f"{draws.failed:.0%} of the sweeps blew up (diverged) and were undone, so the chains "
            "hardly moved. Standardise the inputs, check them for NaN, or pass a smaller "
            "step_size."
        )
    all_notes = [
        *notes.of_data(parts.whole, len(parts.kept.rows), parts.refits, has_seen),
        *setup.notes,
        *notes.of_start(
            setup.trained or chosen.fine_tunes, pretrained, validation is None and not has_seen
        ),
        *history,
        *of_own_parameters(draws.samples, setup.likelihood),
        *notes.of_time_limit(None if limit is None else limit.seconds),
    ]
    if not has_seen:
        all_notes += notes.of_calibration(setup.likelihood, verdict.sharpness)
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=users_stack_level())
    report = FitReport(verdict.figures, messages, all_notes)
    samples = with_padding_rows(module, draws.samples)
    samples = with_own_parameters(samples, setup.likelihood, setup.shared)
    check = module_check(module, samples, parts.kept.given.sample()[0])
    return Posterior(
        module,
        setup.likelihood,
        samples,
        verdict.sharpness,
        units,
        report,
        setup.layout,
        check,
        chains=chosen.chains,
        held_out=HeldOut.of(parts.held_out, units, seen=parts.refits or has_seen),
    )


def _time_limit(seconds: float | None) -> TimeLimit | None:
    if seconds is None:
        return None
    if not (is_number(seconds, Real) and 0 < seconds < math.inf):
        raise ValueError(f"max_seconds is {seconds!r}. Give a positive, finite number, or None.")
    return TimeLimit(float(seconds))


def _final_verdict(setup: Setup, chosen: Plan, draws: Draws, of_trial: Verdict | None) -> Verdict:
    """Judge the final draws, unless they trained on the held-out rows. Then the trial stands."""
    prediction = Prediction(setup.parts.held_out, setup.likelihood, draws.samples)
    if of_trial is None or not setup.parts.refits:
        # A second pass, to compare early draws with late ones, is too costly for a short plan.
        return judge(prediction, setup.units, final=not chosen.short)
    learning = still_learning(prediction, NOTABLE_IN_TRAINING)
    return replace(of_trial, warnings=[*of_trial.warnings, *learning])


def _check_arguments(
    module: nn.Module, likelihood: Any, effort: float, options: Mapping[str, Any]
) -> Likelihood:
    """Check the arguments before any data are read, and return the `Likelihood`."""
    if not (is_number(effort, Real) and 0 < effort < math.inf):
        raise ValueError(f"effort is {effort!r}. Give a positive, finite number, such as 1 or 4.")
    lazy = isinstance(module, nn.Module) and any(map(nn.parameter.is_lazy, module.parameters()))
    # A lazy module has no shapes yet, so check the options with a dummy module.
    with private_rng():
        BirthDeathLangevin(BayesianNetwork(nn.Linear(1, 1) if lazy else module), **options)
    if options.get("dynamics", "mclmc") not in NETWORK_DYNAMICS:
        raise ValueError(
            f"fit_network takes a dynamics from {NETWORK_DYNAMICS}. For {options['dynamics']!r}, "
            "run BirthDeathLangevin(BayesianNetwork(module)) under MCMC."
        )
    return choose_likelihood(likelihood)


def _prior(setup: Setup, pretrained: bool, fine_tunes: bool) -> Prior:
    task, scales = setup.parts.kept, setup.scales
    if setup.trained or pretrained or fine_tunes:
        predicts = setup.predicts or pretrained
        prior = start.centred_prior(task, predicts, scales.output_size, adapts=fine_tunes)
    else:
        prior = learnt_prior({name: weight.shape for name, weight in task.weights.items()})
    degrees = {name: DEGREES for name in prior.scales if name in prior.learnt}
    if setup.likelihood.classifies and not prior.centres:
        degrees |= dict.fromkeys(list(degrees)[:-1], HIDDEN_DEGREES)
    return replace(
        prior,
        degrees=degrees if setup.defaults.heavy_tails else {},
        noise_unit=scales.noise_unit,
        noise_start=scales.noise_start,
        start_spread=scales.start_spread if setup.trained and setup.predicts else 1.0,
    )


def _pretrain(
    module: nn.Module,
    task: Task,
    likelihood: Likelihood,
    chosen: Plan,
    options: Mapping[str, Any],
    seconds: float,
) -> None:
    """Train the module with AdamW, to give its batch norms their statistics.

    The result is saved beside the checkpoint, because a resumed fit needs the same start.
    """
    seed = options.get("seed")
    with exclusive():
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    path = options.get("checkpoint") and beside(options["checkpoint"], "start")
    name = f"The checkpoint {str(path)!r}"
    if path and os.path.exists(path):
        module.load_state_dict(load_whole(path, name)["trained"], strict=False)
        return
    steps = max(200, chosen.runs[0].steps)
    batch_size = chosen.runs[0].batch_size or BATCH_SIZE // 2
    trained = start.train(module, task, likelihood, steps, batch_size, seed, seconds)
    if path:
        save_whole({"version": 1, "trained": trained}, path, name)
