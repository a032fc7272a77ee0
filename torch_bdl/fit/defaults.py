"""The choices of a fit that a checkpoint depends on, and that no keyword sets."""

from collections.abc import Callable
from typing import NamedTuple

from torch import nn

from torch_bdl.network.likelihoods import Meaning
from torch_bdl.network.outputs import OutputProbe


class Defaults(NamedTuple):
    """The values for a new fit. `old_checkpoints.py` has those that resume an older one."""

    # Whether parameters that no gradient reaches stay fixed.
    freezes_untrainable: bool = True
    # Changes how the outputs are read, and may change the fit's copy of the module.
    reinterpret: Callable[[Meaning, nn.Module, OutputProbe], Meaning] | None = None
    # Whether outputs that come from the same weights share their units and their noise.
    shares_units: bool = True
    # Whether a module that predicts as well with all weights at zero counts as untrained.
    tries_zero_weights: bool = True
    # Whether the targets are left alone if the module converts to their units itself.
    detects_own_units: bool = True
    # If given, the targets are standardised even if the module cannot undo it, with this warning.
    forced_scaling_warning: str | None = None
    # Whether the noise prior follows the size of the targets or the residuals.
    scales_noise_prior: bool = True
    # Whether a matrix whose variance is learnt has a multivariate t prior.
    heavy_tails: bool = True
    # Whether a classifier's cold chains may run AdamW.
    adamw: bool = True
    # Whether cold chains may learn with dropout and other random layers on.
    train_mode: bool = True
    # Whether a full-batch trial at temperature 1 is calibrated with a prior of its own.
    warm_calibration: bool = True
    # The cold trial wins only if it leads by this many standard errors.
    cold_lead: float = 1.0
    # A cold chain's errors are rare and large, so few held-out rows often show none. The cold trial
    # must then also lead by this many nats in total.
    nats_on_few_rows: float = 10.0
    # Whether a checkpoint's fingerprint includes a checksum of the data.
    checksums_data: bool = True
