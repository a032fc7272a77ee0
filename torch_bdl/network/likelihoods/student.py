"""A regression with heavy-tailed noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.network import scalars
from torch_bdl.network.likelihoods.base import Meaning, Units
from torch_bdl.network.likelihoods.regressions import Gaussian, Regression, as_block
from torch_bdl.network.likelihoods.shapes import by_draw, channel_shape, squeeze_single_output
from torch_bdl.network.outputs import OutputProbe

# The degrees of freedom are LEAST_DEGREES + DEGREES_UNIT × a standard log-normal. That prior puts
# 95% between 2.6 and 30. Above 2 the predictions have a variance.
LEAST_DEGREES, DEGREES_UNIT = 2.0, 4.0
# To choose the targets' units, clip them this many median absolute deviations from their median.
CLIPPED_DEVIATIONS = 5.0


@dataclass(frozen=True)
class StudentT(Regression):
    """The outputs are means. The noise holds each channel's scale, and then its tails' weight."""

    channels: Sequence[int] = (-1,)
    missing: bool = False

    def means(self, outputs: Tensor) -> Tensor:
        return squeeze_single_output(outputs)

    def noise_shape(self, outputs: Tensor) -> torch.Size:
        return torch.Size([2, *channel_shape(self.means(outputs), self.channels)])

    def count_of_scales(self, noise_size: int) -> int:
        return noise_size // 2

    def named_parameters(self, noise: Tensor) -> dict[str, Tensor]:
        return {"scale": noise[:, 0], "degrees_of_freedom": _degrees(noise[:, 1])}

    def distribution(self, outputs: Tensor, noise: Tensor | None) -> Distribution:
        assert noise is not None
        return scalars.StudentT(_degrees(noise[1]), self.means(outputs), noise[0])

    def moments(self, outputs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        entries = self._entries(outputs, noise)
        return entries.mean, entries.stddev

    def components(self, outputs: Tensor, noise: Tensor | None) -> Iterator[Distribution]:
        yield as_block(self._entries(outputs, noise))

    def moved(self, entries: Any, means: Tensor, scales: Tensor) -> Distribution:
        return scalars.StudentT(entries.df, means, scales)

    def sample(
        self,
        outputs: Tensor,
        noise: Tensor | None,
        chosen: Tensor,
        sharpness: float,
        units: Units | None,
    ) -> Tensor:
        entries = self._entries(outputs, noise)
        each: Any = self.sharpened(entries, entries.mean.mean(0), sharpness, units)
        return scalars.StudentT(each.df[chosen], each.loc[chosen], each.scale[chosen]).sample()

    def without_outliers(self, y: Tensor) -> Tensor:
        median = y.nanmedian(0).values
        reach = CLIPPED_DEVIATIONS * (y - median).abs().nanmedian(0).values
        return y.clamp(median - reach, median + reach).where(reach > 0, y)

    def interpret(
        self, probe: OutputProbe, y: Tensor, axis: int | None, probabilities: bool | None
    ) -> Meaning:
        meaning = Gaussian().interpret(probe, y, axis, probabilities)
        return meaning._replace(likelihood=replace(self, channels=meaning.channels))

    def _entries(self, outputs: Tensor, noise: Tensor | None) -> scalars.StudentT:
        """Return the distribution of each entry, for outputs and noise with the draws first."""
        assert noise is not None
        means = squeeze_single_output(outputs, 2)
        scales, tails = by_draw(noise[:, 0], means), by_draw(noise[:, 1], means)
        return scalars.StudentT(_degrees(tails), means, scales)


def _degrees(tails: Tensor) -> Tensor:
    return LEAST_DEGREES + DEGREES_UNIT * tails
