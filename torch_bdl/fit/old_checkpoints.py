"""Resume a checkpoint of release 0.2, by rebuilding the model exactly as that release did."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torch_bdl.fit.defaults import Defaults
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import Bernoulli, Categorical, Gaussian, Meaning
from torch_bdl.network.outputs import TOLERANCE, OutputProbe
from torch_bdl.run.stored.disk import load_whole
from torch_bdl.target.fingerprint import EXTENSION

WARNING = (
    "This fit resumes from a checkpoint of release 0.2, which {}. Delete the checkpoint, and fit "
    "again."
)
SCALING_WARNING = WARNING.format(
    "scaled the targets and the noise in a way that does not suit this module's last layer"
)


def defaults_for(checkpoint: Any) -> Defaults:
    """Return the defaults of the release that wrote the checkpoint, if there is one."""
    if not written_by_release_0_2(checkpoint):
        return Defaults()
    return Defaults(
        freezes_untrainable=False,
        reinterpret=_as_in_release_0_2,
        tries_zero_weights=False,
        detects_own_units=False,
        forced_scaling_warning=SCALING_WARNING,
        scales_noise_prior=False,
        heavy_tails=False,
        adamw=False,
        train_mode=False,
        warm_calibration=False,
        cold_lead=0.5,
        nats_on_few_rows=0.0,
        checksums_data=False,
    )


def written_by_release_0_2(checkpoint: Any) -> bool:
    if not checkpoint or not os.path.exists(checkpoint):
        return False
    stored = load_whole(checkpoint, f"The checkpoint {str(checkpoint)!r}")
    return isinstance(stored, Mapping) and EXTENSION not in stored.get("fingerprint", EXTENSION)


def _as_in_release_0_2(meaning: Meaning, module: nn.Module, probe: OutputProbe) -> Meaning:
    """Read the outputs as logits with the channels last, and turn off `apply_layer_rules`."""
    likelihood, with_rules = meaning.likelihood, probe.outputs
    if isinstance(likelihood, Gaussian) and meaning.channels != (-1,):
        meaning = Meaning(Gaussian(), (-1,), [], [SCALING_WARNING])
    if isinstance(likelihood, Bernoulli | Categorical) and likelihood.probabilities:
        warning = WARNING.format("took the module's probabilities for logits")
        meaning = Meaning(replace(likelihood, probabilities=False), meaning.channels, [], [warning])
    setattr(module, WITHOUT_RULES, True)
    if not torch.allclose(probe.run({}), with_rules, TOLERANCE, equal_nan=True):
        warning = WARNING.format("did not keep padding_idx, max_norm or spectral norm in its draws")
        meaning = meaning._replace(warnings=[*meaning.warnings, warning])
    return meaning
