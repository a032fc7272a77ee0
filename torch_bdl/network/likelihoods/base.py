"""`Likelihood`: all that sampling, predicting and calibrating need to know about the targets."""

import copy
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torch_bdl.network.likelihoods.shapes import (
    check_support,
    reshaped,
)
from torch_bdl.network.missing import (
    Observed,
    filled,
    observed_log_prob,
    refuse_partly_missing_events,
)
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.weighting import Weighted, row_sums

AnyLikelihood = TypeVar("AnyLikelihood", bound="Likelihood")


class Units(NamedTuple):
    """The user's targets are centre + scale × those that the module was fitted to."""

    centre: Tensor
    scale: Tensor


class Meaning(NamedTuple):
    """How a module's outputs are read, and what the report says about that."""

    likelihood: "Likelihood"
    channels: tuple[int, ...]  # the axes (negative) along which a regression's scale may vary
    notes: list[str]
    warnings: list[str]


class Draws(Protocol):
    """What a likelihood uses of a `Prediction`: the outputs for some rows at each draw."""

    draws: int

    def outputs(self) -> Iterator[tuple[Tensor, Tensor | None]]: ...

    def mixture(self) -> Mixture: ...

    @property
    def mixed_log_probabilities(self) -> Tensor: ...


class Likelihood:
    """Maps outputs (rows, ...) to a distribution of targets (rows, ...).

    Only `distribution` has no default. Calibration has one number, the sharpness, which makes
    predictions more confident above 1. The defaults leave the predictions as they are.

    The likelihood's own sampled parameters are one positive tensor, the noise. Where it is all 1,
    they have usual values.
    """

    # Whether targets can be marked as missing, so that batches of unequal lengths can be joined.
    allows_padding: ClassVar[bool] = False
    # Whether a batch's boolean tensor may be its targets, and not a mask.
    takes_booleans: ClassVar[bool] = False
    # Whether the targets may be shifted and scaled. If so, `means` must be defined.
    has_units: ClassVar[bool] = False
    # Whether the targets are classes. If so, `log_probabilities` must be defined.
    classifies: ClassVar[bool] = False
    # The prior sd of the log of each entry of the noise that is not a scale. Its mean is 0.
    log_parameter_sd: ClassVar[float] = 1.0
    # Whether targets may be NaN, which marks them as missing. A dataclass makes this a field.
    missing: bool = False

    def options(self) -> dict[str, Any]:
        """Return what a saved posterior holds of the likelihood."""
        return dict(vars(self)) if is_dataclass(self) else {}

    def changed(self: AnyLikelihood, **options: Any) -> AnyLikelihood:
        """Return a copy with other options."""
        changed = copy.copy(self)
        vars(changed).update(options)
        return changed

    # The model.

    def noise_shape(self, outputs: Tensor) -> torch.Size | None:
        """The shape of the inferred noise sd, or None if there is none."""
        return None

    def count_of_scales(self, noise_size: int) -> int:
        """How many of the noise's first entries are scales in the targets' units."""
        return noise_size

    def named_parameters(self, noise: Tensor) -> dict[str, Tensor]:
        """Return the parameters that noise (draws, ...) stands for, if it is not just an sd."""
        return {}

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The distribution of the targets, with the rows as its first batch axis."""
        raise NotImplementedError

    def means(self, outputs: Tensor) -> Tensor:
        """Return the means (rows, ...) for outputs (rows, ...)."""
        raise NotImplementedError

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        """Map outputs (draws, rows, ...) to shape (draws, rows, ..., classes)."""
        raise NotImplementedError

    def unit_noise(self, outputs: Tensor) -> Tensor | None:
        shape = self.noise_shape(outputs)
        return None if shape is None else outputs.new_ones(shape)

    def with_unit_noise(self, outputs: Tensor) -> Distribution:
        """The distribution with a noise sd of 1, for when only its shape or mean matters."""
        return self.distribution(outputs, self.unit_noise(outputs))

    def by_row(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """The distribution with batch shape (rows,)."""
        distribution = self.distribution(outputs, noise)
        inner = len(distribution.batch_shape) - 1
        if self.missing and not self.allows_padding:  # which marks missing labels as padding
            return Observed(distribution, inner)
        if not inner:
            return distribution
        return (
            distribution.to_event(inner)
            if hasattr(distribution, "to_event")
            else Independent(distribution, inner)
        )

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        if self.is_weighted:
            return self.row_log_likelihoods(outputs, noise, y).sum()
        return self.distribution(outputs, noise).log_prob(y).sum()

    def row_log_likelihoods(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        """Return each row's term of `log_likelihood`, of shape (rows,)."""
        distribution = self.distribution(outputs, noise)
        return row_sums(
            observed_log_prob(distribution, y) if self.missing else distribution.log_prob(y)
        )

    @property
    def is_weighted(self) -> bool:
        """Whether some targets count for more than others."""
        return self.missing

    def weighted(self, y: Tensor, dtype: torch.dtype) -> Weighted:
        """Return the targets with a weight for each of the predictive's log probabilities."""
        observed = row_sums(~y.isnan()) > 0
        return Weighted(y, observed.to(dtype), observed)

    def targets(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Check y against example outputs, and convert it to the shape and dtype they need."""
        distribution = self.with_unit_noise(outputs)
        remedy = "Reshape y, or change the last layer or the likelihood."
        if not y.is_floating_point() and y.dim() < outputs.dim():
            remedy += ' If y holds class labels, pass likelihood="categorical".'
        y = reshaped(y, (distribution.batch_shape + distribution.event_shape)[1:], outputs, remedy)
        # All distributions accept counts and labels as floats, but not all accept integers.
        y = y.to(outputs.dtype)
        if self.missing:
            refuse_partly_missing_events(distribution, y)
        check_support(filled(y, distribution) if self.missing else y, distribution.support)
        return y

    # Adapting to a module and its data.

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        """Return the likelihood that suits the module. `y` is a batch of targets.

        The (negative) channel `axis` and `probabilities` are guessed if they are None.
        """
        return Meaning(self, (), [], [])

    def check_outputs(self, probe: OutputProbe) -> None:
        """Raise if the outputs would be misread without `interpret`, as in `BayesianNetwork`."""

    def without_outliers(self, y: Tensor) -> Tensor:
        """Return the targets from which their units are estimated."""
        return y

    def with_noise_unit(self, unit: float) -> "Likelihood":
        """Return the likelihood for a module that predicts noise sds of about this size."""
        return self

    # Predictions. Outputs and noise have the draws as their first axis.

    def components(self, outputs: Tensor, noise: Tensor | None) -> Iterator[Distribution]:
        """Yield the mixture's components, in blocks of batch shape (draws in block, rows)."""
        # One draw at a time, as in sampling: a user's function may not take an axis of draws.
        for draw, one in enumerate(outputs):
            # len() would fix the number of rows in an exported program.
            shape = 1, one.shape[0]
            yield self.by_row(one, None if noise is None else noise[draw]).expand(shape)

    def predictive(self, draws: Draws) -> Distribution:
        """Return the mixture over the draws, with no calibration."""
        return draws.mixture()

    def calibrated(self, draws: Draws, sharpness: float, units: Units | None) -> Distribution:
        """Return the calibrated predictive distribution, in the user's units."""
        return self.predictive(draws)

    def calibrated_outputs(
        self, outputs: Tensor, noise: Tensor | None, sharpness: float, units: Units | None
    ) -> Tensor:
        """Change each draw's outputs so that their mixture is the calibrated distribution."""
        return outputs

    def sample(
        self,
        outputs: Tensor,
        noise: Tensor | None,
        chosen: Tensor,
        sharpness: float,
        units: Units | None,
    ) -> Tensor:
        """Draw calibrated targets (len(chosen), rows, ...), one from each draw in `chosen`."""
        draws, counts = (part.tolist() for part in chosen.unique(return_counts=True))
        by_draw = [
            self.distribution(outputs[draw], None if noise is None else noise[draw]).sample(
                (count,)
            )
            for draw, count in zip(draws, counts, strict=True)
        ]
        places = chosen.argsort(stable=True).argsort()
        return torch.cat(by_draw)[places]

    def uncertainty(
        self, draws: Draws, sharpness: float, units: Units | None
    ) -> tuple[Tensor, Tensor]:
        """Return each output's calibrated uncertainty, and its aleatoric share in the draws."""
        mixture = draws.mixture()
        try:
            raw, within = mixture.variance, sum(block.variance.sum(0) for block in mixture.blocks())
        except NotImplementedError as error:
            raise TypeError(
                "uncertainty() needs a likelihood with a mean and a variance. Use predict()."
            ) from error
        total = raw * ((1.0 if units is None else units.scale) / sharpness) ** 2
        return total, within / draws.draws / raw

    # Choosing the sharpness on held-out rows, and reporting the result.

    def sharpness_prior_sd(self, warm: bool) -> float | None:
        """Return the prior sd of log sharpness, or None to leave the sharpness at 1.

        The prior limits the effect of a small held-out set.

        Args:
            warm: Whether the draws are from full batches at temperature 1.
        """
        return None

    def sharpness_scores(
        self, draws: Draws, y: Tensor, candidates: list[float], weights: Tensor | float = 1.0
    ) -> list[Tensor]:
        """Return the calibrated, weighted log likelihood of y at each candidate sharpness."""
        predictives = (self.calibrated(draws, each, None) for each in candidates)
        return [(weights * predictive.log_prob(y)).sum() for predictive in predictives]

    def describe_calibration(self, sharpness: float) -> str:
        """Return the report's sentence on what the calibration does."""
        return "A likelihood that is given as a function is not calibrated."

    def figures(
        self, predictive: Distribution, y: Tensor, weights: Tensor | None = None
    ) -> dict[str, float]:
        """Return the report's held-out scores, other than the NLL. See `weighted`."""
        return {}
