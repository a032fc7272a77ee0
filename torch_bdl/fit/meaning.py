"""Guess how to read the module's outputs: the channel axis, and logits or probabilities."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torch_bdl.network.inputs import tensors
from torch_bdl.network.likelihoods import (
    SUM_TOLERANCE,
    Bernoulli,
    Categorical,
    Gaussian,
    Heteroscedastic,
    Likelihood,
    same_but_for_ones,
)
from torch_bdl.network.outputs import OutputProbe


class Meaning(NamedTuple):
    likelihood: Likelihood
    channels: tuple[int, ...]  # the axes (negative) along which a regression's scale may vary
    notes: list[str]
    warnings: list[str]


def meaning_of_outputs(
    likelihood: Likelihood,
    probe: OutputProbe,
    y: Tensor,
    channel_axis: int | None,
    probabilities: bool | None,
) -> Meaning:
    """Guess `channel_axis` and `probabilities` if they are None. `y` is a batch of targets."""
    axis = None if channel_axis is None else _negative_axis(channel_axis, probe.outputs)
    meaning = Meaning(likelihood, (), [], [])
    if isinstance(likelihood, Gaussian):
        channels = _noise_channels(probe) if axis is None else (axis,)
        meaning = Meaning(Gaussian(channels), channels, _noise_notes(probe, channels), [])
    elif isinstance(likelihood, Heteroscedastic | Categorical) and probe.outputs.dim() > 1:
        meaning = _choose_axis(likelihood, probe, y, axis)
    if isinstance(likelihood := meaning.likelihood, Heteroscedastic):
        _refuse_positive_scales(likelihood, probe)
    if isinstance(likelihood, Bernoulli | Categorical):
        if probabilities is None:
            probabilities = probe.are_probabilities(likelihood)
        kind = "probabilities" if probabilities else "logits"
        note = f"The outputs were read as {kind} (probabilities={probabilities})."
        likelihood = replace(likelihood, probabilities=probabilities)
        return meaning._replace(likelihood=likelihood, notes=[*meaning.notes, note])
    return meaning


def _negative_axis(axis: int, outputs: Tensor) -> int:
    if not 0 < abs(axis) < outputs.dim():
        raise ValueError(
            f"channel_axis is {axis}, but the outputs have shape {_format_shape(outputs)}. Give "
            "an axis after the rows, counted from 0."
        )
    return axis if axis < 0 else axis - outputs.dim()


def _noise_channels(probe: OutputProbe) -> tuple[int, ...]:
    """Return the axes of the outputs along which the noise sd may vary."""
    outputs = probe.outputs
    if outputs[0].numel() == 1:
        return (-1,)
    if probe.channel_axes is not None:
        return probe.channel_axes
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


def _choose_axis(
    likelihood: Heteroscedastic | Categorical, probe: OutputProbe, y: Tensor, axis: int | None
) -> Meaning:
    """Find the axis of the classes, or of the means and sds, from the shape of the targets."""
    outputs, warnings = probe.outputs, []
    content = "classes" if isinstance(likelihood, Categorical) else "means and log sds"
    if axis is None:
        axes = range(-1, -outputs.dim(), -1)
        fitting = [each for each in axes if _axis_fits_targets(likelihood, each, outputs, y)] or [
            -1
        ]
        axis = fitting[0]
        if len(fitting) > 1:
            axis = next((each for each in fitting if each in (probe.channel_axes or ())), axis)
            choices = " or ".join(str(outputs.dim() + each) for each in reversed(fitting))
            warnings = [
                f"The shapes are ambiguous: outputs of shape {_format_shape(outputs)} could hold "
                f"the {content} on axis {choices}. Axis {outputs.dim() + axis} was used. Name the "
                "right one with channel_axis=."
            ]
    note = f"The {content} are on axis {outputs.dim() + axis} of the outputs (channel_axis=)."
    notes = [note] if outputs.dim() > 2 else []
    return Meaning(replace(likelihood, axis=axis), (axis,), notes, warnings)


def _axis_fits_targets(likelihood: Likelihood, axis: int, outputs: Tensor, y: Tensor) -> bool:
    shape = list(outputs.shape[1:])
    size = shape[axis]
    if isinstance(likelihood, Heteroscedastic):
        shape[axis] = size // 2
        return size % 2 == 0 and same_but_for_ones(shape, y.shape[1:])
    if list(y.shape[1:]) == shape:  # class probabilities, or all zeros for padding
        sums = y.double().sum(axis)
        return size > 1 and bool(((sums == 0) | ((sums - 1).abs() <= SUM_TOLERANCE)).all())
    del shape[axis]
    return size > 1 and same_but_for_ones(shape, y.shape[1:])


def _refuse_positive_scales(likelihood: Heteroscedastic, probe: OutputProbe) -> None:
    if probe.outputs.dim() < 2 or probe.outputs.shape[likelihood.axis] % 2:
        return  # The likelihood has its own message for that.
    if (probe.outputs.chunk(2, likelihood.axis)[1] < 0).any():
        return
    scales = probe.extremes.chunk(2, likelihood.axis)[1]
    if (scales >= 0).all() and scales.min() < scales.max():
        raise ValueError(
            'likelihood="heteroscedastic" takes the log of the noise sd, but the module returns a '
            "number that is never negative, such as an sd or a variance. Return the log of the "
            "sd, or pass a function such as likelihood=lambda out: Normal(out[:, 0], out[:, 1])."
        )


def _format_shape(outputs: Tensor) -> str:
    return f"(rows, {', '.join(map(str, outputs.shape[1:]))})".replace(", )", ",)")
