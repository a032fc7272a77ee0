"""Likelihoods of labels. Calibration raises the probabilities to the power of the sharpness."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torch_bdl.network import labels
from torch_bdl.network.inputs import same_but_for_ones
from torch_bdl.network.labels import (
    IGNORED_LABEL,
    calibration_error,
    entry_confidences,
    label_log_likelihoods,
)
from torch_bdl.network.likelihoods.base import Draws, Likelihood, Meaning, Units
from torch_bdl.network.likelihoods.shapes import (
    check_support,
    choose_axis,
    reshaped,
    squeeze_single_output,
)
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.weighting import Weighted, row_sums

# Class probabilities must add up to 1 within this, which allows for two decimals in a file.
SUM_TOLERANCE = 0.02
# The prior sd of log sharpness. A classifier is often underconfident by a factor of 2.
CLASSIFIER_PRIOR_SD = 0.5
# That prior sd for a classifier sampled at temperature 1, which needs less correction.
WARM_PRIOR_SD = 0.15
# For Sinkhorn's iteration, which matches a classifier's draws to its calibrated probabilities.
SINKHORN_ITERATIONS, TOLERANCE = 40, 1e-6
# Log probabilities are clamped here, so that a product of two does not underflow in float64.
MIN_LOG_PROBABILITY = -150.0


@dataclass(frozen=True)
class Classifier(Likelihood):
    """The outputs are logits, or else `probabilities`.

    `class_weights` are nested lists of shape (classes,), or for `Bernoulli` (..., 2). They
    multiply each class's term of the log likelihood, as `weight` does in `cross_entropy`.
    """

    classifies: ClassVar[bool] = True
    probabilities: bool = False
    missing: bool = field(default=False, kw_only=True)
    class_weights: list[Any] | None = field(default=None, kw_only=True)

    @property
    def is_weighted(self) -> bool:
        return self.missing or self.class_weights is not None

    def class_shares(self, y: Tensor, classes: int) -> Tensor:
        """Return targets as probabilities (rows, ..., classes), all 0 where there is no label."""
        raise NotImplementedError

    def row_log_likelihoods(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        y, weights, _ = self.weighted(y, outputs.dtype)
        return row_sums(weights * self.distribution(outputs, noise).log_prob(y))

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        """Return the distribution with unnormalised log probabilities (rows, ..., classes)."""
        raise NotImplementedError

    def as_outputs(self, logs: Tensor, like: Tensor) -> Tensor:
        """Undo `log_probabilities`: return them in the form of the outputs `like`."""
        raise NotImplementedError

    def gets_probabilities(self, probe: OutputProbe) -> bool:
        """Whether the module returns probabilities whatever its weights."""
        return probe.in_unit_interval()

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        if probabilities is None:
            probabilities = self.gets_probabilities(probe)
        kind = "probabilities" if probabilities else "logits"
        note = f"The outputs were read as {kind} (probabilities={probabilities})."
        return Meaning(replace(self, probabilities=probabilities), (), [note], [])

    def check_outputs(self, probe: OutputProbe) -> None:
        if self.gets_probabilities(probe):
            name = type(self).__name__
            raise ValueError(
                f'The module returns probabilities, but likelihood="{name.lower()}" takes logits. '
                f"Remove its last Sigmoid or Softmax, pass likelihood=lambda p: {name}(probs=p), "
                "or use fit_network, which takes either."
            )

    def predictive(self, draws: Draws) -> Distribution:
        return self.from_log_probabilities(draws.mixed_log_probabilities)

    def calibrated(self, draws: Draws, sharpness: float, units: Units | None) -> Distribution:
        return self.from_log_probabilities(sharpness * draws.mixed_log_probabilities)

    def calibrated_outputs(
        self, outputs: Tensor, noise: Tensor | None, sharpness: float, units: Units | None
    ) -> Tensor:
        logs = calibrated_draws(self.log_probabilities(outputs), sharpness)
        return self.as_outputs(logs, outputs)

    def sample(
        self,
        outputs: Tensor,
        noise: Tensor | None,
        chosen: Tensor,
        sharpness: float,
        units: Units | None,
    ) -> Tensor:
        logs = calibrated_draws(self.log_probabilities(outputs), sharpness)
        return self.from_log_probabilities(logs[chosen]).sample()

    def uncertainty(
        self, draws: Draws, sharpness: float, units: Units | None
    ) -> tuple[Tensor, Tensor]:
        mixed = None
        within: Tensor | float = 0.0
        for outputs, _ in draws.outputs():
            logs = self.log_probabilities(outputs)
            part = logs.logsumexp(0)
            mixed = part if mixed is None else torch.logaddexp(mixed, part)
            within = within + _entropy(logs).sum(0)
        assert mixed is not None
        raw = _entropy(mixed.log_softmax(-1))
        return _entropy((sharpness * mixed).log_softmax(-1)), within / draws.draws / raw

    def sharpness_prior_sd(self, warm: bool) -> float | None:
        return WARM_PRIOR_SD if warm else CLASSIFIER_PRIOR_SD

    def describe_calibration(self, sharpness: float) -> str:
        return f"Calibration raises the probabilities to the power {sharpness:.2f}."

    def figures(
        self, predictive: Distribution, y: Tensor, weights: Tensor | None = None
    ) -> dict[str, float]:
        confidence, correct, scored = entry_confidences(predictive, y)
        confidence, correct = confidence[scored], correct[scored]
        shares = torch.ones_like(correct) if weights is None else weights[scored]
        return {
            "accuracy": float((shares * correct).sum() / shares.sum()),
            "calibration_error": calibration_error(confidence, correct, shares),
        }


@dataclass(frozen=True)
class Bernoulli(Classifier):
    """Each output is a label of its own. Targets may lie between 0 and 1."""

    takes_booleans: ClassVar[bool] = True

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        logits = self._logits(squeeze_single_output(outputs, 2))
        return logsigmoid(torch.stack([-logits, logits], -1))

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return labels.Bernoulli(logits=logs[..., 1] - logs[..., 0])

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Bernoulli(
            logits=self._logits(squeeze_single_output(outputs)), validate_args=False
        )

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        remedy = "Reshape y, or change the last layer or the likelihood."
        row_shape = squeeze_single_output(outputs).shape[1:]
        y = reshaped(y, row_shape, outputs, remedy).to(outputs.dtype)
        check_support(y.nan_to_num(0.0), constraints.unit_interval)
        return y

    def class_shares(self, y: Tensor, classes: int) -> Tensor:
        return torch.stack([1 - y, y], -1).nan_to_num(0.0)

    def weighted(self, y: Tensor, dtype: torch.dtype) -> Weighted:
        shares = self.class_shares(y, 2) * y.new_tensor(self.class_weights or 1.0)
        weights = shares.sum(-1)
        return Weighted(shares[..., 1] / weights.where(weights > 0, 1.0), weights, ~y.isnan())

    def as_outputs(self, logs: Tensor, like: Tensor) -> Tensor:
        logits = (logs[..., 1] - logs[..., 0]).reshape(like.shape)
        return logits.sigmoid() if self.probabilities else logits

    def _logits(self, outputs: Tensor) -> Tensor:
        if not self.probabilities:
            return outputs
        # A sigmoid rounds to 1 from a logit of 17 in single precision.
        limits = torch.finfo(outputs.dtype)
        inside = outputs.clamp(limits.tiny**0.5, 1 - limits.eps / 2)
        return inside.log() - (-inside).log1p()


@dataclass(frozen=True)
class Categorical(Classifier):
    """The axis holds the classes. Targets are as `cross_entropy` takes them."""

    allows_padding: ClassVar[bool] = True
    axis: int = -1

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return self._logits(outputs).log_softmax(-1)

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return labels.Categorical(logits=logs)

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return labels.Categorical(logits=self._logits(outputs))

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        if self.class_weights is not None:
            return self.row_log_likelihoods(outputs, noise, y).sum()
        return label_log_likelihoods(self.log_probabilities(outputs), y).sum()

    def row_log_likelihoods(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        y, weights, _ = self.weighted(y, outputs.dtype)
        return row_sums(weights * label_log_likelihoods(self.log_probabilities(outputs), y))

    def class_shares(self, y: Tensor, classes: int) -> Tensor:
        if y.is_floating_point():
            return y
        return y.unsqueeze(-1) == torch.arange(classes, device=y.device)

    def weighted(self, y: Tensor, dtype: torch.dtype) -> Weighted:
        observed = y.sum(-1) > 0 if y.is_floating_point() else y != IGNORED_LABEL
        if self.class_weights is None:
            return Weighted(y, observed.to(dtype), observed)
        by_class = torch.tensor(self.class_weights, dtype=dtype, device=y.device)
        if not y.is_floating_point():
            return Weighted(y, by_class[y.clamp(min=0)] * observed, observed)
        weights = (y * by_class).sum(-1, keepdim=True)
        return Weighted(y * by_class / weights.where(weights > 0, 1.0), weights[..., 0], observed)

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Return integer labels, or floating class probabilities with the classes last."""
        if outputs.dim() < 2 or outputs.shape[self.axis] < 2:
            raise ValueError(
                'likelihood="categorical" needs one output for each class, but the module has a '
                'single output. Widen the last layer, or use likelihood="bernoulli".'
            )
        if y.shape[1:] == outputs.shape[1:]:
            y = y.movedim(self.axis, -1).to(outputs.dtype)
            return _class_probabilities(y.masked_fill(y.isnan().any(-1, keepdim=True), 0))
        *row_shape, classes = outputs.movedim(self.axis, -1).shape[1:]
        remedy = "Give labels of that shape, or class probabilities of the outputs' shape."
        if outputs.dim() > 2:
            remedy += (
                f" The classes were looked for on axis {outputs.dim() + self.axis}: name another "
                "with fit_network's channel_axis=, or move them last in the module."
            )
        y = reshaped(y, row_shape, outputs, remedy).nan_to_num(IGNORED_LABEL)
        scored = y.double()[y.double() != IGNORED_LABEL]
        check_support(scored, constraints.integer_interval(0, classes - 1))
        return y.long()

    def as_outputs(self, logs: Tensor, like: Tensor) -> Tensor:
        logs = logs.movedim(-1, self.axis)
        return logs.exp() if self.probabilities else logs + like.logsumexp(self.axis, keepdim=True)

    def gets_probabilities(self, probe: OutputProbe) -> bool:
        return probe.in_unit_interval() and probe.adds_up_to_one(self.axis)

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        if probe.outputs.dim() < 2:  # `targets` has the message for that.
            return Meaning(self, (), [], [])
        fits = partial(_could_hold_classes, probe.outputs, y)
        axis, notes, warnings = choose_axis(probe, axis, fits, "classes")
        meaning = Classifier.interpret(replace(self, axis=axis), probe, y, axis, probabilities)
        return Meaning(meaning.likelihood, (axis,), notes + meaning.notes, warnings)

    def _logits(self, outputs: Tensor) -> Tensor:
        outputs = outputs if self.axis == -1 else outputs.movedim(self.axis, -1)
        if self.probabilities:
            return outputs.clamp(min=torch.finfo(outputs.dtype).tiny ** 0.5).log()
        return outputs


