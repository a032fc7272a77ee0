"""Decide whether a module is already trained, and if so centre the prior on its weights."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import OneCycleLR

from torch_bdl.network.data import Batch
from torch_bdl.network.forward import forward
from torch_bdl.network.inputs import count, rows_of
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.prior import NOISE_SITE, Prior
from torch_bdl.network.task import Task
from torch_bdl.target.state import private_rng, validation

# A matrix of independent entries has a spectral norm of about sd × (√rows + √columns). The chance
# that it is NORM_MARGIN sds larger is below 1 in 100,000 (Davidson and Szarek, 2001). Only the
# matrix's top left corner is tested.
NORM_MARGIN, CORNER_SIZE = 5.0, 512
# A trained module predicts the true targets better than shuffled ones, by this many standard
# errors. The test uses at most TESTED_ROWS rows.
MIN_Z_SCORE, TESTED_ROWS = 6.0, 500
# So that a lucky initialisation does not pass, the gain must also be this many nats per row. A
# regression must instead explain this fraction of the targets' variance.
MIN_GAIN, MIN_EXPLAINED = 0.25, 0.4
# A module beats a constant if it gains this many standard errors, and this many nats per row or
# this fraction of the labels' entropy. A new head on a pretrained body often gains less by luck.
CONSTANT_Z_SCORE, CONSTANT_GAIN, CONSTANT_EXPLAINED = 2.0, 0.1, 0.15
# The initial prior sd of a trained parameter, as a fraction of its root mean square.
RELATIVE_PRIOR_SD = 0.1
BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
INSTANCE_NORMS = nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d
LEARNING_RATE, WEIGHT_DECAY = 3e-3, 0.05


def centred_prior(task: Task, predicts: bool, output_size: float, adapts: bool = False) -> Prior:
    """Return a prior centred on the module's weights.

    Args:
        predicts: Whether the weights already predict the targets. If not, the last layer's prior is
            wide.
        output_size: The scale of the outputs, at most 1. It multiplies that wide prior's sd.
        adapts: Whether the last matrix may be an adapter's, so that its shape must be checked.
    """
    weights = task.weights
    matrices = [name for name, weight in weights.items() if weight.dim() > 1]
    heads = _output_matrices(task) if adapts else matrices
    scales = {}
    for name, weight in weights.items():
        last = bool(heads) and name.rpartition(".")[0] == heads[-1].rpartition(".")[0]
        wide = math.prod(weight.shape[1:]) ** -0.5 * (output_size if last else 1)
        size = float(weight.square().mean().sqrt())
        # The last bias always has a wide prior: the targets may have shifted, and it does no harm.
        new = last and (not predicts or weight.dim() == 1)
        scales[name] = wide if new else RELATIVE_PRIOR_SD * max(size, RELATIVE_PRIOR_SD * wide)
    return Prior(scales, frozenset(matrices), weights)


def _output_matrices(task: Task) -> list[str]:
    """Return the matrices that have one row for each output, with the likeliest head last."""
    weights, shape = task.weights, task.outputs.shape[1:]
    sizes = (*shape, shape.numel())
    names = [name for name, weight in weights.items() if weight.dim() > 1 and len(weight) in sizes]
    return sorted(names, key=lambda name: name.removesuffix("weight") + "bias" in weights)


def has_structure(task: Task) -> bool:
    """Whether any sampled matrix is unlike independent random numbers, as a trained one is."""
    return any(_has_structure(weight) for weight in task.weights.values() if weight.dim() > 1)


def _has_structure(weight: Tensor) -> bool:
    corner = weight.flatten(1)[:CORNER_SIZE, :CORNER_SIZE].float()
    edge = sum(map(math.sqrt, corner.shape)) + NORM_MARGIN
    centred = corner - corner.mean()
    return bool(torch.linalg.matrix_norm(centred, 2) > edge * centred.square().mean().sqrt() > 0)


@torch.no_grad()
def predicts(task: Task, likelihood: Likelihood) -> bool:
    """Whether the module already predicts the targets much better than chance."""
    outputs, y = _outputs_and_targets(task, task.weights)
    if likelihood.has_units:
        error = likelihood.without_outliers(likelihood.means(outputs) - y).square().nanmean()
        return bool(error < (1 - MIN_EXPLAINED) * _variance(likelihood.without_outliers(y)))
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0), device="cpu")
    with validation(False):
        distribution = likelihood.by_row(outputs, likelihood.unit_noise(outputs))
        gains = distribution.log_prob(y) - distribution.log_prob(y[order.to(y.device)])
    return bool(
        gains.mean()
        > (MIN_Z_SCORE * gains.std(correction=0) / math.sqrt(len(y))).clamp(min=MIN_GAIN)
    )


@torch.no_grad()
def beats_constant(task: Task, likelihood: Likelihood, units: Units | None) -> bool:
    """Whether the module fits the targets at all. This is a weaker test than `predicts`."""
    outputs, y = _outputs_and_targets(task, task.weights)
    if len(y) < 2:
        return False
    least = CONSTANT_GAIN
    if likelihood.has_units:
        y = y if units is None else units.centre + units.scale * y
        errors, spreads = (likelihood.means(outputs) - y).square(), (y - y.nanmean(0)).square()
        gains = (spreads - errors).reshape(len(y), -1).nanmean(1) / (2 * spreads.nanmean())
    else:
        with validation(False):
            distribution = likelihood.by_row(outputs, likelihood.unit_noise(outputs))
            # Each target's score under the predictions of some other rows.
            shifts = range(1, len(y), math.ceil(len(y) / 64))
            others = [distribution.log_prob(y.roll(shift, 0)).roll(-shift) for shift in shifts]
            constant = torch.stack(others).logsumexp(0) - math.log(len(others))
            gains = distribution.log_prob(y) - constant
        if likelihood.classifies:
            least = min(least, -CONSTANT_EXPLAINED * float(constant.mean()))
    gains = gains.nan_to_num(0)
    error = gains.std(correction=0) / math.sqrt(len(y))
    return bool(gains.mean() > (CONSTANT_Z_SCORE * error).clamp(min=least))


@torch.no_grad()
def predicts_without_weights(task: Task, likelihood: Likelihood) -> bool:
    """Whether a regression does about as well with every sampled weight at zero.

    An untrained x + f(x) predicts targets that are near x, though f has learnt nothing.
    """
    if not likelihood.has_units:
        return False

    def error(weights: Mapping[str, Tensor]) -> Tensor:
        outputs, y = _outputs_and_targets(task, weights)
        return _variance(likelihood.without_outliers(likelihood.means(outputs) - y))

    try:
        without = error({name: torch.zeros_like(w) for name, w in task.weights.items()})
    except (AssertionError, RuntimeError, ValueError):  # The module refuses such weights.
        return False
    return bool(error(task.weights) > (1 - MIN_EXPLAINED) * without)


def _variance(values: Tensor) -> Tensor:
    """Return the mean variance over the rows, without missing entries."""
    return (values - values.nanmean(0)).square().nanmean()


def _outputs_and_targets(task: Task, weights: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    x, y = task.rows.sample()
    x, y = rows_of((x, y), slice(None, None, math.ceil(len(y) / TESTED_ROWS)))
    blocks = (rows_of(x, slice(first, first + 64)) for first in range(0, len(y), 64))
    return torch.cat([task.network(weights, block) for block in blocks]), y


def has_untrained_statistics(module: nn.Module) -> bool:
    return any(map(_is_untrained, module.modules()))


def _is_untrained(part: nn.Module) -> bool:
    if not isinstance(part, BATCH_NORMS + INSTANCE_NORMS):
        return False
    if part.running_mean is None or part.running_var is None:
        return False
    return bool((part.running_mean == 0).all() and (part.running_var == 1).all())


def train(
    module: nn.Module,
    task: Task,
    likelihood: Likelihood,
    steps: int,
    batch_size: int,
    seed: int,
    seconds: float = math.inf,
) -> Mapping[str, Tensor]:
    """Train the module in place by AdamW, which gives its batch norms their statistics.

    Returns:
        Its sampled parameters and its buffers.
    """
    weights = {name: module.get_parameter(name) for name in task.weights}
    shape = likelihood.noise_shape(task.outputs)
    logs = {} if shape is None else {NOISE_SITE: task.outputs.new_zeros(shape, requires_grad=True)}
    optimiser = torch.optim.AdamW([*weights.values(), *logs.values()], weight_decay=WEIGHT_DECAY)
    schedule = OneCycleLR(optimiser, LEARNING_RATE, steps + 10)
    training = list(filter(_is_untrained, module.modules()))
    with private_rng(seed), validation(False), torch.enable_grad():
        chosen = torch.randint(len(task.rows), (steps, max(2, batch_size)), device="cpu")
        # Batch norm needs at least two rows.
        batches = (
            batch for batch in task.training_rows.batches(chosen.unbind()) if count(batch[0]) > 1
        )
        for x, y in in_time(batches, schedule, steps, seconds):
            noise = logs[NOISE_SITE].exp() if logs else None
            network = partial(forward, module, weights, training=training)
            loss = -task.log_likelihood(likelihood, network, noise, (x, y))
            optimiser.zero_grad()
            (loss / len(y)).backward()
            optimiser.step()
    optimiser.zero_grad()
    return {
        name: value.detach() for name, value in (weights | dict(module.named_buffers())).items()
    }


def in_time(
    batches: Iterable[Batch], schedule: OneCycleLR, steps: int, seconds: float
) -> Iterator[Batch]:
    """Yield batches, and step the schedule after each. It skips ahead to end within `seconds`."""
    began = time.perf_counter()
    for batch in batches:
        yield batch
        schedule.step()
        due = steps * (time.perf_counter() - began) / seconds
        while schedule.last_epoch < min(steps, math.floor(due)):
            schedule.step()
        if schedule.last_epoch >= steps:
            return
