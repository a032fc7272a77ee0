"""How a network's outputs give a distribution of the targets, and which targets fit it.

Axes of the outputs are counted from the end, so a leading axis of draws does not change them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints
from torch.nn.functional import logsigmoid

from torch_bdl.network import labels
from torch_bdl.network.labels import IGNORED_LABEL, label_log_likelihoods

# Added to a predicted sd. Without it the density is unbounded wherever a row can be fitted exactly.
LEAST_NOISE = 1e-3
# Class probabilities must add up to 1 within this, which allows for two decimals in a file.
SUM_TOLERANCE = 0.02


class Likelihood:
    """Maps outputs (rows, ...) to a distribution of targets (rows, ...)."""

    # Whether targets can be marked as missing, so that batches of unequal lengths can be joined.
    allows_padding: ClassVar[bool] = False

    def noise_shape(self, outputs: Tensor) -> torch.Size | None:
        """The shape of the inferred noise sd, or None if there is none."""
        return None

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The distribution of the targets, with the rows as its first batch axis."""
        raise NotImplementedError

    def with_unit_noise(self, outputs: Tensor) -> Distribution:
        """The distribution with a noise sd of 1, for when only its shape or mean matters."""
        shape = self.noise_shape(outputs)
        return self.distribution(outputs, None if shape is None else outputs.new_ones(shape))

    def by_row(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The distribution with batch shape (rows,)."""
        distribution = self.distribution(outputs, noise)
        inner = len(distribution.batch_shape) - 1
        if not inner:
            return distribution
        return (
            distribution.to_event(inner)
            if hasattr(distribution, "to_event")
            else Independent(distribution, inner)
        )

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        return self.distribution(outputs, noise).log_prob(y).sum()

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Check y against example outputs, and convert it to the shape and dtype they need."""
        distribution = self.with_unit_noise(outputs)
        remedy = "Reshape y, or change the last layer or the likelihood."
        if not y.is_floating_point() and y.dim() < outputs.dim():
            remedy += ' If y holds class labels, pass likelihood="categorical".'
        y = _reshaped(y, (distribution.batch_shape + distribution.event_shape)[1:], outputs, remedy)
        # All distributions accept counts and labels as floats, but not all accept integers.
        y = y.to(outputs.dtype)
        _check_support(y, distribution.support)
        return y


class Regression(Likelihood):
    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the means and sds (draws, rows, ...), for outputs and noise with draws first."""
        raise NotImplementedError

    def means(self, outputs: Tensor) -> Tensor:
        """Return the means (rows, ...) for outputs (rows, ...)."""
        raise NotImplementedError


class Classifier(Likelihood):
    def log_probabilities(self, outputs: Tensor) -> Tensor:
        """Map outputs (draws, rows, ...) to shape (draws, rows, ..., classes)."""
        raise NotImplementedError

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        """Return the distribution with unnormalised log probabilities (rows, ..., classes)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(Regression):
    """The outputs are means. The noise has one sd for each index of the axes `channels`."""

    channels: Sequence[int] = (-1,)

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        assert noise is not None
        means = _squeeze_single_output(outputs, 2)
        return means, noise.reshape(
            len(noise), *[1] * (means.dim() - noise.dim()), *noise.shape[1:]
        )

    def means(self, outputs: Tensor) -> Tensor:
        return _squeeze_single_output(outputs)

    def noise_shape(self, outputs: Tensor) -> torch.Size:
        return channel_shape(self.means(outputs), self.channels)

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Normal(self.means(outputs), noise)

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        assert noise is not None
        residuals = (self.means(outputs) - y) / noise
        normaliser = (noise * math.sqrt(2 * math.pi)).log().sum() * (y.numel() // noise.numel())
        return -0.5 * (residuals * residuals).sum() - normaliser


@dataclass(frozen=True)
class Heteroscedastic(Regression):
    """The first half of the axis holds the means, and the second the logs of the sds."""

    axis: int = -1
    least_noise: float = LEAST_NOISE

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        means, logs = (_squeeze_single_output(half, 2) for half in outputs.chunk(2, self.axis))
        return means, logs.exp() + self.least_noise

    def means(self, outputs: Tensor) -> Tensor:
        return _squeeze_single_output(outputs.chunk(2, self.axis)[0])

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        if outputs.dim() < 2 or outputs.shape[self.axis] % 2:
            raise ValueError(
                'likelihood="heteroscedastic" needs a mean and a log sd for each target, but the '
                f"outputs have shape {('rows', *outputs.shape[1:])}. Double the last layer's "
                "width."
            )
        means, scales = self.moments(outputs.unsqueeze(0), None)
        return dist.Normal(means[0], scales[0])

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        means, scales = self.moments(outputs.unsqueeze(0), None)
        residuals = (means - y) / scales
        terms = torch.addcmul(scales.log(), residuals, residuals, value=0.5)
        return -terms.sum() - y.numel() * math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Bernoulli(Classifier):
    """The outputs are logits, or else `probabilities`. Targets may lie between 0 and 1."""

    probabilities: bool = False

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        logits = self._logits(_squeeze_single_output(outputs, 2))
        return logsigmoid(torch.stack([-logits, logits], -1))

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return labels.Bernoulli(logits=logs[..., 1] - logs[..., 0])

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Bernoulli(
            logits=self._logits(_squeeze_single_output(outputs)), validate_args=False
        )

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        remedy = "Reshape y, or change the last layer or the likelihood."
        y = _reshaped(y, _squeeze_single_output(outputs).shape[1:], outputs, remedy).to(
            outputs.dtype
        )
        _check_support(y, constraints.unit_interval)
        return y

    def _logits(self, outputs: Tensor) -> Tensor:
        if not self.probabilities:
            return outputs
        # A sigmoid rounds to 1 from a logit of 17 in single precision.
        limits = torch.finfo(outputs.dtype)
        inside = outputs.clamp(limits.tiny**0.5, 1 - limits.eps / 2)
        return inside.log() - (-inside).log1p()


@dataclass(frozen=True)
class Categorical(Classifier):
    """The axis holds logits, or else `probabilities`. Targets are as `cross_entropy` takes them."""

    allows_padding: ClassVar[bool] = True
    axis: int = -1
    probabilities: bool = False

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return self._logits(outputs).log_softmax(-1)

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return labels.Categorical(logits=logs)

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return labels.Categorical(logits=self._logits(outputs))

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        return label_log_likelihoods(self.log_probabilities(outputs), y).sum()

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Return integer labels, or floating class probabilities with the classes last."""
        if outputs.dim() < 2 or outputs.shape[self.axis] < 2:
            raise ValueError(
                'likelihood="categorical" needs one output for each class, but the module has a '
                'single output. Widen the last layer, or use likelihood="bernoulli".'
            )
        if y.shape[1:] == outputs.shape[1:]:
            return _class_probabilities(y.movedim(self.axis, -1).to(outputs.dtype))
        *row_shape, classes = outputs.movedim(self.axis, -1).shape[1:]
        remedy = "Give labels of that shape, or class probabilities of the outputs' shape."
        if outputs.dim() > 2:
            remedy += (
                f" The classes were looked for on axis {outputs.dim() + self.axis}: name another "
                "with fit_network's channel_axis=, or move them last in the module."
            )
        y = _reshaped(y, row_shape, outputs, remedy)
        scored = y.double()[y.double() != IGNORED_LABEL]
        _check_support(scored, constraints.integer_interval(0, classes - 1))
        return y.long()

    def _logits(self, outputs: Tensor) -> Tensor:
        outputs = outputs if self.axis == -1 else outputs.movedim(self.axis, -1)
        if self.probabilities:
            return outputs.clamp(min=torch.finfo(outputs.dtype).tiny ** 0.5).log()
        return outputs


class Custom(Likelihood):
    def __init__(self, function: Callable[[Tensor], Distribution]) -> None:
        self.function = function

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        distribution = self.function(outputs)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"likelihood returned a {type(distribution).__name__}. It must return a "
                "distribution, as `lambda outputs: Normal(outputs, 0.1)` does."
            )
        if distribution.batch_shape[:1] != outputs.shape[:1]:
            raise ValueError(
                f"likelihood turned outputs of shape {tuple(outputs.shape)} into a distribution "
                f"of batch shape {tuple(distribution.batch_shape)}. Keep the rows as the first "
                "batch axis."
            )
        return distribution


NAMED: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "heteroscedastic": Heteroscedastic,
    "categorical": Categorical,
    "bernoulli": Bernoulli,
}


def choose_likelihood(
    likelihood: str | Callable[[Tensor], Distribution] | Likelihood,
) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, torch.nn.Module) and type(likelihood).__name__.endswith("Loss"):
        raise ValueError(
            f"likelihood is the loss {likelihood!r}. Name its distribution instead: "
            '"gaussian" for MSELoss, "categorical" for CrossEntropyLoss, "bernoulli" for BCELoss.'
        )
    if callable(likelihood):
        return Custom(likelihood)
    if isinstance(likelihood, str) and likelihood in NAMED:
        return NAMED[likelihood]()
    raise ValueError(
        f"likelihood is {likelihood!r}. Choose from {list(NAMED)}, or give a function from the "
        "module's outputs to a distribution."
    )


def channel_shape(means: Tensor, channels: Sequence[int]) -> torch.Size:
    """The shape that holds one number for each channel, and broadcasts with means (rows, ...)."""
    axes = range(max(min(channels, default=0), 1 - means.dim()), 0)
    return torch.Size(means.shape[axis] if axis in channels else 1 for axis in axes)


def same_but_for_ones(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes differ only by axes of length one."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]


def _reshaped(y: Tensor, row_shape: Sequence[int], outputs: Tensor, remedy: str) -> Tensor:
    wanted = (len(y), *row_shape)
    if not same_but_for_ones(y.shape[1:], row_shape):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but the module's outputs, of shape "
            f"{(len(y), *outputs.shape[1:])}, describe targets of shape {wanted}. {remedy}"
        )
    return y.reshape(wanted)


def _check_support(y: Tensor, support: constraints.Constraint | None) -> None:
    if support is not None and not support.check(y).all():
        raise ValueError(
            f"y runs from {y.min():g} to {y.max():g} and holds values outside the "
            f"likelihood's support, {support}. Recode y, or change the likelihood."
        )


def _class_probabilities(y: Tensor) -> Tensor:
    """Check that y holds class probabilities. All zeros are allowed, and mean padding."""
    sums = y.sum(-1)
    if (y < 0).any() or ((sums != 0) & ((sums - 1).abs() > SUM_TOLERANCE)).any():
        raise ValueError(
            "y has the shape of the module's outputs, but holds no class probabilities: they must "
            "not be negative, and must add up to 1. Give labels instead, or for several labels "
            'in a row use likelihood="bernoulli".'
        )
    return y


def _squeeze_single_output(outputs: Tensor, axis: int = 1) -> Tensor:
    return outputs.squeeze(axis) if outputs.shape[axis:] == (1,) else outputs
