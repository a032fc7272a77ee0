"""The axes of the outputs, and the checks that targets fit them.

Axes are counted from the end, so a leading axis of draws does not change them.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_bdl.network.inputs import same_but_for_ones
from torch_bdl.network.outputs import OutputProbe


def channel_shape(means: Tensor, channels: Sequence[int]) -> torch.Size:
    """The shape that holds one number for each channel, and broadcasts with means (rows, ...)."""
    axes = range(max(min(channels, default=0), 1 - means.dim()), 0)
    return torch.Size(means.shape[axis] if axis in channels else 1 for axis in axes)


def squeeze_single_output(outputs: Tensor, axis: int = 1) -> Tensor:
    return outputs.squeeze(axis) if outputs.shape[axis:] == (1,) else outputs


def by_draw(noise: Tensor, means: Tensor) -> Tensor:
    """Give noise (draws, channels...) the axes to broadcast with means (draws, rows, ...)."""
    missing_axes = [1] * (means.dim() - noise.dim())
    return noise.reshape(noise.shape[0], *missing_axes, *noise.shape[1:])


def reshaped(y: Tensor, row_shape: Sequence[int], outputs: Tensor, remedy: str) -> Tensor:
    wanted = (len(y), *row_shape)
    if not same_but_for_ones(y.shape[1:], row_shape):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but the module's outputs, of shape "
            f"{(len(y), *outputs.shape[1:])}, describe targets of shape {wanted}. {remedy}"
        )
    return y.reshape(wanted)


def check_support(y: Tensor, support: constraints.Constraint | None) -> None:
    if support is not None and not support.check(y).all():
        raise ValueError(
            f"y runs from {y.min():g} to {y.max():g} and holds values outside the "
            f"likelihood's support, {support}. Recode y, or change the likelihood."
        )


def negative_axis(axis: int, outputs: Tensor) -> int:
    if not 0 < abs(axis) < outputs.dim():
        raise ValueError(
            f"channel_axis is {axis}, but the outputs have shape {format_shape(outputs)}. Give "
            "an axis after the rows, counted from 0."
        )
    return axis if axis < 0 else axis - outputs.dim()


def choose_axis(
    probe: OutputProbe, axis: int | None, fits: Callable[[int], bool], content: str
) -> tuple[int, list[str], list[str]]:
    """Return the axis of the outputs that holds `content`, with notes and warnings.

    Args:
        axis: The user's choice. If None, it is an axis that `fits` the shape of the targets.
    """
    outputs, warnings = probe.outputs, []
    if axis is None:
        fitting = [each for each in range(-1, -outputs.dim(), -1) if fits(each)]
        axis = fitting[0] if fitting else -1
        if len(fitting) > 1:
            axis = next((each for each in fitting if each in (probe.channel_axes or ())), axis)
            choices = " or ".join(str(outputs.dim() + each) for each in reversed(fitting))
            warnings = [
                f"The shapes are ambiguous: outputs of shape {format_shape(outputs)} could hold "
                f"the {content} on axis {choices}. Axis {outputs.dim() + axis} was used. Name the "
                "right one with channel_axis=."
            ]
    note = f"The {content} are on axis {outputs.dim() + axis} of the outputs (channel_axis=)."
    notes = [note] if outputs.dim() > 2 else []
    return axis, notes, warnings


def format_shape(outputs: Tensor) -> str:
    return f"(rows, {', '.join(map(str, outputs.shape[1:]))})".replace(", )", ",)")
