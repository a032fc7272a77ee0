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
from torch_bdl.fit import notes, start
from torch_bdl.fit.judge import NOTABLE_IN_TRAINING, FitReport, judge, still_learning
from torch_bdl.fit.plan import Plan, plan
from torch_bdl.fit.posterior import Posterior
from torch_bdl.fit.prepare import Overrides, Setup, set_up
from torch_bdl.fit.runs import Runner, beside
from torch_bdl.fit.same_module import module_check
from torch_bdl.fit.sampling import sample
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.data import BATCH_SIZE
from torch_bdl.network.layers import with_padding_rows
from torch_bdl.network.likelihoods import Likelihood, choose_likelihood
from torch_bdl.network.limits import check_draws_fit, warn_of_days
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


@entry_point
@torch.inference_mode(False)
def fit_network(
    module: nn.Module,
    data: Any,
    likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
    *,
    validation: Any = None,
    effort: float = 1.0,
    trained: bool | None = None,
    rescale_targets: bool | None = None,
    target: int | str | None = None,
    channel_axis: int | None = None,
    probabilities: bool | None = None,
    train_mode: bool | None = None,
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
        data: `(x, y)`, a `Dataset` or a `DataLoader`. Standardise the inputs.
        likelihood: `"gaussian"`, `"heteroscedastic"`, `"categorical"`, `"bernoulli"`, or a function
            from the outputs to a distribution, as for `BayesianNetwork`. The predictions of a
            function are not calibrated.
        validation: The held-out rows that calibrate and score the fit, in any form that `data`
            takes. By default a fifth of `data`, and 2,000 rows at most.
        effort: Multiplies the number of steps, and so the time.
        trained: Whether the chains start from the module's weights.
        rescale_targets: Whether a regression's targets are standardised for the fit. Predictions
            are always in the original units.
        target: The position or the key of y in each batch of a dataset.
        channel_axis: The axis of the outputs that holds the classes, or a regression's channels.
        probabilities: Whether a classifier's outputs are probabilities, and not logits.
        train_mode: Whether chains below temperature 1 learn with the module's dropout and other
            random layers on.
        **kernel_options: Options of `BirthDeathLangevin`, such as `log_dir`, `checkpoint`, `seed`
            and `num_particles`. Also `disable_progbar`.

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
    quiet = kernel_options.pop("disable_progbar", False)
    overrides = Overrides(trained, rescale_targets, target, channel_axis, probabilities, train_mode)
    checked = _check_arguments(module, likelihood, effort, kernel_options)
    kernel_options |= absolute_paths(kernel_options)
    setup = set_up(module, data, validation, checked, overrides, kernel_options.get("checkpoint"))
    module, parts, units = setup.module, setup.parts, setup.units

    chosen = _plan(setup, effort, kernel_options)
    if pretrained := start.has_untrained_statistics(module):
        _pretrain(module, parts.kept, setup.likelihood, chosen, kernel_options)
    prior = _prior(setup, pretrained)

    sweeps = sum(schedule.sweeps for schedule in (*chosen.trials, chosen.finals[0]))
    with tqdm(total=sweeps, disable=quiet, unit="sweep") as bar:
        draws, verdict, history = sample(Runner(setup, chosen, kernel_options, bar), prior)

    prediction = Prediction(parts.held_out, setup.likelihood, draws.samples)
    if parts.refits:
        verdict = replace(
            verdict, warnings=[*verdict.warnings, *still_learning(prediction, NOTABLE_IN_TRAINING)]
        )
    else:
        verdict = judge(prediction, units, True)
    messages = setup.warnings + verdict.warnings
    if draws.failed > MAX_FAILED_FRACTION:
        messages.append(
            f"{draws.failed:.0%} of the sweeps blew up (diverged) and were undone, so the chains "
            "hardly moved. Standardise the inputs, check them for NaN, or pass a smaller "
            "step_size."
        )
    all_notes = [
        *notes.of_data(parts.whole, len(parts.kept.rows), parts.refits),
        *setup.notes,
        *notes.of_start(setup.trained, pretrained, validation is not None),
        *history,
        *notes.of_calibration(setup.likelihood, verdict.sharpness),
    ]
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=users_stack_level())
    report = FitReport(verdict.figures, messages, all_notes)
    samples = with_padding_rows(module, draws.samples)
    check = module_check(module, samples, parts.kept.given.sample()[0])
    return Posterior(
        module, setup.likelihood, samples, verdict.sharpness, units, report, setup.layout, check
    )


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


def _prior(setup: Setup, pretrained: bool) -> Prior:
    task, scales = setup.parts.kept, setup.scales
    if setup.trained or pretrained:
        prior = start.centred_prior(task, setup.predicts or pretrained, scales.output_size)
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


def _plan(setup: Setup, effort: float, options: Mapping[str, Any]) -> Plan:
    task, given = setup.parts.kept, options.get("initial_particles")
    chains = options.get("num_particles") or (len(next(iter(given.values()))) if given else None)
    classifies, dynamics = setup.likelihood.classifies, options.get("dynamics")
    adamw = classifies and setup.defaults.adamw and not (dynamics or options.get("step_size"))
    chosen = plan(task, classifies, effort, chains, dynamics, adamw)
    like, work = task.outputs, sum(schedule.work for schedule in (*chosen.trials, chosen.finals[0]))
    weights = sum(weight.numel() for weight in task.weights.values())
    check_draws_fit(chosen.chains * chosen.finals[0].draw_batches, weights, like.dtype, like.device)
    warn_of_days(work, like.device, "lower effort")
    return chosen


def _pretrain(
    module: nn.Module, task: Task, likelihood: Likelihood, chosen: Plan, options: Mapping[str, Any]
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
    steps = max(200, chosen.trials[0].steps)
    batch_size = chosen.trials[0].batch_size or BATCH_SIZE // 2
    trained = start.train(module, task, likelihood, steps, batch_size, seed)
    if path:
        save_whole({"version": 1, "trained": trained}, path, name)