def calibrated_draws(logs: Tensor, sharpness: float) -> Tensor:
    """Change log probabilities (draws, rows, ..., classes) so that their mixture is calibrated.

    All draws' logits at an input get the same shift, which is the smallest such change in KL
    divergence. A confident draw stays confident. Sinkhorn's iteration finds the shift.
    """
    if sharpness == 1:
        return logs
    clamped = logs.double().clamp(min=MIN_LOG_PROBABILITY).movedim(0, -2)
    start = clamped.exp().contiguous()  # (rows, ..., draws, classes)
    wanted = (sharpness * start.mean(-2, keepdim=True).log()).softmax(-1)
    wanted = wanted.clamp(min=math.exp(MIN_LOG_PROBABILITY))
    factors = torch.ones_like(wanted)
    for _ in range(SINKHORN_ITERATIONS):
        factors = len(logs) * wanted / ((factors @ start.mT).reciprocal() @ start)
    shifted = (clamped + factors.log()).softmax(-1)
    # Where the iteration has not converged, move the remaining excess to the classes that lack it.
    found = shifted.mean(-2, keepdim=True)
    excess = shifted * (found - wanted - TOLERANCE).clamp(min=0) / found.clamp(min=TOLERANCE)
    lack = torch.nn.functional.normalize((wanted - found).clamp(min=0), 1, -1)
    final = shifted - excess + excess.sum(-1, keepdim=True) * lack
    return final.clamp(min=torch.finfo(final.dtype).tiny).log().movedim(-2, 0).to(logs.dtype)


def _entropy(logs: Tensor) -> Tensor:
    return -(logs.exp() * logs.clamp(min=MIN_LOG_PROBABILITY)).sum(-1)


def _could_hold_classes(outputs: Tensor, y: Tensor, axis: int) -> bool:
    shape = list(outputs.shape[1:])
    size = shape[axis]
    if list(y.shape[1:]) == shape:  # class probabilities, or all zeros for padding
        sums = y.double().sum(axis).nan_to_num(0.0)
        return size > 1 and bool(((sums == 0) | ((sums - 1).abs() <= SUM_TOLERANCE)).all())
    del shape[axis]
    return size > 1 and same_but_for_ones(shape, y.shape[1:])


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
