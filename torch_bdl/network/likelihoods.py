"""How a network's outputs give a distribution of the targets, and which targets fit it."""

import math
from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent
from torch.nn.functional import logsigmoid

# Added to a predicted sd. Without it the density is unbounded wherever a row can be fitted exactly.
LEAST_NOISE = 1e-3


class Likelihood:
    """Outputs have shape (rows, ...), and so do targets."""

    def noise_shape(self, outputs: Tensor) -> torch.Size | None:
        """The shape of the inferred noise sd, or None if there is none."""
        return None

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The law of the targets, with the rows as its first batch axis."""
        raise NotImplementedError

    def by_row(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The same with batch shape (rows,)."""
        law = self.distribution(outputs, noise)
        inner = len(law.batch_shape) - 1
        if not inner:
            return law
        return law.to_event(inner) if hasattr(law, "to_event") else Independent(law, inner)

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        return self.distribution(outputs, noise).log_prob(y).sum()

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Check y against the outputs for some of the rows, and give it their form."""
        shape = self.noise_shape(outputs)
        law = self.distribution(outputs, None if shape is None else outputs.new_ones(shape))
        row_shape = (law.batch_shape + law.event_shape)[1:]
        wanted = (len(y), *row_shape)
        if y.shape != wanted and sorted([y.shape[1:], row_shape]) != [(), (1,)]:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the module's outputs, of shape "
                f"{(len(y), *outputs.shape[1:])}, describe targets of shape {wanted}. "
                "Reshape y, or change the last layer or the likelihood."
            )
        y = y.reshape(wanted)
        if law.support is not None and not law.support.check(y).all():
            raise ValueError(
                f"y runs from {y.min():g} to {y.max():g} and holds values outside the "
                f"likelihood's support, {law.support}. Recode y, or change the likelihood."
            )
        return y.to(outputs.dtype)


class Regression(Likelihood):
    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the means and sds (draws, rows, ...), for outputs and noise with draws first."""
        raise NotImplementedError


class Classifier(Likelihood):
    def log_probabilities(self, outputs: Tensor) -> Tensor:
        """Map outputs (draws, rows, ...) to shape (draws, rows, ..., classes)."""
        raise NotImplementedError

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        """Return the law with these, of shape (rows, ..., classes). They need not sum to one."""
        raise NotImplementedError


class Gaussian(Regression):
    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        assert noise is not None
        means = _single_as_vector(outputs, 2)
        return means, noise.reshape(len(noise), *[1] * (means.dim() - 2), -1)

    def noise_shape(self, outputs: Tensor) -> torch.Size:
        return _single_as_vector(outputs).shape[1:][-1:]

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Normal(_single_as_vector(outputs), noise)

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        assert noise is not None
        residuals = (_single_as_vector(outputs) - y) / noise
        normaliser = (noise * math.sqrt(2 * math.pi)).log().sum() * (y.numel() // noise.numel())
        return -0.5 * (residuals * residuals).sum() - normaliser


class Heteroscedastic(Regression):
    """The first half of the last axis holds the means, and the second the logs of the sds."""

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        means, logs = (_single_as_vector(half, 2) for half in outputs.chunk(2, -1))
        return means, logs.exp() + LEAST_NOISE

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        if outputs.dim() < 2 or outputs.shape[-1] % 2:
            raise ValueError(
                'likelihood="heteroscedastic" needs a mean and a log sd for each target, but the '
                f"outputs have shape {('rows', *outputs.shape[1:])}. Double the last layer."
            )
        means, scales = self.moments(outputs.unsqueeze(0), None)
        return dist.Normal(means[0], scales[0])

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        means, scales = self.moments(outputs.unsqueeze(0), None)
        residuals = (means - y) / scales
        terms = torch.addcmul(scales.log(), residuals, residuals, value=0.5)
        return -terms.sum() - y.numel() * math.log(2 * math.pi) / 2


class Bernoulli(Classifier):
    def log_probabilities(self, outputs: Tensor) -> Tensor:
        logits = _single_as_vector(outputs, 2)
        return logsigmoid(torch.stack([-logits, logits], -1))

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return torch.distributions.Bernoulli(logits=logs[..., 1] - logs[..., 0])

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Bernoulli(logits=_single_as_vector(outputs))

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        return super().targets(y.to(outputs.dtype), outputs)


class Categorical(Classifier):
    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.log_softmax(-1)

    def from_log_probabilities(self, logs: Tensor) -> Distribution:
        return torch.distributions.Categorical(logits=logs)

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Categorical(logits=outputs)

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        return outputs.log_softmax(-1).gather(-1, y.unsqueeze(-1)).sum()

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        if outputs.dim() < 2 or outputs.shape[-1] < 2:
            raise ValueError(
                'likelihood="categorical" needs one output for each class, but the module has a '
                'single output. Widen the last layer, or use likelihood="bernoulli".'
            )
        return y.long().reshape(super().targets(y.double(), outputs).shape)


class Custom(Likelihood):
    def __init__(self, function: Callable[[Tensor], Distribution]) -> None:
        self.function = function

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        law = self.function(outputs)
        if not isinstance(law, Distribution):
            raise TypeError(
                f"likelihood returned a {type(law).__name__}. It must return a distribution, "
                "as `lambda outputs: Normal(outputs, 0.1)` does."
            )
        if law.batch_shape[:1] != outputs.shape[:1]:
            raise ValueError(
                f"likelihood turned outputs of shape {tuple(outputs.shape)} into a distribution "
                f"of batch shape {tuple(law.batch_shape)}. Keep the rows as the first batch axis."
            )
        return law

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        # Distributions take counts and labels as floats, but not all take them as integers.
        return super().targets(y.to(outputs.dtype), outputs)


NAMED = {
    "gaussian": Gaussian,
    "heteroscedastic": Heteroscedastic,
    "categorical": Categorical,
    "bernoulli": Bernoulli,
}


def choose_likelihood(likelihood: str | Callable[[Tensor], Distribution]) -> Likelihood:
    if callable(likelihood):
        return Custom(likelihood)
    if isinstance(likelihood, str) and likelihood in NAMED:
        return NAMED[likelihood]()
    raise ValueError(
        f"likelihood is {likelihood!r}. Choose from {list(NAMED)}, or give a function from the "
        "module's outputs to a distribution."
    )


def _single_as_vector(outputs: Tensor, axis: int = 1) -> Tensor:
    return outputs.squeeze(axis) if outputs.shape[axis:] == (1,) else outputs
