"""Check a fit against what the user could have had without it: one network, trained by AdamW.

That network knows none of the fit's guesses about units, starting weights or priors. If it predicts
the same held-out rows clearly better, one of them was wrong or the fit was too short.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor
from torch.optim.lr_scheduler import OneCycleLR

from torch_bdl.fit import start
from torch_bdl.fit.judge import MIN_Z_SCORE, Verdict, is_clear, judge
from torch_bdl.fit.plan import Plan, step_work
from torch_bdl.fit.prepare import Setup
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import NOISE_SITE
from torch_bdl.network.task import Task
from torch_bdl.target.state import private_rng, validation

# The network is trained for this fraction of the fit's work, within these bounds on its steps. If
# the fewest steps would cost more than MOST_FRACTION, there is no check.
FRACTION, MOST_FRACTION, FEWEST_STEPS, MOST_STEPS = 0.03, 0.25, 150, 2000
BATCH_SIZE, WEIGHT_DECAY = 64, 0.01
# The peak learning rate. For a fan-in above FULL_RATE_FAN_IN it falls as 1 / √fan-in.
LEARNING_RATE, FULL_RATE_FAN_IN = 0.03, 16
# The noise is fitted afterwards, on the log scale.
NOISE_STEPS, NOISE_RATE = 50, 0.5
# The network is clearly better if it leads by this many nats for each row, and for each target.
MIN_ROW_GAIN, MIN_TARGET_GAIN = 0.1, 0.05


def behind_plain_network(
    setup: Setup, plan: Plan, verdict: Verdict, seconds: float
) -> Iterator[str]:
    """Yield a warning if a plain network predicts clearly better. It trains for up to `seconds`."""
    likelihood = setup.likelihood
    kept, held_out = (_unscaled(task, setup.units) for task in setup.parts[1:])
    given = setup.trained and setup.predicts
    weights = dict(kept.weights) if given else _trained(kept, likelihood, plan, seconds)
    if weights is None:
        return
    draw = {name: weight.unsqueeze(0) for name, weight in weights.items()}
    outputs = held_out.table(draw, likelihood.allows_padding)[0]
    if not outputs.isfinite().all():
        return
    draw |= _fitted_noise(outputs, held_out.targets, likelihood)
    try:
        plain = judge(Prediction(held_out, likelihood, draw), None, False)
    except ValueError:  # Its outputs or its noise are outside what the likelihood allows.
        return
    least = max(MIN_ROW_GAIN, MIN_TARGET_GAIN * held_out.targets[0].numel())
    if is_clear(plain.scores - verdict.scores, least, MIN_Z_SCORE):
        rival = "The module as you gave it" if given else "One network trained briefly by AdamW"
        remedy = "trained=True" if not setup.trained else "train_mode=False"
        if setup.units is not None:
            remedy = "rescale_targets=False"
        yield (
            f"{rival} predicts the held-out rows better than the posterior: its NLL is "
            f"{plain.figures['nll']:.3f} against {verdict.figures['nll']:.3f}. Raise effort or "
            f"max_seconds, or override a guess that the report's notes name, as with {remedy}."
        )


def _unscaled(task: Task, units: Units | None) -> Task:
    return task if units is None else task.with_targets(lambda _, y: units.centre + units.scale * y)


def _trained(
    task: Task, likelihood: Likelihood, plan: Plan, seconds: float
) -> Mapping[str, Tensor] | None:
    """Train from the module's own weights. Return None if that would cost too much."""
    size = min(task.rows.batch_size or BATCH_SIZE, BATCH_SIZE, len(task.rows))
    affordable = plan.work / step_work(task, 1, size)
    if MOST_FRACTION * affordable < FEWEST_STEPS or seconds <= 0:
        return None
    steps = round(min(MOST_STEPS, max(FEWEST_STEPS, FRACTION * affordable)))
    weights = {name: weight.clone().requires_grad_() for name, weight in task.weights.items()}
    fan_ins = [max(FULL_RATE_FAN_IN, weight.shape[1:].numel()) for weight in weights.values()]
    rates = [LEARNING_RATE * math.sqrt(FULL_RATE_FAN_IN / fan_in) for fan_in in fan_ins]
    groups = [{"params": [weight]} for weight in weights.values()]
    optimiser = torch.optim.AdamW(groups, weight_decay=WEIGHT_DECAY)
    noise = likelihood.unit_noise(task.outputs)
    with private_rng(0), validation(False), torch.enable_grad():
        chosen = torch.randint(len(task.rows), (steps, size), device="cpu")
        schedule = OneCycleLR(optimiser, rates, steps + 10)
        for x, y in start.in_time(
            task.training_rows.batches(chosen.unbind()), schedule, steps, seconds
        ):
            optimiser.zero_grad()
            try:
                loss = -task.log_likelihood(
                    likelihood, partial(task.network, weights), noise, (x, y)
                )
            except (AssertionError, RuntimeError, ValueError):  # The module refuses such weights.
                return None
            (loss / len(y)).backward(inputs=list(weights.values()))
            optimiser.step()
    return {name: weight.detach() for name, weight in weights.items()}


def _fitted_noise(outputs: Tensor, y: Tensor, likelihood: Likelihood) -> dict[str, Tensor]:
    """Return the noise that suits these outputs best, as one draw, if the likelihood has any."""
    if (shape := likelihood.noise_shape(outputs)) is None:
        return {}
    logs = outputs.new_zeros(shape, requires_grad=True)
    optimiser = torch.optim.Rprop([logs], NOISE_RATE, step_sizes=(1e-3, 1.0))
    with validation(False), torch.enable_grad():
        for _ in range(NOISE_STEPS):
            optimiser.zero_grad()
            (-likelihood.log_likelihood(outputs, logs.exp(), y)).backward(inputs=[logs])
            optimiser.step()
    return {NOISE_SITE: logs.detach().exp().unsqueeze(0)}
