"""All that a fit decides before it samples. Each guess has a keyword, and a note for the report."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_bdl.fit import notes, start
from torch_bdl.fit.copying import freeze_untrainable, initialise_lazy_layers, own_copy
from torch_bdl.fit.meaning import Meaning, meaning_of_outputs
from torch_bdl.fit.rows import Split, layout_of, rows_from, split
from torch_bdl.fit.units import Freedom, Units, freedom_of, size_of, spread_of, units_of
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.likelihoods import (
    LEAST_NOISE,
    Gaussian,
    Heteroscedastic,
    Likelihood,
    Regression,
)
from torch_bdl.network.loaders import is_dataset
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.prior import NOISE_RATE, NOISE_SHAPE
from torch_bdl.network.target import warn_of_scale
from torch_bdl.run.options import is_number
from torch_bdl.run.stored.file import load_whole
from torch_bdl.target.fingerprint import EXTENSION

# The noise's prior is as if one more row had been seen, with a residual of this many units.
PRIOR_RESIDUAL = (NOISE_RATE / NOISE_SHAPE) ** 0.5
# A module that fits its rows exactly is taken to have a noise of this share of the targets' sd.
SMALLEST_RESIDUAL = 1e-4


@dataclass(frozen=True)
class Overrides:
    """The keywords of `fit_network` that replace its guesses. None leaves the guess."""

    trained: bool | None
    rescale_targets: bool | None
    target: int | str | None
    channel_axis: int | None
    probabilities: bool | None

    def __post_init__(self) -> None:
        for name in ("trained", "rescale_targets", "probabilities"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"{name} is {value!r}. Give True or False, or None for a guess.")
        if not (isinstance(self.target, str | None) or is_number(self.target, Integral)):
            raise TypeError(f"target is {self.target!r}. Give a position or a key in each batch.")
        if not (self.channel_axis is None or is_number(self.channel_axis, Integral)):
            raise TypeError(f"channel_axis is {self.channel_axis!r}. Give an integer, such as 1.")


class Scales(NamedTuple):
    """The sizes that a regression's priors need, in the units that the module is fitted in."""

    noise_unit: Tensor | None = None
    noise_start: Tensor | None = None
    output_size: float = 1.0
    start_spread: float = 1.0


class Setup(NamedTuple):
    module: nn.Module  # the fit's own copy
    likelihood: Likelihood
    layout: BatchLayout
    parts: Split  # with the targets in `units`
    units: Units | None
    scales: Scales
    trained: bool  # whether the chains start from the module's weights
    predicts: bool  # whether those already predict the targets
    began_in_release_0_2: bool
    notes: list[str]
    warnings: list[str]


def set_up(
    original: nn.Module,
    data: Any,
    validation: Any,
    likelihood: Likelihood,
    overrides: Overrides,
    checkpoint: Any,
) -> Setup:
    module, layout = own_copy(original), layout_of(data, overrides.target)
    rows = rows_from(data, "data", module, layout)
    held = None if validation is None else rows_from(validation, "validation", module, layout)
    x, y = rows.sample()
    warn_of_scale(x=x)
    initialise_lazy_layers(module, x)
    frozen = freeze_untrainable(module, original, x)

    probe = OutputProbe.of(partial(forward, module), free_weights(module), x)
    # A frozen last layer shows the channels too.
    whole = replace(probe, own_weights=_floating(dict(module.named_parameters())))
    meaning = meaning_of_outputs(
        likelihood, whole, y, overrides.channel_axis, overrides.probabilities
    )
    if is_old := _written_by_release_0_2(checkpoint):
        meaning = _as_in_release_0_2(meaning)
    likelihood = meaning.likelihood
    needs_training = start.has_untrained_statistics(module)
    parts = split(module, likelihood, rows, held, cache=not needs_training)

    predicts = trained = False
    if not needs_training and overrides.trained is not False:
        predicts = start.predicts(parts.kept, likelihood)
        trained = bool(overrides.trained) or predicts or start.has_structure(parts.kept)
    if needs_training and overrides.trained:
        raise ValueError(
            "trained is True, but the module has a batch norm that has seen no data. Load its "
            "buffers too, or leave trained out."
        )
    said = [*notes.of_layout(layout, is_dataset(data)), *notes.of_frozen(frozen), *meaning.notes]
    units, scales, warnings = None, Scales(), meaning.warnings
    if isinstance(likelihood, Regression):
        rescale, freedom = overrides.rescale_targets, Freedom(True, True)
        if rescale is None and not predicts:
            freedom = freedom_of(probe, likelihood)
        if is_old and not all(freedom):
            freedom, warnings = Freedom(True, True), [*warnings, notes.OLD_STANDARDISING]
        if rescale or (rescale is None and not predicts):
            units = units_of(parts.whole.targets, meaning.channels, freedom)
        said += notes.of_units(units, freedom, rescale, predicts)
        if units is not None:
            parts, predicts = _standardised(parts, units), False
        if not is_old:
            scales = _scales(parts, likelihood, meaning.channels, predicts)
        if isinstance(likelihood, Heteroscedastic) and scales.noise_unit is not None:
            # The module's own noise sd cannot widen at once, so the chains start within it.
            unit = min(1.0, float(scales.noise_unit.min()))
            likelihood = replace(likelihood, least_noise=LEAST_NOISE * unit)
            scales = Scales(start_spread=unit * PRIOR_RESIDUAL)
    return Setup(
        module, likelihood, layout, parts, units, scales, trained, predicts, is_old, said, warnings
    )


def _floating(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: weight for name, weight in weights.items() if weight.is_floating_point()}


def _standardised(parts: Split, units: Units) -> Split:
    return Split(*(t.with_targets(lambda _, y: (y - units.centre) / units.scale) for t in parts))


def _scales(
    parts: Split, likelihood: Regression, channels: tuple[int, ...], predicts: bool
) -> Scales:
    """Measure the noise against the targets' spread, or against the residuals if those are less."""
    spread = unit = spread_of(parts.whole.targets, channels)
    if predicts:
        task = parts.held_out
        own = {name: weight.unsqueeze(0) for name, weight in task.weights.items()}
        residuals = likelihood.means(task.table(own, pad=False)[0]) - task.targets
        size = size_of(residuals, channels).maximum(SMALLEST_RESIDUAL * spread)
        unit = spread.minimum(size / PRIOR_RESIDUAL)
    return Scales(unit, spread, min(1.0, float(spread.max())) if predicts else 1.0)


def _written_by_release_0_2(checkpoint: Any) -> bool:
    if not checkpoint or not os.path.exists(checkpoint):
        return False
    stored = load_whole(checkpoint, f"The checkpoint {str(checkpoint)!r}")
    return isinstance(stored, Mapping) and EXTENSION not in stored.get("fingerprint", EXTENSION)


def _as_in_release_0_2(meaning: Meaning) -> Meaning:
    """Its checkpoints go on only with the same model, whose channels were on the last axis."""
    if not isinstance(meaning.likelihood, Gaussian) or meaning.channels == (-1,):
        return meaning
    return Meaning(Gaussian(), (-1,), [], [notes.OLD_STANDARDISING])
