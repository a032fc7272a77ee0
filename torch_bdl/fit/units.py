"""The units of a regression's targets: how they may be standardised, and the size of the noise.

Standardising the targets must not change which functions the module can fit. So they are shifted
or scaled only where a change to the module's own weights would do the same to its outputs.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

# Pickles of earlier releases look for `Units` in this module.
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.likelihoods.shapes import channel_shape
from torch_bdl.network.outputs import LARGE, TOLERANCE, OutputProbe

# Targets whose mean and log sd are both this close to 0 are not rescaled.
NEAR_STANDARD = 0.5


class Freedom(NamedTuple):
    """Whether the module's weights can shift all its outputs, and scale them."""

    shift: bool
    scale: bool


def freedom_of(probe: OutputProbe, likelihood: Likelihood) -> Freedom:
    """Find whether the weights can shift and scale the outputs, by changing each layer in turn."""
    means = likelihood.means(probe.outputs)

    def changed(names: Sequence[str], change: Callable[[Tensor], Tensor]) -> Tensor:
        return likelihood.means(probe.run({name: change(probe.weights[name]) for name in names}))

    shifted = torch.zeros_like(means[0], dtype=torch.bool)
    scaled, output_layers = shifted.clone(), []
    for layer in probe.layers:
        for bias in (name for name in layer if _could_be_bias(probe.weights[name])):
            small, up, down = (
                (changed([bias], lambda b, step=step: b + step) - means) / step  # type: ignore[misc]
                for step in (1.0, LARGE, -LARGE)
            )
            rounding = 16 * torch.finfo(means.dtype).eps * means.abs()
            moved = _same(up, up[:1]) & _same(down, up) & _same(small, up, rounding) & (up[0] != 0)
            shifted |= moved
            output_layers += layer * bool(moved.any())
        for names in _scalable_groups(layer, probe):
            scaled |= _same(changed(names, lambda w: LARGE * w) / LARGE, means)
        if shifted.all() and scaled.all():
            break
    # Several heads may be added up, as in a wide and deep network.
    scaled |= _same(changed(output_layers, lambda w: LARGE * w) / LARGE, means)
    return Freedom(bool(shifted.all()), bool(scaled.all()))


def units_of(y: Tensor, channels: Sequence[int], freedom: Freedom) -> Units | None:
    """Return each channel's centre and scale, or None if the targets are to be left alone."""
    columns, shape = _by_channel(y, channels)
    centre, scale = _mean(columns), _sd(columns)
    if not freedom.shift:
        centre, scale = torch.zeros_like(centre), _mean(columns.square()).sqrt()
    scale = scale.where(scale > 0, 1.0) if freedom.scale else torch.ones_like(scale)
    if (centre.abs() < NEAR_STANDARD).all() and (scale.log().abs() < NEAR_STANDARD).all():
        return None
    return Units(centre.reshape(shape), scale.reshape(shape))


def has_units_of(
    y: Tensor, channels: Sequence[int], probe: OutputProbe, likelihood: Likelihood
) -> bool:
    """Whether the module itself converts standardised values to the targets' units.

    One that ends in `mean + sd * outputs` gives the mean when all weights are 0, and adds the sd
    when its last bias is 1.
    """
    zeros = {name: torch.zeros_like(weight) for name, weight in probe.weights.items()}
    ones = {name: zeros[name] + 1 for name in probe.layers[0] if zeros[name].dim() == 1}
    centre, above = (likelihood.means(probe.run(each)).mean(0) for each in (zeros, zeros | ones))
    scale = (above - centre).abs()
    if not (scale > 0).all():
        return False
    return units_of((y - centre) / scale, channels, Freedom(True, True)) is None


def spread_of(y: Tensor, channels: Sequence[int]) -> Tensor:
    """Return each channel's sd, or exactly 1 where it is near 1."""
    columns, shape = _by_channel(y, channels)
    spread = _sd(columns)
    return spread.where((spread > 0) & (spread.log().abs() >= NEAR_STANDARD), 1.0).reshape(shape)


def mean_of(values: Tensor, channels: Sequence[int]) -> Tensor:
    """Return each channel's mean."""
    columns, shape = _by_channel(values, channels)
    return _mean(columns).reshape(shape)


def size_of(residuals: Tensor, channels: Sequence[int]) -> Tensor:
    """Return each channel's root mean square."""
    columns, shape = _by_channel(residuals, channels)
    return _mean(columns.square(), 1.0).sqrt().reshape(shape)


def _mean(columns: Tensor, if_empty: float = 0.0) -> Tensor:
    """Return each column's mean, without its missing entries."""
    if not columns.isnan().any():
        return columns.mean(0)
    return columns.nanmean(0).nan_to_num(if_empty)


def _sd(columns: Tensor) -> Tensor:
    if not columns.isnan().any():
        return columns.std(0, correction=0)
    return _mean((columns - _mean(columns)).square()).sqrt()


def _by_channel(y: Tensor, channels: Sequence[int]) -> tuple[Tensor, torch.Size]:
    """Return y with one column for each channel, and the shape of a per-channel statistic."""
    shape = channel_shape(y, channels)
    axes = sorted(axis for axis in channels if -axis < y.dim())
    if not axes:
        return y.flatten(), shape
    return y.movedim(axes, list(range(-len(axes), 0))).reshape(-1, shape.numel()), shape


def _could_be_bias(weight: Tensor) -> bool:
    return sum(size > 1 for size in weight.shape) <= 1


def _scalable_groups(layer: list[str], probe: OutputProbe) -> Iterator[Sequence[str]]:
    yield layer
    if len(layer) > 3:  # a module that holds the matrices and biases of several layers itself
        matrices, biases = (
            [n for n in layer if (probe.weights[n].dim() > 1) == is_matrix]
            for is_matrix in (True, False)
        )
        yield from product(matrices[-4:], biases[-4:])


def _same(first: Tensor, second: Tensor, allowance: Tensor | float = 0.0) -> Tensor:
    """Compare tensors (rows, ...). Return, for each output, whether they are close in every row."""
    limit = TOLERANCE * second.abs().amax(0) + allowance
    return ((first - second).abs() <= limit).all(0)
