"""Prepare a fit: copy the module, read the data, and guess the options that were not given.

Each guess has a keyword that overrides it, and a note in the report.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_bdl.fit import notes, old_checkpoints, start
from torch_bdl.fit.class_shares import lost_class_weights
from torch_bdl.fit.copying import freeze_untrainable, initialise_lazy_layers, own_copy
from torch_bdl.fit.count_level import beats_mean_count, is_at_level, with_offset
from torch_bdl.fit.defaults import Defaults
from torch_bdl.fit.given_weights import (
    GivenWeights,
    counted_rows,
    normalised,
    notes_of_weights,
    with_class_weights,
)
from torch_bdl.fit.own_parameters import shared_with
from torch_bdl.fit.rows import Split, layout_of, rows_from, split
from torch_bdl.fit.train_mode import random_layers
from torch_bdl.fit.units import (
    Freedom,
    freedom_of,
    has_units_of,
    size_of,
    spread_of,
    units_of,
)
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.likelihoods.counts import Counts
from torch_bdl.network.likelihoods.shapes import negative_axis
from torch_bdl.network.limits import warn_of_scale
from torch_bdl.network.loaders import is_dataset
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.prior import NOISE_RATE, NOISE_SHAPE
from torch_bdl.run.options import is_number

# The noise prior acts like one extra row with a residual of this size.
PRIOR_RESIDUAL = (NOISE_RATE / NOISE_SHAPE) ** 0.5
# The noise sd assumed for a module that fits its rows exactly, as a fraction of the targets' sd.
SMALLEST_RESIDUAL = 1e-4
NO_WEIGHTS = GivenWeights()


@dataclass(frozen=True)
class Overrides:
    """The keywords of `fit_network` that override its guesses. None means guess."""

    trained: bool | None
    rescale_targets: bool | None
    target: int | str | None
    channel_axis: int | None
    probabilities: bool | None
    train_mode: bool | None

    def __post_init__(self) -> None:
        for name in ("trained", "rescale_targets", "probabilities", "train_mode"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise TypeError(f"{name} is {value!r}. Give True or False, or None for a guess.")
        if not (isinstance(self.target, str | None) or is_number(self.target, Integral)):
            raise TypeError(f"target is {self.target!r}. Give a position or a key in each batch.")
        if not (self.channel_axis is None or is_number(self.channel_axis, Integral)):
            raise TypeError(f"channel_axis is {self.channel_axis!r}. Give an integer, such as 1.")


class Scales(NamedTuple):
    """The scales of a regression's prior, in the units of the rescaled targets. See `Prior`."""

    noise_unit: Tensor | None = None
    noise_start: Tensor | None = None
    output_size: float = 1.0
    start_spread: float = 1.0


class Setup(NamedTuple):
    module: nn.Module  # the fit's own copy
    likelihood: Likelihood
    layout: BatchLayout
    parts: Split  # with the targets in `units`
    defaults: Defaults
    notes: list[str]
    warnings: list[str]
    trained: bool = False  # whether the chains start from the module's weights
    predicts: bool = False  # whether those weights already predict the targets
    units: Units | None = None
    scales: Scales = Scales()
    train_mode: tuple[nn.Module, ...] = ()  # the layers that cold chains run in training mode
    shared: Mapping[str, str] = {}  # the module's names for the likelihood's parameters


def set_up(
    original: nn.Module,
    data: Any,
    validation: Any,
    likelihood: Likelihood,
    overrides: Overrides,
    checkpoint: Any,
    given: GivenWeights = NO_WEIGHTS,
) -> Setup:
    """Copy the module, read the data, and make each guess that `overrides` leaves open."""
    given.check(likelihood, validation)
    module, layout = own_copy(original), layout_of(data, overrides.target)
    rows = rows_from(data, "data", module, layout)
    rows, row_weights = counted_rows(rows, data, given.row_weights, "row_weights")
    held, held_weights = None, None
    if validation is not None:
        held = rows_from(validation, "validation", module, layout)
        held, held_weights = counted_rows(
            held, validation, given.validation_weights, "validation_weights"
        )
    x, y = rows.sample()
    warn_of_scale(x=x)
    initialise_lazy_layers(module, x)
    defaults = old_checkpoints.defaults_for(checkpoint)
    frozen = freeze_untrainable(module, original, x) if defaults.freezes_untrainable else []

    probe = OutputProbe.of(partial(forward, module), free_weights(module), x)
    # Probe the frozen weights too, since a frozen last layer also shows the channel axis.
    whole = replace(probe, own_weights=_floating(dict(module.named_parameters())))
    whole = replace(whole, finds_repeats=defaults.shares_units)
    axis = overrides.channel_axis
    if axis is not None:
        axis = negative_axis(axis, whole.outputs)
    meaning = likelihood.interpret(whole, y, axis, overrides.probabilities)
    if defaults.reinterpret:
        meaning = defaults.reinterpret(meaning, module, probe)
    cache = not start.has_untrained_statistics(module)
    likelihood = meaning.likelihood
    if given.missing_targets:
        likelihood = likelihood.changed(missing=True)
    parts = split(module, likelihood, rows, held, cache, (row_weights, held_weights))
    likelihood = with_class_weights(likelihood, given.class_weights, parts.whole)
    parts, likelihood = normalised(parts, likelihood)
    guesses = [*notes.of_layout(layout, is_dataset(data)), *notes.of_frozen(frozen), *meaning.notes]
    guesses += notes_of_weights(parts, likelihood)
    shared = shared_with(original, likelihood, probe)

    messages = meaning.warnings + shared.warnings
    setup = Setup(module, likelihood, layout, parts, defaults, guesses, messages)
    setup = _choose_start(setup._replace(shared=shared.names), overrides.trained)
    if overrides.trained is not False and cache:
        lost = lost_class_weights([parts.kept, parts.held_out], likelihood, setup.trained)
        setup = setup._replace(warnings=[*messages, *lost])
    if overrides.train_mode is not False and defaults.train_mode:
        setup = setup._replace(train_mode=random_layers(module, parts.kept))
    if overrides.rescale_targets is not False:
        setup = _choose_offset(setup, probe, meaning.channels)
    if setup.likelihood.has_units:
        # Outputs that share all their weights cannot take different units.
        separate = set(meaning.channels) <= set(whole.channel_axes or ())
        channels = meaning.channels if separate or not defaults.shares_units else ()
        setup = _choose_units(setup, probe, channels, overrides.rescale_targets)
        if defaults.scales_noise_prior:
            setup = _choose_scales(setup, meaning.channels)
    return setup


