"""Likelihoods of real targets, with a location and a scale. Calibration scales their spread."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from torch_bdl.network.inputs import same_but_for_ones, tensors
from torch_bdl.network.likelihoods.base import Draws, Likelihood, Meaning, Units
from torch_bdl.network.likelihoods.shapes import (
    by_draw,
    channel_shape,
    choose_axis,
    squeeze_single_output,
)
from torch_bdl.network.missing import marginals
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.weighting import for_entries, row_sums

# Added to a predicted sd. Without it the density is unbounded wherever a row can be fitted exactly.
LEAST_NOISE = 1e-3
# The prior sd of log sharpness. A regression's spread is seldom off by 10%.
REGRESSION_PRIOR_SD = 0.06


class Regression(Likelihood):
    """A subclass defines `distribution`, `means` and `moments`, and `family` if not Gaussian."""

    has_units: ClassVar[bool] = True

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return means and scales (draws, rows, ...), for outputs and noise with draws first."""
        raise NotImplementedError

    def family(self, means: Tensor, scales: Tensor) -> Distribution:
        """Return the distribution of each entry. It must have the attributes `loc` and `scale`."""
        return Normal(means, scales, validate_args=False)

    def components(self, outputs: Tensor, noise: Tensor | None) -> Iterator[Distribution]:
        yield as_block(self.family(*self.moments(outputs, noise)))

    def moved(self, entries: Any, means: Tensor, scales: Tensor) -> Distribution:
        """Return a distribution like `entries`, with other means and scales."""
        return self.family(means, scales)

    def sharpened(
        self, entries: Any, overall_mean: Tensor, sharpness: float, units: Units | None
    ) -> Distribution:
        """Calibrate the distribution of each entry, of batch shape (draws, rows, ...)."""
        moments = _sharpened(entries.loc, entries.scale, overall_mean, sharpness, units)
        return self.moved(entries, *moments)

    def calibrated(self, draws: Draws, sharpness: float, units: Units | None) -> Distribution:
        mixture = draws.mixture()
        mean = mixture.mean

        def calibrate(block: Distribution) -> Distribution:
            return as_block(self.sharpened(marginals(block), mean, sharpness, units))

        return Mixture(lambda: map(calibrate, mixture.blocks()), draws.draws, self.missing)

    def calibrated_outputs(
        self, outputs: Tensor, noise: Tensor | None, sharpness: float, units: Units | None
    ) -> Tensor:
        means, scales = self._calibrated_moments(outputs, noise, sharpness, units)
        return self.as_outputs(means, scales, outputs)

    def as_outputs(self, means: Tensor, scales: Tensor, like: Tensor) -> Tensor:
        """Undo `moments`: return the means and scales in the form of the outputs `like`."""
        return means.reshape(like.shape)

    def sample(
        self,
        outputs: Tensor,
        noise: Tensor | None,
        chosen: Tensor,
        sharpness: float,
        units: Units | None,
    ) -> Tensor:
        means, scales = self._calibrated_moments(outputs, noise, sharpness, units)
        return self.family(means[chosen], scales.expand_as(means)[chosen]).sample()

    def sharpness_prior_sd(self, warm: bool) -> float | None:
        return REGRESSION_PRIOR_SD

    def sharpness_scores(
        self, draws: Draws, y: Tensor, candidates: list[float], weights: Tensor | float = 1.0
    ) -> list[Tensor]:
        # Stretching the targets about the mean gives the same scores with a single mixture.
        mixture = draws.mixture()
        mean = mixture.mean
        count = (weights * row_sums(~y.isnan())).sum()
        return [
            (weights * mixture.log_prob(mean + each * (y - mean))).sum() + count * math.log(each)
            for each in candidates
        ]

    def describe_calibration(self, sharpness: float) -> str:
        return f"Calibration multiplies the predictive spread by {1 / sharpness:.2f}."

    def figures(
        self, predictive: Distribution, y: Tensor, weights: Tensor | None = None
    ) -> dict[str, float]:
        covered = (predictive.cdf(y) - 0.5).abs() < 0.45
        return interval_figures(predictive.mean, covered, y, weights)

    def _calibrated_moments(
        self, outputs: Tensor, noise: Tensor | None, sharpness: float, units: Units | None
    ) -> tuple[Tensor, Tensor]:
        means, scales = self.moments(outputs, noise)
        return _sharpened(means, scales, means.mean(0), sharpness, units)


