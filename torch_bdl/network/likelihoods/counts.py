"""Likelihoods of counts. Calibration scales each draw's variance, and keeps its mean."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.network.likelihoods.base import Draws, Likelihood, Meaning, Units
from torch_bdl.network.likelihoods.regressions import (
    REGRESSION_PRIOR_SD,
    as_block,
    interval_figures,
    noise_channels,
)
from torch_bdl.network.likelihoods.shapes import by_draw, channel_shape, squeeze_single_output
from torch_bdl.network.missing import marginals
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.scalars import Count

# The prior sd of a Poisson's log sharpness. It is wide, as counts often vary far more.
POISSON_PRIOR_SD = 0.15
# A calibrated variance exceeds the mean by at least this share. Counts cannot be made narrower
# than a Poisson's.
LEAST_EXCESS = 1e-4
# The sharpness is chosen on about this many draws, because each candidate needs a new mixture.
SCORED_DRAWS = 64
# The least mean, which keeps its logarithm finite, and the greatest, which keeps its square finite.
LEAST_MEAN, GREATEST_MEAN = 1e-12, 1e15
# The report suggests a negative binomial if a Poisson's variance was multiplied by more than this.
NOTABLE_WIDENING = 1.5


@dataclass(frozen=True)
class Counts(Likelihood):
    """The outputs are the logs of the means, or with `takes_means` the means themselves.

    `offset` is added to the logs. It is a number, or nested lists with one for each channel.
    """

    takes_means: bool = False
    missing: bool = False
    offset: Any = 0.0

    def family(self, means: Tensor, noise: Tensor | None) -> Distribution:
        raise NotImplementedError

    def means(self, outputs: Tensor) -> Tensor:
        return self._means(squeeze_single_output(outputs))

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        return self.family(self.means(outputs), noise)

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        takes_means = probe.is_never_negative()
        note = "The outputs were read as the logs of the mean counts."
        if takes_means:
            note = "The outputs were read as the mean counts, as they are never negative."
        channels = noise_channels(probe) if axis is None else (axis,)
        return Meaning(replace(self, takes_means=takes_means), channels, [note], [])

    def check_outputs(self, probe: OutputProbe) -> None:
        if probe.is_never_negative():
            raise ValueError(
                "A likelihood of counts takes the log of the mean, but the module's outputs are "
                "never negative. Remove its last Softplus or exp, or use fit_network, which takes "
                "either."
            )

    def components(self, outputs: Tensor, noise: Tensor | None) -> Iterator[Distribution]:
        yield as_block(self._entries(outputs, noise))

    def calibrated(self, draws: Draws, sharpness: float, units: Units | None) -> Distribution:
        mixture = draws.mixture()
        return self._widened(mixture.blocks, draws.draws, sharpness)

    def calibrated_outputs(
        self, outputs: Tensor, noise: Tensor | None, sharpness: float, units: Units | None
    ) -> Tensor:
        return outputs + outputs.new_tensor(self.offset)

    def sample(
        self,
        outputs: Tensor,
        noise: Tensor | None,
        chosen: Tensor,
        sharpness: float,
        units: Units | None,
    ) -> Tensor:
        entries = self._entries(outputs[chosen], None if noise is None else noise[chosen])
        return self.sharpened(entries, sharpness).sample()

    def uncertainty(
        self, draws: Draws, sharpness: float, units: Units | None
    ) -> tuple[Tensor, Tensor]:
        mixture = self._widened(draws.mixture().blocks, draws.draws, sharpness)
        total, within = mixture.variance, sum(block.variance.sum(0) for block in mixture.blocks())
        return total, within / draws.draws / total

    def sharpened(self, entries: Any, sharpness: float) -> Distribution:
        """Divide the variance by sharpness², but keep it above the mean."""
        excess = entries.variance / entries.mean / sharpness**2 - 1
        return Count(entries.mean, excess.clamp(min=LEAST_EXCESS) / entries.mean)

    def sharpness_prior_sd(self, warm: bool) -> float | None:
        return REGRESSION_PRIOR_SD

    def sharpness_scores(
        self, draws: Draws, y: Tensor, candidates: list[float], weights: Tensor | float = 1.0
    ) -> list[Tensor]:
        # The draws are chosen at random, as evenly spaced ones could all be from one chain.
        generator = torch.Generator().manual_seed(0)
        blocks: list[Distribution] = []
        for outputs, noise in draws.outputs():
            count = math.ceil(len(outputs) * SCORED_DRAWS / draws.draws)
            chosen = torch.randperm(len(outputs), generator=generator, device="cpu")[:count]
            blocks += self.components(outputs[chosen], None if noise is None else noise[chosen])
        total = sum(block.batch_shape[0] for block in blocks)
        mixtures = (self._widened(blocks.__iter__, total, each) for each in candidates)
        return [(weights * mixture.log_prob(y)).sum() for mixture in mixtures]

    def describe_calibration(self, sharpness: float) -> str:
        return (
            f"Calibration multiplies each draw's variance by {sharpness**-2:.2f}, but never takes "
            "it below the mean."
        )

    def figures(
        self, predictive: Distribution, y: Tensor, weights: Tensor | None = None
    ) -> dict[str, float]:
        # A count is covered if it lies between the 5% and 95% quantiles, or on one of them.
        covered = (predictive.cdf(y) >= 0.05) & (predictive.cdf(y - 1) < 0.95)
        return interval_figures(predictive.mean, covered, y, weights)

    def _means(self, outputs: Tensor) -> Tensor:
        if self.takes_means:
            return outputs + LEAST_MEAN
        logs = outputs + outputs.new_tensor(self.offset) if self.offset else outputs
        return logs.clamp(math.log(LEAST_MEAN), math.log(GREATEST_MEAN)).exp()

    def _entries(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        """Return the distribution of each entry, for outputs and noise with the draws first."""
        means = self._means(squeeze_single_output(outputs, 2))
        return self.family(means, None if noise is None else by_draw(noise, means))

    def _widened(self, blocks: Any, draws: int, sharpness: float) -> Mixture:
        def calibrate(block: Distribution) -> Distribution:
            return as_block(self.sharpened(marginals(block), sharpness))

        return Mixture(lambda: map(calibrate, blocks()), draws, self.missing)


@dataclass(frozen=True)
class Poisson(Counts):
    def family(self, means: Tensor, noise: Tensor | None) -> Distribution:
        return dist.Poisson(means, validate_args=False)

    def sharpened(self, entries: Any, sharpness: float) -> Distribution:
        return entries if sharpness >= 1 else super().sharpened(entries, sharpness)

    def sharpness_prior_sd(self, warm: bool) -> float | None:
        return POISSON_PRIOR_SD

    def describe_calibration(self, sharpness: float) -> str:
        if sharpness >= 1:
            return "Calibration changes nothing: the counts vary no more than a Poisson's."
        note = f"Calibration multiplies each draw's variance by {sharpness**-2:.2f}."
        if sharpness**-2 > NOTABLE_WIDENING:
            note = f'The counts vary more than a Poisson\'s: try "negative_binomial". {note}'
        return note


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """The variance is mean + noise × mean², with one noise for each index of `channels`."""

    # Dispersions from 0.02 to 50 are all plausible.
    log_parameter_sd: ClassVar[float] = 2.0
    channels: Sequence[int] = (-1,)

    def family(self, means: Tensor, noise: Tensor | None) -> Distribution:
        assert noise is not None
        return Count(means, noise)

    def noise_shape(self, outputs: Tensor) -> torch.Size:
        return channel_shape(squeeze_single_output(outputs), self.channels)

    def count_of_scales(self, noise_size: int) -> int:
        return 0

    def named_parameters(self, noise: Tensor) -> dict[str, Tensor]:
        return {"dispersion": noise}

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        meaning = super().interpret(probe, y, axis, probabilities)
        return meaning._replace(likelihood=meaning.likelihood.changed(channels=meaning.channels))
