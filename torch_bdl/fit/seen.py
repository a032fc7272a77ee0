"""Rows that a trained module may have seen can neither calibrate it nor score it."""

import math

import torch

from torch_bdl.fit import start
from torch_bdl.fit.judge import Verdict
from torch_bdl.fit.prepare import Setup

WARNING = (
    "The module is trained and already fits these data, so it may have seen every row. The fit is "
    "therefore neither calibrated nor scored, and its predictions may be overconfident. Pass rows "
    "that the module has not seen as validation=. If it is not trained, pass trained=False."
)
# With more rows than this for each weight, having seen a row gains a module under 0.04 nats on it.
# Such small modules also fit the data by luck, with no training.
ROWS_PER_WEIGHT = 25


def may_have_seen(setup: Setup) -> bool:
    """Whether weights that the fit keeps may have been trained on its data.

    A pretrained body under a new head does not count: it does not fit the targets.
    """
    held = (*setup.module.parameters(), *setup.module.buffers())
    if ROWS_PER_WEIGHT * sum(part.numel() for part in held) <= len(setup.parts.whole.rows):
        return False
    if setup.trained:
        return fits_data(setup)
    # The sampled weights look new or are drawn again, but a frozen body stays as it is.
    has_body = any(not weight.requires_grad for weight in setup.module.parameters())
    return has_body and start.beats_constant(setup.parts.held_out, setup.likelihood, setup.units)


def fits_data(setup: Setup) -> bool:
    """Whether the module's own weights predict the training rows better than a constant does."""
    return setup.predicts or start.beats_constant(setup.parts.kept, setup.likelihood, setup.units)


def unscored() -> Verdict:
    return Verdict(1.0, {"rows": 0.0, "nll": math.nan}, [WARNING], torch.empty(0, device="cpu"))