@dataclass(frozen=True)
class Gaussian(Regression):
    """The outputs are means. The noise has one sd for each index of the axes `channels`."""

    channels: Sequence[int] = (-1,)
    missing: bool = False

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        assert noise is not None
        means = squeeze_single_output(outputs, 2)
        return means, by_draw(noise, means)

    def means(self, outputs: Tensor) -> Tensor:
        return squeeze_single_output(outputs)

    def noise_shape(self, outputs: Tensor) -> torch.Size:
        return channel_shape(self.means(outputs), self.channels)

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Normal(self.means(outputs), noise)

    def log_likelihood(self, outputs: Tensor, noise: Tensor | None, y: Tensor) -> Tensor:
        if self.missing:
            return super().log_likelihood(outputs, noise, y)
        assert noise is not None
        residuals = (self.means(outputs) - y) / noise
        normaliser = (noise * math.sqrt(2 * math.pi)).log().sum() * (y.numel() // noise.numel())
        return -0.5 * (residuals * residuals).sum() - normaliser

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        channels = noise_channels(probe) if axis is None else (axis,)
        return Meaning(
            replace(self, channels=channels), channels, _noise_notes(probe, channels), []
        )


@dataclass(frozen=True)
class Heteroscedastic(Regression):
    """The first half of the axis holds the means, and the second the logs of the sds."""

    axis: int = -1
    least_noise: float = LEAST_NOISE
    missing: bool = False

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        means, logs = (squeeze_single_output(half, 2) for half in outputs.chunk(2, self.axis))
        return means, logs.exp() + self.least_noise

    def means(self, outputs: Tensor) -> Tensor:
        return squeeze_single_output(outputs.chunk(2, self.axis)[0])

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
        if self.missing:
            return super().log_likelihood(outputs, noise, y)
        means, scales = self.moments(outputs.unsqueeze(0), None)
        residuals = (means - y) / scales
        terms = torch.addcmul(scales.log(), residuals, residuals, value=0.5)
        return -terms.sum() - y.numel() * math.log(2 * math.pi) / 2

    def as_outputs(self, means: Tensor, scales: Tensor, like: Tensor) -> Tensor:
        shape = like.chunk(2, self.axis)[0].shape
        return torch.cat([means.reshape(shape), scales.log().reshape(shape)], self.axis)

    def with_noise_unit(self, unit: float) -> Likelihood:
        return replace(self, least_noise=LEAST_NOISE * unit)

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        if probe.outputs.dim() < 2:
            return Meaning(self, (), [], [])  # `distribution` has the message for that.

        def fits(axis: int) -> bool:
            shape = list(probe.outputs.shape[1:])
            shape[axis], odd = divmod(shape[axis], 2)
            return not odd and same_but_for_ones(shape, y.shape[1:])

        axis, notes, warnings = choose_axis(probe, axis, fits, "means and log sds")
        if probe.outputs.shape[axis] % 2 == 0:
            _refuse_positive_scales(probe, axis)
        return Meaning(replace(self, axis=axis), (axis,), notes, warnings)


def interval_figures(
    means: Tensor, covered: Tensor, y: Tensor, weights: Tensor | None
) -> dict[str, float]:
    """Return the RMSE and the share of targets `covered`, over the entries that are not missing."""
    shares = (~y.isnan()).double()
    if weights is not None:
        shares = shares * for_entries(weights, y)
    shares = shares / shares.sum()
    errors = (means - y).masked_fill(y.isnan(), 0)
    return {
        "rmse": float((shares * errors.square()).sum().sqrt()),
        "coverage": float((shares * covered).sum()),
    }


def as_block(entries: Distribution) -> Distribution:
    """Make the draws and the rows the only batch axes."""
    return Independent(entries, len(entries.batch_shape) - 2)


def _sharpened(
    means: Tensor, sds: Tensor, overall_mean: Tensor, sharpness: float, units: Units | None
) -> tuple[Tensor, Tensor]:
    """Return each draw's means and noise sds (draws, rows, ...), calibrated and in y's units."""
    centre, scale = units or (0.0, 1.0)
    means = overall_mean + (means - overall_mean) / sharpness
    return centre + scale * means, sds * (scale / sharpness)


def noise_channels(probe: OutputProbe) -> tuple[int, ...]:
    """Return the axes of the outputs along which the noise sd may vary."""
    outputs = probe.outputs
    if outputs[0].numel() == 1:
        return (-1,)
    if probe.channel_axes is not None:
        return probe.channel_axes
    if probe.repeats_a_bias():  # A layer that is shared across steps, with its outputs flattened.
        return ()
    # In 2-D outputs the columns are channels, unless they could be an input's time steps.
    lengths = {size for part in tensors(probe.inputs) for size in part.shape[1:]}
    return (-1,) if outputs.dim() == 2 and outputs.shape[1] not in lengths else ()


def _noise_notes(probe: OutputProbe, channels: tuple[int, ...]) -> list[str]:
    outputs = probe.outputs
    if outputs[0].numel() == 1:
        return []
    if not channels:
        return ["All outputs share one noise sd. To give each channel its own, pass channel_axis=."]
    axes = " and ".join(str(outputs.dim() + axis) for axis in channels)
    return [f"The noise has one sd for each index of the outputs' axis {axes} (channel_axis=)."]


def _refuse_positive_scales(probe: OutputProbe, axis: int) -> None:
    if (probe.outputs.chunk(2, axis)[1] < 0).any():
        return
    scales = probe.extremes.chunk(2, axis)[1]
    if (scales >= 0).all() and scales.min() < scales.max():
        raise ValueError(
            'likelihood="heteroscedastic" takes the log of the noise sd, but the module returns a '
            "number that is never negative, such as an sd or a variance. Return the log of the "
            "sd, or pass a function such as likelihood=lambda out: Normal(out[:, 0], out[:, 1])."
        )
