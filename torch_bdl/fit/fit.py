"""The order of a fit: start, try on held-out rows, sample, calibrate."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torch_bdl.fit import notes, start
from torch_bdl.fit.judge import FitReport, judge
from torch_bdl.fit.legs import Runner, beside
from torch_bdl.fit.plan import Plan, plan
from torch_bdl.fit.posterior import Posterior
from torch_bdl.fit.rows import Split, rows_from, split, units_of
from torch_bdl.fit.trials import described, try_each, winner
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.network.data import BATCH_SIZE, Rows
from torch_bdl.network.forward import free_weights
from torch_bdl.network.likelihoods import Classifier, Likelihood, Regression
from torch_bdl.network.limits import check_draws_fit, warn_of_days
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import learnt_prior
from torch_bdl.network.target import warn_of_scale
from torch_bdl.network.task import Task
from torch_bdl.report.checks import SamplingWarning
from torch_bdl.run.options import is_number
from torch_bdl.run.stored.file import load_whole, save_whole
from torch_bdl.sampler.approximate import NETWORK_DYNAMICS

# The share of the sweeps that may blow up and be taken back without a warning.
MAX_FAILED = 0.1


@torch.inference_mode(False)
def fit_network(
    module: nn.Module,
    data: Any,
    likelihood: str | Callable[[Tensor], Distribution] = "gaussian",
    *,
    validation: Any = None,
    effort: float = 1.0,
    **kernel_options: Any,
) -> Posterior:
    """Sample a module's weights, and calibrate its predictions on held-out rows.

    The draws are approximate, and `report()` says how. The module is left as it was. If it has
    been trained, the chains start from its weights and the prior is centred there.

    Args:
        module: As for `BayesianNetwork`. Parameters with `requires_grad=False` stay fixed.
        data: `(x, y)`, a `Dataset` or a `DataLoader`. Standardise the inputs.
        likelihood: "gaussian", "heteroscedastic", "categorical", "bernoulli" or a function, as for
            `BayesianNetwork`.
        validation: Rows to calibrate and judge by, in any form that `data` takes. By default a
            fifth of `data`, and 2,000 rows at most.
        effort: Multiplies the number of steps, and so the time.
        kernel_options: Those of `BirthDeathLangevin`, such as `log_dir`, `checkpoint` and `seed`;
            and `disable_progbar`.

    Returns:
        The posterior, with `predict(x)`, `uncertainty(x)`, `report()`, `save(path)` and `samples`.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 1)
        >>> y = 2 * x + 0.1 * torch.randn(200, 1)
        >>> posterior = fit_network(torch.nn.Linear(1, 1), (x, y), effort=0.1, disable_progbar=True)
        >>> posterior.predict(torch.tensor([[0.5], [1.0]])).mean.round()
        tensor([1., 2.])
    """
    quiet = kernel_options.pop("disable_progbar", False)
    law = _checked(module, likelihood, effort, kernel_options)
    module = start.own_copy(module)
    rows = rows_from(data, "data", module)
    held = None if validation is None else rows_from(validation, "validation", module)
    warn_of_scale(x=rows.sample()[0])
    untrained = start.has_untrained_statistics(module)
    parts = _split(module, law, rows, held, cache=not untrained)

    prior = None if untrained else start.centred_prior(parts.kept, law, trained=False)
    origin = None if prior is None else "the module's trained weights"
    units = None
    if isinstance(law, Regression) and not (prior and start.predicts(parts.kept, law)):
        units = units_of(parts.whole)
    if units is not None:
        parts = Split(
            *(task.with_targets(lambda y: (y - units.centre) / units.scale) for task in parts)
        )

    chosen = _plan(parts.kept, law, effort, kernel_options)
    if untrained:
        _train(module, parts.kept, law, chosen, kernel_options)
        prior = start.centred_prior(parts.kept, law, trained=True)
        origin = "weights that AdamW trained, with their batch norm statistics"
    prior = prior or learnt_prior({name: w.shape for name, w in parts.kept.weights.items()})

    sweeps = sum(leg.sweeps for leg in (*chosen.trials, chosen.finals[0]))
    with tqdm(total=sweeps, disable=quiet, unit="sweep") as bar:
        runner = Runner(module, likelihood, chosen, kernel_options, bar)
        trials = list(try_each(runner, prior, law, parts, units))
        best = winner(trials)
        final = chosen.finals[trials.index(best)]
        bar.total = bar.n + final.sweeps
        tasks = parts.whole if parts.refits else parts.kept, None
        draws = runner.run("sampling", final, best.prior, tasks, best.draws)

    verdict, nlls = best.verdict, {t.leg.temperature: t.verdict.figures["nll"] for t in trials}
    if not parts.refits:
        verdict = judge(Prediction(parts.held_out, law, draws.samples), units, True)
    doubts = verdict.warnings + [
        f"{draws.failed:.0%} of the sweeps blew up and were taken back, so the chains hardly "
        "moved. Standardise the inputs, check them for NaN, or pass a smaller step_size."
    ] * (draws.failed > MAX_FAILED)
    said = [
        *notes.of_data(parts.whole, len(parts.kept.rows), parts.refits, units is not None),
        *notes.of_sampler(final, chosen.chains, draws.births, nlls),
        *notes.of_prior(*described(prior, best, draws.samples), origin),
        *notes.of_calibration(law, verdict.sharpness),
    ]
    for doubt in doubts:
        warnings.warn(doubt, SamplingWarning, stacklevel=3)
    report = FitReport(verdict.figures, doubts, said)
    return Posterior(module, law, draws.samples, verdict.sharpness, units, report)


def _checked(
    module: nn.Module, likelihood: Any, effort: float, options: Mapping[str, Any]
) -> Likelihood:
    """Refuse bad arguments before any data are read."""
    if not (is_number(effort, Real) and 0 < effort < math.inf):
        raise ValueError(f"effort is {effort!r}. Give a positive, finite number, such as 1 or 4.")
    model = BayesianNetwork(module, likelihood)
    BirthDeathLangevin(model, **options)
    if options.get("dynamics", "mclmc") not in NETWORK_DYNAMICS:
        raise ValueError(
            f"fit_network takes a dynamics from {NETWORK_DYNAMICS}. For {options['dynamics']!r}, "
            "run BirthDeathLangevin(BayesianNetwork(module)) under MCMC."
        )
    return model._likelihood


def _split(module: nn.Module, law: Likelihood, rows: Rows, held: Rows | None, cache: bool) -> Split:
    weights = free_weights(module)
    validation = None if held is None else Task.checked(module, weights, held, law, cache)
    return split(Task.checked(module, weights, rows, law, cache), validation)


def _plan(task: Task, law: Likelihood, effort: float, options: Mapping[str, Any]) -> Plan:
    given = options.get("initial_particles")
    chains = options.get("num_particles") or (len(next(iter(given.values()))) if given else None)
    chosen = plan(task, isinstance(law, Classifier), effort, chains, options.get("dynamics"))
    like, work = task.outputs, sum(leg.work for leg in (*chosen.trials, chosen.finals[0]))
    weights = sum(weight.numel() for weight in task.weights.values())
    check_draws_fit(chosen.chains * chosen.finals[0].hand_outs, weights, like.dtype, like.device)
    warn_of_days(work, like.device, "lower effort")
    return chosen


def _train(
    module: nn.Module, task: Task, law: Likelihood, chosen: Plan, options: Mapping[str, Any]
) -> None:
    """A resumed fit needs the same start, so that is kept beside the checkpoint."""
    seed = options.get("seed")
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    path = options.get("checkpoint") and beside(options["checkpoint"], "start")
    name = f"The checkpoint {str(path)!r}"
    if path and os.path.exists(path):
        module.load_state_dict(load_whole(path, name)["trained"], strict=False)
        return
    steps = max(200, chosen.trials[0].steps)
    batch_size = chosen.trials[0].batch_size or BATCH_SIZE // 2
    trained = start.train(module, task, law, steps, batch_size, seed)
    if path:
        save_whole({"version": 1, "trained": trained}, path, name)
