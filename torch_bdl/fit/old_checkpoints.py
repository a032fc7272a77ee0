"""Resume a checkpoint of release 0.2 or 0.3, by rebuilding the model as that release did."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_bdl.fit.defaults import Defaults
from torch_bdl.network.layers import WITHOUT_RULES
from torch_bdl.network.likelihoods import Bernoulli, Categorical, Gaussian, Meaning
from torch_bdl.network.likelihoods.custom import Custom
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
FIXED_WARNING = (
    "This fit resumes from a checkpoint of an earlier release, which did not fit the likelihood's "
    "own parameters. Delete the checkpoint, and fit again."
)


def defaults_for(checkpoint: Any) -> Defaults:
    """Return the defaults of the release that wrote the checkpoint, if there is one."""
    stored = _stored(checkpoint)
    if not written_by_release_0_2(stored):
        if _begun_by_release_0_3(checkpoint, stored):
            return Defaults(reinterpret=_as_in_release_0_3, shares_units=False)
        return Defaults()
    return Defaults(
        shares_units=False,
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


def written_by_release_0_2(stored: Mapping[str, Any]) -> bool:
    return EXTENSION not in stored.get("fingerprint", EXTENSION)


def _begun_by_release_0_3(checkpoint: Any, stored: Mapping[str, Any]) -> bool:
    """A resumed fit writes the checkpoint in today's form, so an empty file keeps the answer."""
    if not checkpoint:
        return False
    marker = Path(f"{checkpoint}.from_0.3")
    if "progress" not in stored:
        with suppress(OSError):
            marker.unlink()
        return False
    is_old = "joined" not in stored["progress"].get("frame", {})  # Later releases have this key.
    if is_old:
        with suppress(OSError):  # The checkpoint cannot be written either, and the run says so.
            marker.touch()
    return is_old or marker.exists()


def _stored(checkpoint: Any) -> Mapping[str, Any]:
    if not checkpoint or not os.path.exists(checkpoint):
        return {}
    stored = load_whole(checkpoint, f"The checkpoint {str(checkpoint)!r}")
    return stored if isinstance(stored, Mapping) else {}


def _as_in_release_0_3(meaning: Meaning, module: nn.Module, probe: OutputProbe) -> Meaning:
    """Keep a likelihood function's own parameters fixed."""
    if isinstance(likelihood := meaning.likelihood, Custom) and likelihood.starts:
        return Meaning(Custom(likelihood.function), (), [], [FIXED_WARNING])
    return meaning


def _as_in_release_0_2(meaning: Meaning, module: nn.Module, probe: OutputProbe) -> Meaning:
    """Read the outputs as logits with the channels last, and turn off `apply_layer_rules`."""
    meaning = _as_in_release_0_3(meaning, module, probe)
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