def _choose_start(setup: Setup, trained: bool | None) -> Setup:
    """Decide whether the chains start from the module's weights."""
    if start.has_untrained_statistics(setup.module):
        if trained:
            raise ValueError(
                "trained is True, but the module has a batch norm that has seen no data. Load its "
                "buffers too, or leave trained out."
            )
        return setup
    if trained is False:
        return setup
    task, likelihood = setup.parts.kept, setup.likelihood
    predicts = start.predicts(task, likelihood)
    if isinstance(likelihood, Counts):
        predicts = predicts and beats_mean_count(task, likelihood)
    if trained or start.has_structure(task):
        return setup._replace(trained=True, predicts=predicts)
    # Adapters on a frozen backbone start near zero on purpose. A random start would ruin its
    # outputs.
    has_backbone = any(not weight.requires_grad for weight in setup.module.parameters())
    if predicts and not has_backbone and setup.defaults.tries_zero_weights:
        trained = not start.predicts_without_weights(task, likelihood)
        return setup._replace(trained=trained, predicts=True)
    return setup._replace(trained=predicts, predicts=predicts)


def _choose_offset(setup: Setup, probe: OutputProbe, channels: tuple[int, ...]) -> Setup:
    """Shift the outputs to the level of counts, unless the module's own weights are there."""
    likelihood, parts = setup.likelihood, setup.parts
    if not isinstance(likelihood, Counts):
        return setup
    if setup.predicts or (setup.trained and is_at_level(parts.kept, likelihood)):
        return setup
    shifted = with_offset(likelihood, parts.whole, probe, channels)
    if not shifted.offset:
        return setup
    note = (
        "The log of the mean count was added to the module's outputs: `samples` describe the "
        "module without it. To add nothing, pass rescale_targets=False."
    )
    return setup._replace(likelihood=shifted, notes=[*setup.notes, note])


def _choose_units(
    setup: Setup, probe: OutputProbe, channels: tuple[int, ...], rescale: bool | None
) -> Setup:
    """Standardise a regression's targets, if that is asked for or the module allows it."""
    y, defaults = setup.likelihood.without_outliers(setup.parts.whole.targets), setup.defaults
    guessing = rescale is None and not setup.predicts
    if guessing and defaults.detects_own_units:
        guessing = not has_units_of(y, channels, probe, setup.likelihood)
    freedom = freedom_of(probe, setup.likelihood) if guessing else Freedom(True, True)
    if defaults.forced_scaling_warning and not all(freedom):
        freedom = Freedom(True, True)
        setup = setup._replace(warnings=[*setup.warnings, defaults.forced_scaling_warning])
    units = units_of(y, channels, freedom) if rescale or guessing else None
    units_notes = notes.of_units(units, freedom, rescale, setup.predicts)
    setup = setup._replace(notes=[*setup.notes, *units_notes])
    if units is None:
        return setup
    return setup._replace(units=units, parts=_standardised(setup.parts, units), predicts=False)


def _choose_scales(setup: Setup, channels: tuple[int, ...]) -> Setup:
    """Scale the noise prior by the targets' sd, or by the module's residuals if smaller."""
    likelihood = setup.likelihood
    spread = unit = spread_of(likelihood.without_outliers(setup.parts.whole.targets), channels)
    if setup.predicts:
        task = setup.parts.held_out
        own = {name: weight.unsqueeze(0) for name, weight in task.weights.items()}
        residuals = likelihood.means(task.table(own, pad=False)[0]) - task.targets
        residuals = likelihood.without_outliers(residuals)
        size = size_of(residuals, channels).maximum(SMALLEST_RESIDUAL * spread)
        unit = spread.minimum(size / PRIOR_RESIDUAL)
    if likelihood.noise_shape(setup.parts.kept.outputs) is None:
        # The noise sd that the module predicts cannot grow quickly, so start the chains close
        # enough to stay within it.
        least = min(1.0, float(unit.min()))
        scales = Scales(start_spread=least * PRIOR_RESIDUAL)
        return setup._replace(likelihood=likelihood.with_noise_unit(least), scales=scales)
    output_size = min(1.0, float(spread.max())) if setup.predicts else 1.0
    return setup._replace(scales=Scales(unit, spread, output_size))


def _floating(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: weight for name, weight in weights.items() if weight.is_floating_point()}


def _standardised(parts: Split, units: Units) -> Split:
    return Split(*(t.with_targets(lambda _, y: (y - units.centre) / units.scale) for t in parts))
